//! The events that deadlock detection and profiling record.

use crate::sys::tls::per_thread;
use core::cell::Cell;

#[derive(Clone, Copy)]
#[repr(u8)]
pub enum Kind {
    Mutex = 1,
    Condvar,
    Semaphore,
    ReadLock,
    WriteLock,
    Barrier,
    Spinlock,
    Once,
    SemaphoreSet,
    Waitable,
    Channel,
}

#[repr(C)]
struct CurrentWait {
    address: Cell<usize>,
    kind: Cell<u8>,
    timed: Cell<bool>,
}

per_thread!(fn current_wait() -> CurrentWait);

/// Notes, for a reader outside the process, that the thread waits for the object at `address`.
#[inline]
pub fn begin_wait(kind: Kind, address: usize, timed: bool) {
    let wait = current_wait();
    wait.kind.set(kind as u8);
    wait.timed.set(timed);
    wait.address.set(address);
}

#[inline]
pub fn end_wait() {
    current_wait().address.set(0);
}
