//! What the process may still do after it has confined itself.
//!
//! A seccomp filter cannot be asked what it allows, and may kill for a wrong guess. So from the
//! moment a program starts to install one, lock paths keep to what glibc's use: futex waits and
//! plain wakes. Every other call of theirs goes through [`optional`].

use super::raw;
use super::thread::{self, INDICES};
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};
use core::sync::atomic::{AtomicBool, AtomicU32};

static IS_CONFINING: AtomicBool = AtomicBool::new(false);
static IS_CONFINED: AtomicBool = AtomicBool::new(false);
static LACKS_COUNTER: AtomicBool = AtomicBool::new(false);

/// How many optional calls are under way, by thread index.
#[repr(align(64))]
struct Calls(AtomicU32);

static CALLS: [Calls; INDICES] = [const { Calls(AtomicU32::new(0)) }; INDICES];

/// True only when no optional call can be under way. False does not make one safe.
#[inline]
pub fn is_confined() -> bool {
    IS_CONFINED.load(Acquire)
}

/// Makes a system call that glibc's locks would not, unless the process is confined.
#[inline]
pub fn optional<R>(call: impl FnOnce() -> R) -> Option<R> {
    let calls = &CALLS[thread::index()].0;
    // SeqCst with `confine`: this thread sees the flag, or that one sees the count.
    calls.fetch_add(1, SeqCst);
    let result = (!IS_CONFINING.load(SeqCst)).then(call);
    calls.fetch_sub(1, Release);
    result
}

/// Ends optional calls for good, and waits for those that other threads are about to make.
pub fn confine() {
    // A thread that jumped out of a signal handler stays counted.
    const MOST_NAPS: u32 = 1000;
    if is_confined() {
        return;
    }
    IS_CONFINING.store(true, SeqCst);
    for _ in 0..MOST_NAPS {
        if thread::is_alone() || CALLS.iter().all(|calls| calls.0.load(SeqCst) == 0) {
            break;
        }
        raw::sleep(1_000_000);
    }
    IS_CONFINED.store(true, Release);
}

/// For the child of a `fork`, which would otherwise wait for their calls to end.
pub fn forget_other_threads() {
    // Looking first leaves the pages shared with the parent.
    for calls in &CALLS[..thread::indices_in_use()] {
        if calls.0.load(Relaxed) != 0 {
            calls.0.store(0, Relaxed);
        }
    }
}

/// False once some thread has asked that reading the time-stamp counter be fatal.
#[inline(always)]
pub fn has_counter() -> bool {
    !LACKS_COUNTER.load(Relaxed)
}

/// Relaxed: the setting binds only the calling thread, and the threads that it starts later.
pub fn give_up_counter() {
    // The kernel's quick clocks read the counter too.
    confine();
    LACKS_COUNTER.store(true, Relaxed);
}
