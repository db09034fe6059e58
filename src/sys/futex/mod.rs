//! The futex system call. Wakes take an address, not a reference: the object may already be freed.

mod inheriting;
pub(super) mod types;

pub use inheriting::*;
pub use types::*;

use super::clock::{Clock, to_timespec};
use super::raw::{self, Request, decode};
use super::{Errno, Result, sandbox};
use core::time::Duration;

#[cfg(loom)]
pub use super::model::futex::{compare, requeue_all, wait_in, wake_in};

/// Sleeps while `word` holds `expected`.
pub fn wait(word: &impl Word, expected: u32, scope: Scope, timeout: Timeout) -> Wake {
    wait_in(word, expected, scope, Queues::ALL, timeout)
}

#[cfg(not(loom))]
pub fn wait_in(
    word: &impl Word,
    expected: u32,
    scope: Scope,
    queues: Queues,
    timeout: Timeout,
) -> Wake {
    let sleep = Sleep::UntilWoken(scope, queues);
    wait_through(Request::issue, word.address(), expected, sleep, timeout)
}

/// Sleeps by way of `issue`, which makes the system call.
#[inline]
pub fn wait_through(
    issue: unsafe fn(&Request) -> isize,
    address: Address,
    expected: u32,
    sleep: Sleep,
    timeout: Timeout,
) -> Wake {
    let (command, scope, target, queues) = match sleep {
        Sleep::UntilWoken(scope, queues) => (libc::FUTEX_WAIT_BITSET, scope, 0, queues.0),
        Sleep::UntilMoved(queue) => (libc::FUTEX_WAIT_REQUEUE_PI, queue.scope, queue.word.0, 0),
    };
    let clock_flag = match timeout {
        Some((Clock::Realtime, _)) => libc::FUTEX_CLOCK_REALTIME,
        _ => 0,
    };
    let time = timeout.map(|(_, time)| to_timespec(time));
    let arguments = [
        address.0,
        scope.operation(command | clock_flag),
        expected as usize,
        optional_pointer(&time),
        target,
        queues as usize,
    ];
    // SAFETY: the kernel changes only an inheriting word, and reports a bad address.
    Wake::after(decode(unsafe { issue(&Request::futex(arguments)) }))
}

/// Sleeps in every queue of a private word, for at most `nanoseconds`. Needs no clock.
pub fn nap(word: &impl Word, expected: u32, nanoseconds: u64) -> Wake {
    let time = to_timespec(Duration::from_nanos(nanoseconds));
    let operation = Scope::Private.operation(libc::FUTEX_WAIT);
    let arguments = [
        word.address().0,
        operation,
        expected as usize,
        &raw const time as usize,
    ];
    // SAFETY: the kernel only reads the word and `time`.
    match Wake::after(unsafe { raw::futex(arguments) }) {
        Wake::TimedOut => Wake::NapOver,
        wake => wake,
    }
}

/// Wakes up to `count` sleepers, by priority and then by arrival, and returns how many it woke.
pub fn wake(address: Address, count: u32, scope: Scope) -> u32 {
    wake_in(address, count, scope, Queues::ALL)
}

/// A confined process may not choose queues, and wakes every sleeper instead.
#[cfg(not(loom))]
pub fn wake_in(address: Address, count: u32, scope: Scope, queues: Queues) -> u32 {
    let wake = |command, count: u32| {
        let (count, queues) = (count as usize, queues.0 as usize);
        let arguments = [address.0, scope.operation(command), count, 0, 0, queues];
        // SAFETY: a wake touches no memory.
        unsafe { raw::futex(arguments) }.unwrap_or(0) as u32
    };
    if queues == Queues::ALL {
        return wake(libc::FUTEX_WAKE, count);
    }
    sandbox::optional(|| wake(libc::FUTEX_WAKE_BITSET, count))
        .unwrap_or_else(|| wake(libc::FUTEX_WAKE, EVERYONE))
}

/// Moves the sleepers of one private word to another, and returns how many; `EAGAIN`
/// unless the first holds `expected`. None in a confined process.
#[cfg(not(loom))]
pub fn requeue_all(from: Address, expected: u32, to: Address) -> Option<Result<usize>> {
    compare_and_requeue(from, expected, EVERYONE, to)
}

/// False only if a word that may have been unmapped is known not to hold `expected`.
pub fn may_hold(word: &impl Word, expected: u32) -> bool {
    #[cfg(loom)]
    return word.watched_half() == expected;
    #[cfg(not(loom))]
    !matches!(
        compare(word.address(), expected),
        Some(Err(Errno::EAGAIN | Errno::EFAULT))
    )
}

/// Has the kernel read a word: `EAGAIN` unless it holds `expected`, and another error for a bad
/// address. None in a confined process.
#[cfg(not(loom))]
pub fn compare(address: Address, expected: u32) -> Option<Result> {
    compare_and_requeue(address, expected, 0, address).map(|answer| answer.map(drop))
}

#[cfg(not(loom))]
fn compare_and_requeue(
    from: Address,
    expected: u32,
    count: u32,
    to: Address,
) -> Option<Result<usize>> {
    let operation = Scope::Private.operation(libc::FUTEX_CMP_REQUEUE);
    let (count, expected) = (count as usize, expected as usize);
    let arguments = [from.0, operation, 0, count, to.0, expected];
    // SAFETY: the kernel only reads the first word, and reports a bad address.
    sandbox::optional(|| unsafe { raw::futex(arguments) })
}
