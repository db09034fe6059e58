//! Condition variables.
//!
//! A waiter notes the sequence number while it holds the mutex. Every signal changes that number,
//! which releases all waiters that are still awake, and wakes one sleeper. The kernel's queue is the
//! only list of waiters, so one that is killed, suspended or left behind by `fork` absorbs nothing.
//!
//! The variable may be destroyed once its waiters are signalled, before they have run. Private
//! waiters therefore count themselves in `visitors`, for which `destroy` waits. A shared waiter may
//! never come back, so it is not counted: it does not linger, and never touches the variable after
//! it has released the mutex.
//!
//! The mutex orders the program's data and a waiter's arrival before any signal that is owed to it,
//! so relaxed is enough except in `visitors`.

use super::identity;
use super::mutex::Mutex;
use crate::sys::atomic::Ordering::{Acquire, Relaxed, Release};
use crate::sys::atomic::{AtomicU32, AtomicU64};
use crate::sys::clock::{Clock, rough_now};
use crate::sys::futex::{self, Address, EVERYONE, Scope, Wake, Word};
use crate::sys::{Errno, Result, fork};
use crate::wait::{
    Awaited, Deadline, Recheck, cancel, linger, poll, queue_without_claim, recent_priority,
};
use crate::watch;
use core::sync::atomic::{AtomicPtr, AtomicU32 as Field};

/// More than there can be threads, so capping the count here never makes it too low.
const MOST_SLEEPERS: u32 = 1 << 23;

/// Fewer sleepers than this cannot stampede, and are quicker woken than moved.
const STAMPEDE: u32 = if cfg!(loom) { 1 } else { 4 };

const GLIBC_SHARED: u32 = 1;
const MONOTONIC: u32 = 2;

#[repr(C)]
pub struct Condvar {
    /// A [`State`], whose sequence number is the futex word.
    state: AtomicU64,
    /// The mutex of all present waiters, if sleepers may be moved to it; otherwise null.
    mutex: AtomicPtr<Mutex>,
    /// The word that sleepers were last moved to.
    requeued_to: AtomicPtr<u32>,
    /// How many broadcasts have moved sleepers.
    requeues: Field,
    /// Where glibc 2.41 and its backports keep their flags. Always 0 in ours.
    newer_glibc_flags: u32,
    /// Private waiters that may yet touch the variable.
    visitors: AtomicU32,
    /// In older glibc's place and format, so that its shared variables can be told from ours.
    glibc_flags: u32,
    /// 0 when private, otherwise the version of the shared format, which is 1.
    shared: u32,
    /// The fork generation to which `visitors` belongs.
    generation: Field,
}

#[derive(Clone, Copy)]
struct State {
    sequence: u32,
    /// At least the number of sleepers for whom no wake is under way. Signals lower it, so that a
    /// thread that is woken but has not run yet causes no more system calls. When a waiter cannot
    /// tell whether it is still counted it stays so, at the price of one needless wake.
    sleepers: u32,
}

impl From<u64> for State {
    fn from(bits: u64) -> Self {
        Self {
            sequence: bits as u32,
            sleepers: (bits >> 32) as u32,
        }
    }
}

impl From<State> for u64 {
    fn from(state: State) -> Self {
        Self::from(state.sleepers) << 32 | Self::from(state.sequence)
    }
}

impl State {
    fn with_sleeper(self) -> Self {
        let sleepers = MOST_SLEEPERS.min(self.sleepers.saturating_add(1));
        Self { sleepers, ..self }
    }

    fn without(self, count: u32) -> Self {
        let sleepers = self.sleepers.saturating_sub(count);
        Self { sleepers, ..self }
    }

    fn advanced(self) -> Self {
        let sequence = self.sequence.wrapping_add(1);
        Self { sequence, ..self }
    }
}

impl Condvar {
    pub fn new(clock: Clock, scope: Scope) -> Self {
        // A shared waiter may reach the kernel only after the memory has become a new variable,
        // and must not find its own number there.
        let sequence = match scope {
            Scope::Shared => rough_now() as u32 | 1 << 31,
            Scope::Private => 0,
        };
        Self {
            state: AtomicU64::new(sequence.into()),
            mutex: AtomicPtr::default(),
            requeued_to: AtomicPtr::default(),
            requeues: Field::new(0),
            newer_glibc_flags: 0,
            visitors: AtomicU32::new(0),
            glibc_flags: if clock == Clock::Monotonic {
                MONOTONIC
            } else {
                0
            },
            shared: (scope == Scope::Shared).into(),
            generation: Field::new(0),
        }
    }

