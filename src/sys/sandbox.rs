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

/// How many threads are in a sleep that only an optional call can end, and whether no more may begin.
static OPTIONAL_SLEEPS: AtomicU32 = AtomicU32::new(0);
const NO_MORE_SLEEPS: u32 = 1 << 31;

/// Such a sleep must end by itself within this time.
#[cfg(not(loom))]
pub const LONGEST_OPTIONAL_SLEEP: u64 = 1_000_000_000;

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

/// False if the caller must sleep in an ordinary way. Relaxed: one word settles who came first.
pub fn begin_optional_sleep() -> bool {
    let begin = |sleeps| (sleeps < NO_MORE_SLEEPS).then(|| sleeps + 1);
    OPTIONAL_SLEEPS
        .fetch_update(Relaxed, Relaxed, begin)
        .is_ok()
}

pub fn end_optional_sleep() {
    let end = |sleeps| (sleeps & !NO_MORE_SLEEPS > 0).then(|| sleeps - 1);
    let _ = OPTIONAL_SLEEPS.fetch_update(Relaxed, Relaxed, end);
}

/// Ends optional calls for good, once those that other threads need, or are about to make, are over.
pub fn confine() {
    // A thread that jumped out of a signal handler stays counted.
    let wait_until = |naps, is_over: &dyn Fn() -> bool| {
        for _ in (0..naps).take_while(|_| !thread::is_alone() && !is_over()) {
            raw::sleep(1_000_000);
        }
    };
    if is_confined() {
        return;
    }
    OPTIONAL_SLEEPS.fetch_or(NO_MORE_SLEEPS, Relaxed);
    wait_until(3000, &|| OPTIONAL_SLEEPS.load(Relaxed) == NO_MORE_SLEEPS);
    IS_CONFINING.store(true, SeqCst);
    wait_until(1000, &|| {
        CALLS.iter().all(|calls| calls.0.load(SeqCst) == 0)
    });
    IS_CONFINED.store(true, Release);
}

/// For the child of a `fork`, which would otherwise wait for their calls to end.
pub fn forget_other_threads() {
    // Looking first leaves the pages shared with the parent.
    if OPTIONAL_SLEEPS.load(Relaxed) & !NO_MORE_SLEEPS != 0 {
        OPTIONAL_SLEEPS.fetch_and(NO_MORE_SLEEPS, Relaxed);
    }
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
