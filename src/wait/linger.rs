//! The one waiting policy: how long a thread stays awake before it sleeps, and what it does.

use super::Deadline;
use super::habit::habit;
use crate::options;
use crate::sys::atomic::AtomicU32;
use crate::sys::clock::{MICROSECOND, MILLISECOND, rough_now, rough_since};
use crate::sys::futex::{Queues, Scope, Wake};
use crate::sys::sched::yield_cpu;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Awaited {
    /// Something that others compete for. Looking at it slows its holder, so looks back off.
    Lock,
    /// Something that another thread will announce. The sooner it is seen the better.
    Event,
}

const SPIN_TIME: u64 = 6 * MICROSECOND;
const AWAKE_TIME: u64 = 50 * MICROSECOND;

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
    if !habit.staying_awake.is_worth_trying() {
        return false;
    }
    let start = rough_now();
    if habit.spinning.is_worth_trying() {
        while rough_since(start) < SPIN_TIME {
            core::hint::spin_loop();
            if ready() {
                habit.spinning.paid();
                habit.staying_awake.paid();
                return true;
            }
        }
        habit.spinning.failed();
    }
    while rough_since(start) < AWAKE_TIME {
        yield_cpu();
        if ready() {
            habit.staying_awake.paid();
            return true;
        }
    }
    habit.staying_awake.failed();
    false
}

/// Waits for something whose coming wakes nobody: lingers, then naps for an eighth of the time
/// waited so far. The naps let a holder of lower priority run. False means that `deadline` came.
pub fn poll(
    object: usize,
    awaited: Awaited,
    deadline: &Deadline,
    mut ready: impl FnMut() -> bool,
) -> bool {
    let start = rough_now();
    while !(ready() || linger(object, awaited, deadline, &mut ready)) {
        let nap = (rough_since(start) / 8).clamp(10 * MICROSECOND, 10 * MILLISECOND);
        let never_woken = AtomicU32::new(0);
        let wake = deadline.sleep(&never_woken, 0, Scope::Private, Queues::ALL, Some(nap));
        if wake == Wake::TimedOut {
            return ready();
        }
    }
    true
}
