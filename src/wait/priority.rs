//! The waiting thread's real-time priority, which is 0 for an ordinary thread.

use crate::sys::clock::{MILLISECOND, rough_now, rough_since};
use crate::sys::sched;
use crate::sys::tls::per_thread;
use core::cell::Cell;

struct Remembered {
    priority: Cell<u8>,
    asked_at: Cell<u64>,
}

per_thread!(fn remembered_priority() -> Remembered);

/// Asks the kernel.
pub fn fresh_priority() -> u8 {
    let remembered = remembered_priority();
    remembered.priority.set(sched::priority());
    remembered.asked_at.set(rough_now());
    remembered.priority.get()
}

/// The priority as of at most a millisecond ago, which saves busy threads the system call.
pub fn recent_priority() -> u8 {
    let remembered = remembered_priority();
    if cfg!(loom) || rough_since(remembered.asked_at.get()) > MILLISECOND {
        fresh_priority()
    } else {
        remembered.priority.get()
    }
}
