//! The classic mutual-exclusion algorithms behind one interface.
//!
//! Contenders are numbered parties. This file keeps the books that all algorithms share; each
//! algorithm is a [`Protocol`] on [`Registers`].

mod atomic;

mod bakery;
mod dekker;
mod handover;
#[cfg(all(test, loom))]
mod models;
mod peterson;
mod protocol;
mod registers;
#[cfg(all(test, not(loom)))]
mod tests;
mod ticket;

use super::shared::ensure;
use crate::sys::clock::MILLISECOND;
use crate::sys::futex::Scope;
use crate::sys::{Errno, Result, fork, thread};
use crate::wait::{Awaited, Deadline, poll};
use crate::watch::{self, Kind};
use atomic::{AtomicLock, Instruction};
use core::sync::atomic::{AtomicU8, AtomicU32, Ordering::*};
use handover::{Handover, Order};
use protocol::{Attempt, ENTERING, HOLDING, IDLE, LEAVING, Protocol};
pub use registers::MAX_PARTIES;
use registers::Registers;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Algorithm {
    Dekker = 1,
    Peterson,
    Filter,
    Bakery,
    TestAndSet,
    Swap,
    CompareAndSwap,
    BoundedTestAndSet,
    Ticket,
    Fcfs,
}

impl Algorithm {
    pub fn from_id(id: i32) -> Result<Self> {
        use Algorithm::*;
        const ALL: [Algorithm; 10] = [
            Dekker,
            Peterson,
            Filter,
            Bakery,
            TestAndSet,
            Swap,
            CompareAndSwap,
            BoundedTestAndSet,
            Ticket,
            Fcfs,
        ];
        let found = ALL.get((id as usize).wrapping_sub(1));
        found.copied().ok_or(Errno::EINVAL)
    }

    fn most_parties(self) -> usize {
        match self {
            Self::Dekker | Self::Peterson => 2,
            _ => MAX_PARTIES,
        }
    }

    /// Where the lock waits for its chosen party, that party should notice at once.
    fn awaited(self) -> Awaited<'static> {
        match self {
            Self::TestAndSet | Self::Swap | Self::CompareAndSwap => Awaited::Lock,
            _ => Awaited::Event,
        }
    }

    #[inline(always)]
    fn run<T>(self, registers: &Registers, action: impl FnOnce(&dyn Protocol) -> T) -> T {
        match self {
            Self::Dekker => action(&dekker::Dekker::on(registers)),
            Self::Peterson => action(&peterson::Peterson::on(registers)),
            Self::Filter => action(&peterson::Filter::on(registers)),
            Self::Bakery => action(&bakery::Bakery::on(registers)),
            Self::TestAndSet => action(&AtomicLock::on(registers, Instruction::TestAndSet)),
            Self::Swap => action(&AtomicLock::on(registers, Instruction::Swap)),
            Self::CompareAndSwap => action(&AtomicLock::on(registers, Instruction::CompareAndSwap)),
            Self::BoundedTestAndSet => action(&Handover::on(registers, Order::Cyclic)),
            Self::Ticket => action(&ticket::Ticket::on(registers)),
            Self::Fcfs => action(&Handover::on(registers, Order::Arrival)),
        }
    }
}

/// "RLK" and the version of the layout and protocols.
const FORMAT: u32 = u32::from_le_bytes(*b"RLK1");

#[repr(C)]
pub struct Lock {
    format: AtomicU32,
    /// The holder's thread id, for tools alone.
    owner: AtomicU32,
    algorithm: i32,
    /// In a private lock, twice the fork generation that the registers belong to; odd during a
    /// reset.
    generation: AtomicU32,
    registers: Registers,
    /// Each party writes its own. Others read it only in `destroy`, and to look for damage.
    phases: [AtomicU8; MAX_PARTIES],
}
super::shared::assert_layout!(Lock, 3360, owner at rsync_posix_formats::watch::objects::TOOLKIT_OWNER as usize, registers at 16, phases at 3104);

impl Lock {
    pub fn new(algorithm: Algorithm, parties: u32, scope: Scope) -> Result<Self> {
        if !(1..=algorithm.most_parties()).contains(&(parties as usize)) {
            return Err(Errno::EINVAL);
        }
        Ok(Self {
            format: AtomicU32::new(FORMAT),
            owner: AtomicU32::new(0),
            algorithm: algorithm as i32,
            generation: AtomicU32::new(fork::generation() << 1),
            registers: Registers::new(parties, scope),
            phases: core::array::from_fn(|_| AtomicU8::new(IDLE)),
        })
    }

    /// Without a deadline (not even `NEVER`) this is a try-lock.
    pub fn acquire(&self, me: usize, deadline: Option<&Deadline>) -> Result {
        let (algorithm, phase) = self.prepare(me)?;
        if phase.load(Relaxed) != IDLE {
            return Err(deadline.map_or(Errno::EBUSY, |_| Errno::EDEADLK));
        }
        phase.store(ENTERING, Relaxed);
        // Release: as at the end of `release`.
        self.enter(algorithm, me, deadline)
            .inspect_err(|_| phase.store(IDLE, Release))?;
        phase.store(HOLDING, Relaxed);
        self.owner.store(thread::id(), Relaxed);
        let is_blocking = deadline.is_some_and(|deadline| !deadline.is_set());
        watch::acquired(Kind::Lock, self.address(), is_blocking);
        Ok(())
    }