    /// Whether this is a shared variable that glibc initialised, and so not ours to use.
    #[inline(always)]
    pub fn is_glibcs(&self) -> bool {
        (self.glibc_flags | self.newer_glibc_flags) & GLIBC_SHARED != 0
    }

    /// Means nothing for a variable of glibc's.
    pub fn clock(&self) -> Clock {
        match self.glibc_flags & MONOTONIC {
            0 => Clock::Realtime,
            _ => Clock::Monotonic,
        }
    }

    #[inline(always)]
    pub fn signal(&self) {
        if self.may_have_waiters() {
            self.release(1);
        }
    }

    #[inline(always)]
    pub fn broadcast(&self) {
        if self.may_have_waiters() {
            self.release_everyone();
        }
    }

    /// A cancellation point. Returns with the mutex held, unless it could not be released or is
    /// unrecoverable.
    #[inline]
    pub fn wait_until(&self, mutex: &Mutex, deadline: &Deadline) -> Result {
        cancel::test();
        match self.scope() {
            Scope::Private => self.wait_private(mutex, deadline),
            Scope::Shared => self.wait_shared(mutex, deadline),
        }
    }

    /// Returns when no waiter will touch the variable again.
    pub fn destroy(&self) {
        // Acquire pairs with the release in `depart`.
        let deserted = || self.visitors.load(Acquire) == 0;
        if deserted() || self.generation.load(Relaxed) != fork::generation() {
            return;
        }
        // Sleepers that were moved to the mutex would wait for the caller, who may hold it.
        let moved_to = Address(self.requeued_to.load(Relaxed) as usize);
        if moved_to.0 != 0 {
            futex::wake(moved_to, EVERYONE, Scope::Private);
        }
        watch::begin_wait(watch::Kind::Condvar, identity(self), false);
        poll(identity(self), Awaited::Event, &Deadline::NEVER, deserted);
        watch::end_wait();
    }

    fn scope(&self) -> Scope {
        Scope::shared_if(self.shared != 0)
    }

    #[inline(always)]
    fn load(&self) -> State {
        self.state.load(Relaxed).into()
    }

    /// Returns the state before the change, or None if `change` declined.
    fn update(&self, change: impl Fn(State) -> Option<State>) -> Option<State> {
        let change = |bits: u64| change(bits.into()).map(u64::from);
        let before = self.state.fetch_update(Relaxed, Relaxed, change);
        before.ok().map(State::from)
    }

    #[inline(always)]
    fn may_have_waiters(&self) -> bool {
        self.visitors.load(Relaxed) | self.load().sleepers != 0
    }

    #[inline(never)]
    fn release(&self, count: u32) {
        // The variable may be freed the moment the sequence changes.
        let (address, scope) = (self.state.address(), self.scope());
        let before = self.update(|state| Some(state.advanced().without(count)));
        if before.is_some_and(|state| state.sleepers > 0) {
            futex::wake(address, count, scope);
        }
    }

    /// Sleepers that would only wake to find the caller holding the mutex are moved to the mutex's
    /// queue, from which each release wakes the next.
    #[inline(never)]
    fn release_everyone(&self) {
        let Some(mutex) = self.stampeded_mutex() else {
            return self.release(EVERYONE);
        };
        // No waiter can return while the caller holds the mutex, so the variable stays alive.
        let queue = mutex.queue_address();
        self.requeued_to.store(queue.0 as *mut u32, Relaxed);
        self.requeues.fetch_add(1, Relaxed);
        let before = self.update(|state| Some(state.advanced().without(EVERYONE)));
        let sequence = before.map_or(0, |state| state.advanced().sequence);
        if futex::requeue_all(&self.state, sequence, queue) {
            mutex.expect_sleepers();
        } else {
            futex::wake(self.state.address(), EVERYONE, Scope::Private);
        }
    }

    /// The waiters' mutex, if there are many of them and the caller holds it.
    fn stampeded_mutex(&self) -> Option<&Mutex> {
        let mutex = self.mutex.load(Relaxed);
        let is_awaited = || {
            self.load().sleepers.min(self.visitors.load(Relaxed)) >= STAMPEDE
                && self.mutex.load(Relaxed) == mutex
                && self.generation.load(Relaxed) == fork::generation()
        };
        // SAFETY: a mutex that has waiters before and after the caller was found to hold it is
        // alive, and stays so until the caller releases it.
        unsafe {
            let held = !mutex.is_null() && is_awaited() && Mutex::is_held_by_caller(mutex);
            (held && is_awaited() && (*mutex).accepts_requeue()).then(|| &*mutex)
        }
    }

