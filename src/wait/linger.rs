//! The one waiting policy: how long a thread stays awake before it sleeps, and what it does.

use super::habit::habit;
use super::{Deadline, GRACE, Turns, spin, yielding};
use crate::options;
use crate::sys::atomic::AtomicU32;
use crate::sys::clock::{MICROSECOND, MILLISECOND, rough_now, rough_since};
use crate::sys::futex::{Queues, Scope, Wake};

#[derive(Clone, Copy)]
pub enum Awaited<'a> {
    /// Something that others compete for. Looking at it slows its holder, so looks back off.
    Lock,
    /// A lock that counts its turns, so that a waiter can keep out of a holder's streak.
    CountingLock(&'a Turns),
    /// Something that another thread will announce. The sooner it is seen the better.
    Event,
}

/// Calls `ready` until it returns true, for as long as staying awake has been paying for this
/// thread and `object` (an address). False means: go to sleep. `ready` may not be called at all.
pub fn linger(
    object: usize,
    awaited: Awaited,
    deadline: &Deadline,
    mut ready: impl FnMut() -> bool,
) -> bool {
    if cfg!(loom) {
        return ready();
    }
    if !options::spinning() || deadline.has_passed() {
        return false;
    }
    let habit = habit(object, awaited);
    let mut spin = || match awaited {
        Awaited::Lock => spin::for_lock(habit, None, &mut ready),
        Awaited::CountingLock(turns) => spin::for_lock(habit, Some(turns), &mut ready),
        Awaited::Event => spin::for_event(&mut ready),
    };
    (habit.spinning.is_worth_trying() && habit.spinning.note(spin()))
        || (yielding::is_allowed()
            && habit.yielding.is_worth_trying()
            && habit.yielding.note(yielding::until(&mut ready)))
}

/// Waits for something whose coming wakes nobody: lingers, then naps for an eighth of the time
/// waited so far. The naps let a holder of lower priority run. False means that `deadline` came.
pub fn poll(
    object: usize,
    awaited: Awaited,
    deadline: &Deadline,
    mut ready: impl FnMut() -> bool,
) -> bool {
    // A claimant has to look at a lock before its claim expires.
    let longest_nap = match awaited {
        Awaited::Lock | Awaited::CountingLock(_) => GRACE / 4,
        Awaited::Event => 10 * MILLISECOND,
    };
    let start = rough_now();
    while !(ready() || linger(object, awaited, deadline, &mut ready)) {
        let nap = (rough_since(start) / 8).clamp(10 * MICROSECOND, longest_nap);
        let never_woken = AtomicU32::new(0);
        let wake = deadline.sleep(&never_woken, 0, Scope::Private, Queues::ALL, Some(nap));
        if wake == Wake::TimedOut {
            return ready();
        }
    }
    true
}
