//! Priority-inheriting futexes, whose waiters the kernel queues and hands the word to.

#![cfg_attr(
    loom,
    allow(unused_imports, reason = "the model stands in for most calls")
)]

use super::types::{Address, InheritingQueue, Scope, Timeout, Wake, Word, optional_pointer};
use crate::sys::atomic::AtomicU32;
use crate::sys::clock::{Clock, to_timespec};
use crate::sys::raw;
use crate::sys::{Errno, Result, sandbox};
use core::ffi::c_int;

#[cfg(loom)]
pub use crate::sys::model::inheriting::{lock_inheriting, requeue_inheriting, unlock_inheriting};

/// Whether the kernel has priority-inheriting futexes. Asks once, by the very call that glibc asks
/// with, so that a filter written for glibc lets it through.
pub fn can_inherit() -> bool {
    use core::sync::atomic::{AtomicU8, Ordering::Relaxed};
    const UNKNOWN: u8 = 2;
    // Relaxed: threads that race get the same answer.
    static ANSWER: AtomicU8 = AtomicU8::new(UNKNOWN);
    if ANSWER.load(Relaxed) == UNKNOWN {
        let refusal = unlock_inheriting(&AtomicU32::new(0), Scope::Private);
        ANSWER.store((refusal != Err(Errno::ENOSYS)).into(), Relaxed);
    }
    ANSWER.load(Relaxed) != 0
}

/// Takes a priority-inheriting word, lending the caller's priority to its owner meanwhile. `Woken`
/// means that the caller has it.
#[cfg(not(loom))]
pub fn lock_inheriting(word: &AtomicU32, scope: Scope, timeout: Timeout) -> Wake {
    const FUTEX_LOCK_PI2: c_int = 13;
    let time = timeout.map(|(_, time)| to_timespec(time));
    let Some((Clock::Monotonic, at)) = timeout else {
        return Wake::after(inheriting(word, scope, libc::FUTEX_LOCK_PI, time));
    };
    Wake::after(match inheriting(word, scope, FUTEX_LOCK_PI2, time) {
        // Before Linux 5.14 these waits know only the real-time clock.
        Err(Errno::ENOSYS) => {
            let left = at.saturating_sub(Clock::Monotonic.kernel_now());
            let at = Clock::Realtime.kernel_now().saturating_add(left);
            inheriting(word, scope, libc::FUTEX_LOCK_PI, Some(to_timespec(at)))
        }
        result => result,
    })
}

pub fn try_lock_inheriting(word: &AtomicU32, scope: Scope) -> Result {
    inheriting(word, scope, libc::FUTEX_TRYLOCK_PI, None)
}

#[cfg(not(loom))]
pub fn unlock_inheriting(word: &AtomicU32, scope: Scope) -> Result {
    inheriting(word, scope, libc::FUTEX_UNLOCK_PI, None)
}

fn inheriting(
    word: &AtomicU32,
    scope: Scope,
    command: c_int,
    time: Option<libc::timespec>,
) -> Result {
    let operation = scope.operation(command);
    let arguments = [word.address().0, operation, 0, optional_pointer(&time)];
    // SAFETY: the kernel changes the word atomically and only reads `time`.
    unsafe { raw::futex(arguments) }.map(drop)
}

/// Moves a thread that sleeps on `from` in [`Sleep::UntilMoved`](super::Sleep) to `queue`, or hands it
/// that word if it is free. Says whether there was one; `EAGAIN` unless `from` holds `expected`, and
/// None in a confined process.
#[cfg(not(loom))]
pub fn requeue_inheriting(
    from: Address,
    expected: u32,
    queue: InheritingQueue,
) -> Option<Result<bool>> {
    let operation = queue.scope.operation(libc::FUTEX_CMP_REQUEUE_PI);
    let arguments = [from.0, operation, 1, 1, queue.word.0, expected as usize];
    // SAFETY: the kernel changes the second word only for a sleeper that named it, and reports a bad
    // address.
    sandbox::optional(|| unsafe { raw::futex(arguments) }.map(|count| count > 0))
}
