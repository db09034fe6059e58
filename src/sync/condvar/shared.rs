//! The protocol of a process-shared condition variable, format version 1.
//!
//! A waiter notes the sequence number while it holds the mutex. Every signal changes that number,
//! which releases the waiters that have not reached the kernel yet, and wakes one sleeper. The
//! kernel's queue is the only list of waiters, so one that is killed absorbs nothing.
//!
//! The variable may be destroyed once its waiters are signalled, and a waiter may never come back.
//! So a waiter does not busy-wait, and never touches the variable after it has released the mutex.
//!
//! The mutex orders the program's data and a waiter's arrival before any signal that is owed to it,
//! so relaxed is enough.

use super::Condvar;
use crate::sync::identity;
use crate::sync::mutex::{Mutex, Requeue};
use crate::sys::atomic::Ordering::Relaxed;
use crate::sys::futex::{self, EVERYONE, Queues, Scope, Wake, Word};
use crate::sys::{Errno, Result};
use crate::wait::{Deadline, Recheck, cancel, recent_priority};
use crate::watch;

/// More than there can be threads, so capping the count here never makes it too low.
const MOST_SLEEPERS: u32 = 1 << 23;

#[derive(Clone, Copy)]
struct State {
    /// The futex word.
    sequence: u32,
    /// At least the number of sleepers for whom no wake is under way. Signals lower it, so that a
    /// thread that is woken but has not run yet causes no more system calls. A waiter that leaves
    /// unsignalled stays counted, at the price of one needless wake.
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

impl Condvar {
    /// Returns the state before the change.
    fn update(&self, change: impl Fn(State) -> State) -> State {
        let change = |bits: u64| Some(change(bits.into()).into());
        let (Ok(before) | Err(before)) = self.state.fetch_update(Relaxed, Relaxed, change);
        before.into()
    }

    #[inline(never)]
    pub(super) fn release_shared(&self, seen: u64, count: u32) {
        if State::from(seen).sleepers == 0 {
            return;
        }
        // The variable may be freed the moment the sequence changes.
        let address = self.state.address();
        let before = self.update(|state| State {
            sequence: state.sequence.wrapping_add(1),
            sleepers: state.sleepers.saturating_sub(count),
        });
        if before.sleepers > 0 {
            futex::wake(address, count, Scope::Shared);
        }
    }

    pub(super) fn wait_shared(&self, mutex: &Mutex, deadline: &Deadline) -> Result {
        let State { sequence, .. } = self.update(|state| State {
            sleepers: MOST_SLEEPERS.min(state.sleepers.saturating_add(1)),
            ..state
        });
        let address = self.state.address();
        mutex.unlock_for_wait()?;
        let when_cancelled = || {
            futex::wake(address, 1, Scope::Shared);
            watch::end_wait();
            let _ = mutex.relock_after_wait(Requeue::None);
        };

        watch::begin_condition_wait!(identity(self), identity(mutex), deadline.is_set());
        let wake = cancel::with_cleanup(when_cancelled, || self.sleep(sequence, deadline));
        watch::end_wait();
        // The wake was on its way to an earlier waiter, whom this one overtook by priority.
        if wake == Wake::Woken && recent_priority() > 0 && futex::may_hold(&self.state, sequence) {
            futex::wake(address, EVERYONE, Scope::Shared);
        }
        mutex.relock_after_wait(Requeue::None)?;
        match wake {
            Wake::TimedOut => Err(Errno::ETIMEDOUT),
            // The variable was mapped on arrival, so it has been signalled and freed since.
            Wake::Failed(Errno::EFAULT) => Ok(()),
            Wake::Failed(error) => Err(error),
            _ => Ok(()),
        }
    }

    /// Only the kernel reads the variable here.
    fn sleep(&self, sequence: u32, deadline: &Deadline) -> Wake {
        // A signaller can be killed between changing the sequence and waking anyone.
        let (word, nap) = (&self.state, Recheck::rarely());
        loop {
            match cancel::sleep(deadline, word, sequence, Scope::Shared, Queues::ALL, nap) {
                Wake::Interrupted | Wake::NapOver => {}
                wake => return wake,
            }
        }
    }
}