    fn wait_private(&self, mutex: &Mutex, deadline: &Deadline) -> Result {
        self.arrive(mutex);
        let (sequence, requeues) = (self.load().sequence, self.requeues.load(Relaxed));
        mutex.unlock_for_wait().inspect_err(|_| self.depart())?;
        let leave = || {
            let maybe_requeued = self.requeues.load(Relaxed) != requeues;
            self.depart();
            watch::end_wait();
            maybe_requeued
        };
        let when_cancelled = || {
            self.release(1);
            let _ = mutex.relock_after_wait(leave());
        };

        watch::begin_condition_wait(identity(self), identity(mutex), deadline.is_set());
        let signalled = || self.load().sequence != sequence;
        let if_unsignalled = |change: fn(State) -> State| {
            self.update(|state| (state.sequence == sequence).then(|| change(state)))
        };
        let must_sleep = !linger(identity(self), Awaited::Event, deadline, signalled)
            && if_unsignalled(State::with_sleeper).is_some();
        let sleep = || self.sleep(sequence, Scope::Private, deadline, None);
        let wake = must_sleep.then(|| cancel::with_cleanup(when_cancelled, sleep));
        let timed_out = wake == Some(Wake::TimedOut);
        if timed_out {
            if_unsignalled(|state| state.without(1));
        } else if wake == Some(Wake::Woken) && !signalled() {
            // The wake was on its way to an earlier waiter, whom this one overtook by priority.
            self.release(EVERYONE);
        }
        let maybe_requeued = leave();
        mutex.relock_after_wait(maybe_requeued)?;
        // A deadline that passes in the mutex's queue came after the broadcast.
        outcome(timed_out && !maybe_requeued)
    }

    fn wait_shared(&self, mutex: &Mutex, deadline: &Deadline) -> Result {
        let before = self.update(|state| Some(state.with_sleeper()));
        let sequence = before.map_or(0, |state| state.sequence);
        let address = self.state.address();
        mutex.unlock_for_wait()?;
        let when_cancelled = || {
            futex::wake(address, 1, Scope::Shared);
            watch::end_wait();
            let _ = mutex.relock_after_wait(false);
        };

        watch::begin_condition_wait(identity(self), identity(mutex), deadline.is_set());
        // A signaller can be killed between changing the sequence and waking anyone.
        let wake = cancel::with_cleanup(when_cancelled, || {
            self.sleep(sequence, Scope::Shared, deadline, Recheck::RARELY)
        });
        watch::end_wait();
        // As for a private waiter that overtook another, but the kernel has to do the looking.
        if wake == Wake::Woken && recent_priority() > 0 && futex::holds(&self.state, sequence) {
            futex::wake(address, EVERYONE, Scope::Shared);
        }
        mutex.relock_after_wait(false)?;
        outcome(wake == Wake::TimedOut)
    }

    /// Only the kernel reads the variable here.
    fn sleep(&self, sequence: u32, scope: Scope, deadline: &Deadline, nap: Option<u64>) -> Wake {
        // A sleeper keeps its queue when a broadcast moves it to the mutex.
        let queue = queue_without_claim();
        loop {
            match cancel::sleep(deadline, &self.state, sequence, scope, queue, nap) {
                Wake::Interrupted | Wake::NapOver => {}
                wake => return wake,
            }
        }
    }

    /// Called with the mutex held, which keeps other arrivals out.
    fn arrive(&self, mutex: &Mutex) {
        let generation = fork::generation();
        if self.generation.load(Relaxed) != generation {
            self.visitors.store(0, Relaxed);
            self.generation.store(generation, Relaxed);
        }
        let is_first = self.visitors.fetch_add(1, Relaxed) == 0;
        let own = core::ptr::from_ref(mutex).cast_mut();
        if self.mutex.load(Relaxed) != own {
            let movable = is_first && mutex.accepts_requeue();
            let bound = if movable { own } else { core::ptr::null_mut() };
            self.mutex.store(bound, Relaxed);
        }
    }

    /// The waiter's last touch.
    fn depart(&self) {
        self.visitors.fetch_sub(1, Release);
    }
}

fn outcome(timed_out: bool) -> Result {
    if timed_out {
        Err(Errno::ETIMEDOUT)
    } else {
        Ok(())
    }
}

#[cfg(all(test, not(loom)))]
mod tests {
    use super::*;

    #[test]
    fn a_shared_variable_is_recognised_in_both_of_glibcs_layouts() {
        for flags_offset in [28, 36] {
            let mut bytes = [0_u8; size_of::<Condvar>()];
            bytes[flags_offset] = 1;
            // SAFETY: the fields are integers and raw pointers, without padding.
            let condvar: Condvar = unsafe { core::mem::transmute(bytes) };
            assert!(condvar.is_glibcs(), "flags at offset {flags_offset}");
        }
    }
}
