//! Several mutexes at once
//!
//! These calls take a set of `pthread_mutex_t` of any kinds without deadlock, whatever order the
//! callers name them in. A mutex that is named twice is locked, and unlocked, once. They are not
//! cancellation points. A set of more than 64 needs memory, and can give `ENOMEM`.

use crate::ffi::convert::{self, object, status};
use crate::sync::mutex::Mutex;
use crate::sys::{Errno, Result, keeping_errno};
use crate::toolkit::mutexes::{Failure, Set};
use crate::wait::Deadline;
use core::ffi::c_int;
use core::{ptr, slice};
use libc::{clockid_t, pthread_mutex_t, size_t, timespec};

/// Waits until it holds all `count` mutexes. If one of them gives an error, the call returns it,
/// stores that mutex's index in `*failed` unless `failed` is null, and holds none. The exception
/// is `EOWNERDEAD`: the caller then holds that one mutex, to repair and unlock before calling again.
#[unsafe(no_mangle)]
pub unsafe extern "C-unwind" fn rsync_mutexes_lock(
    mutexes: *const *mut pthread_mutex_t,
    count: size_t,
    failed: *mut size_t,
) -> c_int {
    // SAFETY: the C contract.
    status(unsafe { lock(mutexes, count, failed, Some(&Deadline::NEVER)) })
}

/// Like `rsync_mutexes_lock`, but gives `EBUSY` if one of the mutexes is held.
#[unsafe(no_mangle)]
pub unsafe extern "C-unwind" fn rsync_mutexes_trylock(
    mutexes: *const *mut pthread_mutex_t,
    count: size_t,
    failed: *mut size_t,
) -> c_int {
    // SAFETY: the C contract.
    status(unsafe { lock(mutexes, count, failed, None) })
}

/// Like `rsync_mutexes_lock`, but gives up with `ETIMEDOUT` at `deadline` on `clock`
/// (`CLOCK_MONOTONIC` or `CLOCK_REALTIME`).
#[unsafe(no_mangle)]
pub unsafe extern "C-unwind" fn rsync_mutexes_clocklock(
    mutexes: *const *mut pthread_mutex_t,
    count: size_t,
    failed: *mut size_t,
    clock: clockid_t,
    deadline: *const timespec,
) -> c_int {
    // SAFETY: the C contract.
    status(unsafe {
        convert::deadline(clock, deadline)
            .and_then(|until| lock(mutexes, count, failed, Some(&until)))
    })
}

/// Unlocks all `count` mutexes. If some give an error, it unlocks the rest and returns one of those
/// errors. `pthread_mutex_unlock` on each will do as well.
#[unsafe(no_mangle)]
pub unsafe extern "C-unwind" fn rsync_mutexes_unlock(
    mutexes: *const *mut pthread_mutex_t,
    count: size_t,
) -> c_int {
    // SAFETY: the C contract.
    status(unsafe { with_set(mutexes, count, |set, _| set.unlock()) })
}

unsafe fn lock(
    mutexes: *const *mut pthread_mutex_t,
    count: usize,
    failed: *mut usize,
    deadline: Option<&Deadline>,
) -> Result {
    let lock_and_blame = |set: Set, named: &[*mut pthread_mutex_t]| {
        set.lock(deadline).map_err(|Failure(error, mutex)| {
            let index = named.iter().position(|&other| ptr::addr_eq(other, mutex));
            // SAFETY: the C contract.
            if let Some((failed, index)) = unsafe { failed.as_mut() }.zip(index) {
                *failed = index;
            }
            error
        })
    };
    // SAFETY: the C contract.
    unsafe { with_set(mutexes, count, lock_and_blame) }
}

/// Sorts a copy of the caller's array, which other threads may be reading.
unsafe fn with_set(
    mutexes: *const *mut pthread_mutex_t,
    count: usize,
    action: impl FnOnce(Set, &[*mut pthread_mutex_t]) -> Result,
) -> Result {
    const MOST_ON_STACK: usize = 64;
    if count == 0 {
        return Ok(());
    }
    if mutexes.is_null() || count > isize::MAX as usize / size_of::<usize>() {
        return Err(Errno::EINVAL);
    }
    // SAFETY: the C contract.
    let named = unsafe { slice::from_raw_parts(mutexes, count) };
    // SAFETY: the C contract.
    let view = |index: usize| unsafe { object::<_, Mutex>(named[index]) };
    let mut on_stack = [view(0)?; MOST_ON_STACK];
    let mut on_heap = Vec::new();
    let copy = if count <= MOST_ON_STACK {
        &mut on_stack[..count]
    } else {
        keeping_errno(|| on_heap.try_reserve_exact(count)).map_err(|_| Errno::ENOMEM)?;
        on_heap.resize(count, on_stack[0]);
        &mut on_heap[..]
    };
    for (index, place) in copy.iter_mut().enumerate() {
        *place = view(index)?;
    }
    action(Set::new(copy), named)
}
