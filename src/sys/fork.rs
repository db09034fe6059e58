//! Tells a child of `fork` that marks left by its parent's threads are stale.

use super::thread;
use super::tls::per_thread;
use core::cell::Cell;
use core::sync::atomic::{AtomicU32, Ordering::Relaxed};

static GENERATION: AtomicU32 = AtomicU32::new(0);

per_thread! {
    /// The thread's id in the parent, while it is inside `fork`; otherwise 0.
    fn id_before_fork() -> Cell<u32>
}

/// How many forks lie between the start of the program and this process.
#[inline]
pub fn generation() -> u32 {
    // Another library's fork handler can run before ours, and take locks.
    if id_before_fork().get() != 0 && id_before_fork().get() != thread::id() {
        in_child();
    }
    GENERATION.load(Relaxed)
}

#[cold]
extern "C" fn in_child() {
    if id_before_fork().take() != 0 {
        // Relaxed: this is the child's only thread.
        GENERATION.fetch_add(1, Relaxed);
    }
}

pub fn install_handlers() {
    extern "C" fn before() {
        id_before_fork().set(thread::id());
    }
    extern "C" fn in_parent() {
        id_before_fork().set(0);
    }
    // SAFETY: the handlers are never unloaded and touch only the state above.
    unsafe { libc::pthread_atfork(Some(before), Some(in_parent), Some(in_child)) };
}
