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

/// How long to stay awake after spinning: enough for a thread that has just been woken to answer.
const SHORT_STAY: u64 = 25 * MICROSECOND;
/// The same on a slow day.
const LONG_STAY: u64 = 100 * MICROSECOND;

/// Calls `ready` until it returns true, for as long as staying awake has been paying for this
/// thread and `object` (an address). False means: go to sleep. `ready` may not be called at all.
#[inline]
pub fn linger(
    object: usize,
    awaited: Awaited,
    deadline: &Deadline,
    mut ready: impl FnMut() -> bool,
) -> bool {
    if cfg!(loom) {
        return ready();
    }
    if options::spin() == options::Spin::Off || deadline.has_passed() {
        return false;
    }
    let habit = habit(object, awaited);
    let mut spin = || match awaited {
        Awaited::Lock => spin::for_lock(object, &mut ready),
        Awaited::CountingLock(turns) => {
            turns.sit_out_streak();
            spin::for_lock(object, &mut ready)
        }
        Awaited::Event => spin::steadily(spin::SPIN_TIME, &mut ready),
    };
    if habit.spinning.is_worth_trying() && habit.spinning.note(spin()) {
        habit.long_spins.earn();
        return true;
    }
    let record = &habit.persisting;
    let time = if record.affords_more() {
        LONG_STAY
    } else {
        SHORT_STAY
    };
    if !record.is_worth_trying() {
        return false;
    }
    if yielding::is_allowed() {
        return record.note(yielding::until(time, &mut ready));
    }
    // Others want this CPU, so a long spin costs more than a sleep even when it succeeds. Its use
    // is to get two threads that wake each other back to answering within a short one.
    let long_spin = || record.note(spin::steadily(time, &mut ready));
    habit.long_spins.spend(long_spin)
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
        // A thread that may not nap can still keep looking.
        if wake == Wake::TimedOut || (matches!(wake, Wake::Failed(_)) && !deadline.outlasts(0)) {
            return ready();
        }
    }
    true
}
