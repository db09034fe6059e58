//! Barriers. Arriving and ending a round are one atomic step, so any number of threads may use a
//! barrier at once and each round takes exactly `count` of them.

use super::identity;
use crate::sys::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release};
use crate::sys::atomic::{AtomicU32, AtomicU64};
use crate::sys::clock::{MICROSECOND, MILLISECOND};
use crate::sys::futex::{self, EVERYONE, Queues, Scope, Word};
use crate::sys::{Errno, Result};
use crate::wait::{Awaited, Deadline, Recheck, busy_wait_inline, pause_for, poll};
use crate::watch;

const SLEEPERS: u64 = 1;
const ONE_ROUND: u32 = 2;
const ONE_ARRIVAL: u64 = 1 << 32;

/// An arrival moves a cache line, which takes at least this many nanoseconds.
const ARRIVAL_TIME: u64 = 50;
const LONGEST_PAUSE: u64 = 2 * MICROSECOND;

/// How long `destroy` waits for a process that may have been killed at a shared barrier.
const LONGEST_SHARED_DEPARTURE: u64 = 1000 * MILLISECOND;

#[repr(C)]
pub struct Barrier {
    /// The low half is the futex word: the round, above a bit for "threads may be asleep". The high
    /// half counts this round's arrivals.
    state: AtomicU64,
    count: u32,
    /// Not 0 in a shared barrier that glibc initialised.
    glibc_shared: u32,
    /// 0 when private, otherwise the version of the shared format, which is 1.
    shared: u32,
    /// Waiters that have left, in the same units as the round, so that the two wrap together.
    departures: AtomicU32,
}

fn round(state: u64) -> u32 {
    (state & !SLEEPERS) as u32
}

fn arrivals(state: u64) -> u32 {
    (state >> 32) as u32
}

impl Barrier {
    pub fn new(count: u32, scope: Scope) -> Result<Self> {
        if count == 0 || count >= i32::MAX as u32 {
            return Err(Errno::EINVAL);
        }
        Ok(Self {
            state: AtomicU64::new(0),
            count,
            glibc_shared: 0,
            shared: (scope == Scope::Shared).into(),
            departures: AtomicU32::new(0),
        })
    }

    #[inline(always)]
    pub fn is_glibcs(&self) -> bool {
        self.glibc_shared != 0
    }

    /// True for the one thread that ends the round.
    #[inline]
    pub fn wait(&self) -> Result<bool> {
        // The barrier may be destroyed the moment the round ends.
        let (address, scope, count) = (self.state.address(), self.scope(), self.count);
        let last = count.checked_sub(1).ok_or(Errno::EINVAL)?;
        let arrive = |state| match arrivals(state) == last {
            true => Some(round(state).wrapping_add(ONE_ROUND).into()),
            // More arrivals than that are damage, and their round would never end.
            false => (arrivals(state) < last).then(|| state + ONE_ARRIVAL),
        };
        // Each arrival releases its thread's writes, and the last one acquires them all.
        let before = (self.state.fetch_update(AcqRel, Relaxed, arrive)).or(Err(Errno::EINVAL))?;
        if arrivals(before) != last {
            self.await_end_of(round(before), count, scope)?;
            return Ok(false);
        }
        if before & SLEEPERS != 0 {
            futex::wake(address, EVERYONE, scope);
        }
        Ok(true)
    }

    /// Returns when the waiters of past rounds have left; `EBUSY` if a round has begun.
    pub fn destroy(&self) -> Result {
        let state = self.state.load(Relaxed);
        if arrivals(state) > 0 {
            return Err(Errno::EBUSY);
        }
        let expected = round(state).wrapping_mul(self.count.wrapping_sub(1));
        // Acquire pairs with the release in `await_end_of`.
        let deserted = || self.departures.load(Acquire) == expected;
        if deserted() {
            return Ok(());
        }
        let deadline = match self.scope() {
            Scope::Shared => Deadline::after(LONGEST_SHARED_DEPARTURE),
            Scope::Private => Deadline::NEVER,
        };
        let left = poll(identity(self), Awaited::Event, &deadline, deserted);
        left.then_some(()).ok_or(Errno::EBUSY)
    }

    fn scope(&self) -> Scope {
        Scope::shared_if(self.shared != 0)
    }

    #[inline(never)]
    fn await_end_of(&self, own_round: u32, count: u32, scope: Scope) -> Result {
        watch::begin_wait!(watch::Kind::Barrier, identity(self), false);
        // Acquire pairs with the arrival that ended the round.
        let ended = || round(self.state.load(Acquire)) != own_round;
        let mark = |state| (round(state) == own_round).then_some(state | SLEEPERS);
        // Another process can be killed between ending the round and waking anyone.
        let longest = Recheck::rarely().filter(|_| scope == Scope::Shared);
        // Each look takes the cache line from those who are still to come.
        let look = || {
            let state = self.state.load(Acquire);
            let is_over = round(state) != own_round;
            let still_to_come = count.saturating_sub(arrivals(state));
            if !is_over && still_to_come > 1 && !cfg!(loom) {
                pause_for(LONGEST_PAUSE.min(u64::from(still_to_come - 1) * ARRIVAL_TIME));
            }
            is_over
        };
        if !busy_wait_inline(identity(self), Awaited::Event, &Deadline::NEVER, look) {
            while !ended() && self.state.fetch_update(Acquire, Acquire, mark).is_ok() {
                let marked = own_round | SLEEPERS as u32;
                let wake = Deadline::NEVER.sleep(&self.state, marked, scope, Queues::ALL, longest);
                if let Some(error) = wake.ending().filter(|_| self.withdraw_from(own_round)) {
                    watch::end_wait();
                    return Err(error);
                }
            }
        }
        watch::end_wait();
        self.departures.fetch_add(ONE_ROUND, Release);
        Ok(())
    }

    /// Takes an arrival back, unless its round has ended.
    #[cold]
    fn withdraw_from(&self, own_round: u32) -> bool {
        let leave = |state| (round(state) == own_round).then(|| state - ONE_ARRIVAL);
        // Relaxed: the caller promises nothing to the round, or else looks at its end again.
        self.state.fetch_update(Relaxed, Relaxed, leave).is_ok()
    }
}