    pub fn release(&self, me: usize) -> Result {
        let (algorithm, phase) = self.prepare(me)?;
        if phase.load(Relaxed) != HOLDING {
            return Err(Errno::EPERM);
        }
        watch::releasing(Kind::Lock, self.address());
        self.owner.store(0, Relaxed);
        phase.store(LEAVING, Relaxed);
        algorithm.run(&self.registers, |protocol| protocol.leave(me));
        // Release pairs with `destroy`, after which the memory may go.
        phase.store(IDLE, Release);
        Ok(())
    }

    /// Loads and stores cannot release a lock and learn of its sleepers in one step, so a release
    /// touches the lock after the next holder is in. This waits for such stragglers.
    pub fn destroy(&self) -> Result {
        // One that takes longer has been stopped or killed.
        const TIMEOUT: u64 = 5_000 * MILLISECOND;
        self.prepare(0)?;
        watch::destroying(Kind::Lock, self.address());
        for phase in &self.phases[..self.registers.parties()] {
            let has_left = || phase.load(Acquire) != LEAVING;
            if !has_left() {
                poll(
                    self.address(),
                    Awaited::Event,
                    &Deadline::after(TIMEOUT),
                    has_left,
                );
            }
            let phase = phase.load(Acquire);
            ensure(phase <= LEAVING)?;
            if phase != IDLE {
                return Err(Errno::EBUSY);
            }
        }
        self.format.store(0, Relaxed);
        watch::destroyed(Kind::Lock, self.address());
        Ok(())
    }

    fn address(&self) -> usize {
        core::ptr::from_ref(self).addr()
    }

    fn enter(&self, algorithm: Algorithm, me: usize, deadline: Option<&Deadline>) -> Result {
        let attempt = Attempt {
            address: self.address(),
            registers: &self.registers,
            phases: &self.phases,
            awaited: algorithm.awaited(),
            is_sound: &|| algorithm.run(&self.registers, |protocol| protocol.is_sound()),
            me,
            deadline,
            has_waited: false.into(),
            record: watch::Wait::default(),
        };
        let result = algorithm.run(&self.registers, |protocol| protocol.enter(me, &attempt));
        attempt.finish();
        result
    }

    #[inline]
    fn prepare(&self, me: usize) -> Result<(Algorithm, &AtomicU8)> {
        if self.format.load(Relaxed) != FORMAT || me >= self.registers.parties() {
            return Err(Errno::EINVAL);
        }
        let algorithm = Algorithm::from_id(self.algorithm)?;
        ensure(self.registers.is_shape_sound(algorithm.most_parties()))?;
        // Acquire pairs with the end of a reset.
        if self.registers.scope() == Scope::Private
            && self.generation.load(Acquire) != fork::generation() << 1
        {
            self.forget_parents_waiters(algorithm)?;
        }
        ensure(self.phases[me].load(Relaxed) <= LEAVING)?;
        Ok((algorithm, &self.phases[me]))
    }

    /// The first thread to use the lock after a `fork` resets it; others wait for that.
    #[cold]
    fn forget_parents_waiters(&self, algorithm: Algorithm) -> Result {
        /// Counts a thread from before it may claim a reset until it has finished it. With every
        /// access SeqCst, a reset that is seen on both sides of a 0 here is nobody's.
        static RESETTERS: AtomicU32 = AtomicU32::new(0);
        let settled = fork::generation() << 1;
        let resetting = settled | 1;
        let mut outcome = None;
        while outcome.is_none() {
            poll(self.address(), Awaited::Event, &Deadline::NEVER, || {
                let seen = self.generation.load(SeqCst);
                if seen == settled {
                    outcome = Some(Ok(()));
                } else if seen != resetting {
                    RESETTERS.fetch_add(1, SeqCst);
                    if (self
                        .generation
                        .compare_exchange(seen, resetting, SeqCst, SeqCst))
                    .is_ok()
                    {
                        self.keep_only_holder(algorithm);
                        self.generation.store(settled, SeqCst);
                        outcome = Some(Ok(()));
                    }
                    RESETTERS.fetch_sub(1, SeqCst);
                } else if RESETTERS.load(SeqCst) == 0 && self.generation.load(SeqCst) == resetting {
                    outcome = Some(Err(Errno::EBADMSG));
                }
                outcome.is_some()
            });
        }
        outcome.unwrap_or(Ok(()))
    }

    fn keep_only_holder(&self, algorithm: Algorithm) {
        let mut phases = self.phases[..self.registers.parties()].iter();
        let holder = phases.position(|phase| phase.load(Relaxed) == HOLDING);
        self.registers.clear();
        self.phases
            .iter()
            .for_each(|phase| phase.store(IDLE, Relaxed));
        if let Some(holder) = holder.filter(|&holder| self.enter(algorithm, holder, None).is_ok()) {
            self.phases[holder].store(HOLDING, Relaxed);
        }
    }
}
