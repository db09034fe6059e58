//! The waiting thread's real-time priority, which is 0 for an ordinary thread.

use super::history::History;
use crate::sys::clock::rough_now;
use crate::sys::{sched, thread};
use core::sync::atomic::Ordering::Relaxed;

/// An answer of the kernel's holds while this stays the same: the thread, the millisecond, and what
/// the program last told glibc. The low byte is free for the answer.
fn circumstances() -> u64 {
    let millisecond = rough_now() >> 20;
    millisecond << 38 | u64::from(thread::id()) << 16 | u64::from(sched::recorded_priority()) << 8
}

/// Asks the kernel, if that is allowed.
pub fn fresh_priority() -> u8 {
    let priority = sched::priority();
    if !cfg!(loom) {
        let answer = circumstances() | u64::from(priority);
        History::own().priority.store(answer, Relaxed);
    }
    priority
}

/// Saves busy threads the system call. It can miss a change of the last millisecond that was not
/// made through `pthread_setschedparam`.
pub fn recent_priority() -> u8 {
    let answer = History::own().priority.load(Relaxed);
    if !cfg!(loom) && answer & !0xff == circumstances() {
        answer as u8
    } else {
        fresh_priority()
    }
}
