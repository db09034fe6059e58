//! Waiting for one, any or all of several waitable objects.
//!
//! `EOWNERDEAD` is a success: the wait took everything that it would have taken, including a mutex
//! whose last owner ended without unlocking it. The caller now owns that mutex, and should check
//! the data behind it. Signals do not end a wait. `ENOSPC`: an object has 4096 waiters already.
//! `EOVERFLOW`: the caller owns one of the mutexes 2^32 - 1 times.

use super::object::{Out, array, borrow, run};
use super::object_waitable::rsync_waitable_t;
use crate::ffi::convert;
use crate::sys::{Errno, Result};
use crate::toolkit::shared::FOREVER;
use crate::toolkit::waitable::{self, MAX_OBJECTS, WaitFor, Waitable};
use crate::wait::Deadline;
use core::ffi::c_int;
use libc::{clockid_t, timespec};

fn report(abandoned: bool) -> Result {
    (!abandoned).then_some(()).ok_or(Errno::EOWNERDEAD)
}

unsafe fn wait_one(object: *mut Waitable, deadline: Option<&Deadline>) -> Result {
    // SAFETY: the module's contract.
    let objects = [unsafe { borrow(object) }?];
    report(waitable::wait::<1>(&objects, WaitFor::Any, deadline)?.abandoned)
}

unsafe fn wait_many(
    wait_for: WaitFor,
    objects: *const *mut Waitable,
    count: usize,
    index: *mut usize,
    deadline: Option<&Deadline>,
) -> Result {
    // SAFETY: the module's contract; a pointer that is not null is a valid reference.
    unsafe {
        if count > MAX_OBJECTS
            || array(objects, count)?
                .as_ref()
                .contains(&core::ptr::null_mut())
        {
            return Err(Errno::EINVAL);
        }
        let objects = array(objects.cast::<&Waitable>(), count)?.as_ref();
        let taken = waitable::wait::<MAX_OBJECTS>(objects, wait_for, deadline)?;
        Out::optional(index).put(taken.index);
        report(taken.abandoned)
    }
}

/// Waits for an object, and takes it.
#[unsafe(no_mangle)]
pub unsafe extern "C-unwind" fn rsync_waitable_wait(object: *mut rsync_waitable_t) -> c_int {
    // SAFETY: the module's contract.
    run(|| unsafe { wait_one(object, FOREVER) })
}

/// Like `rsync_waitable_wait`, but gives `EAGAIN` rather than wait.
#[unsafe(no_mangle)]
pub unsafe extern "C-unwind" fn rsync_waitable_trywait(object: *mut rsync_waitable_t) -> c_int {
    // SAFETY: the module's contract.
    run(|| unsafe { wait_one(object, None) })
}

/// Like `rsync_waitable_wait`, but gives `ETIMEDOUT` at the deadline.
#[unsafe(no_mangle)]
pub unsafe extern "C-unwind" fn rsync_waitable_clockwait(
    object: *mut rsync_waitable_t,
    clock: clockid_t,
    deadline: *const timespec,
) -> c_int {
    // SAFETY: the module's contract.
    run(|| unsafe { wait_one(object, Some(&convert::deadline(clock, deadline)?)) })
}

/// Waits for any of 1 to `RSYNC_WAITABLE_MAX_OBJECTS` objects, and takes that one alone: the first
/// in the array, if several are ready. `index`, which may be null, says which.
#[unsafe(no_mangle)]
pub unsafe extern "C-unwind" fn rsync_waitable_waitany(
    objects: *const *mut rsync_waitable_t,
    count: usize,
    index: *mut usize,
) -> c_int {
    // SAFETY: the module's contract.
    run(|| unsafe { wait_many(WaitFor::Any, objects, count, index, FOREVER) })
}

/// Like `rsync_waitable_waitany`, but gives `EAGAIN` rather than wait.
#[unsafe(no_mangle)]
pub unsafe extern "C-unwind" fn rsync_waitable_trywaitany(
    objects: *const *mut rsync_waitable_t,
    count: usize,
    index: *mut usize,
) -> c_int {
    // SAFETY: the module's contract.
    run(|| unsafe { wait_many(WaitFor::Any, objects, count, index, None) })
}

/// Like `rsync_waitable_waitany`, but gives `ETIMEDOUT` at the deadline.
#[unsafe(no_mangle)]
pub unsafe extern "C-unwind" fn rsync_waitable_clockwaitany(
    objects: *const *mut rsync_waitable_t,
    count: usize,
    index: *mut usize,
    clock: clockid_t,
    deadline: *const timespec,
) -> c_int {
    // SAFETY: the module's contract.
    run(|| unsafe {
        let deadline = convert::deadline(clock, deadline)?;
        wait_many(WaitFor::Any, objects, count, index, Some(&deadline))
    })
}

/// Waits until 1 to `RSYNC_WAITABLE_MAX_OBJECTS` different objects are all ready, and takes them at
/// one instant. Until then it takes none, but once other waits have overtaken it a few times, ready
/// objects are kept for it for a while. With `EOWNERDEAD`, `index`, which may be null, names the
/// first mutex whose owner died; with 0, it is 0.
#[unsafe(no_mangle)]
pub unsafe extern "C-unwind" fn rsync_waitable_waitall(
    objects: *const *mut rsync_waitable_t,
    count: usize,
    index: *mut usize,
) -> c_int {
    // SAFETY: the module's contract.
    run(|| unsafe { wait_many(WaitFor::All, objects, count, index, FOREVER) })
}

/// Like `rsync_waitable_waitall`, but gives `EAGAIN` rather than wait.
#[unsafe(no_mangle)]
pub unsafe extern "C-unwind" fn rsync_waitable_trywaitall(
    objects: *const *mut rsync_waitable_t,
    count: usize,
    index: *mut usize,
) -> c_int {
    // SAFETY: the module's contract.
    run(|| unsafe { wait_many(WaitFor::All, objects, count, index, None) })
}

/// Like `rsync_waitable_waitall`, but gives `ETIMEDOUT` at the deadline.
#[unsafe(no_mangle)]
pub unsafe extern "C-unwind" fn rsync_waitable_clockwaitall(
    objects: *const *mut rsync_waitable_t,
    count: usize,
    index: *mut usize,
    clock: clockid_t,
    deadline: *const timespec,
) -> c_int {
    // SAFETY: the module's contract.
    run(|| unsafe {
        let deadline = convert::deadline(clock, deadline)?;
        wait_many(WaitFor::All, objects, count, index, Some(&deadline))
    })
}
