//! Semaphore sets: arrays of counters that change all or nothing, with System V's rules.
//!
//! Once a set has been removed, every call on it but `_close` and `_size` gives `EIDRM`.

#![allow(non_camel_case_types, reason = "C's names")]

use super::object::{self, Out, array, borrow, run};
use crate::ffi::convert;
use crate::sys::{Errno, Result};
use crate::toolkit::semset::{Operation, SemaphoreSet};
use crate::wait::Deadline;
use core::ffi::{c_char, c_int, c_uint};
use libc::{clockid_t, mode_t, timespec};
use rsync_posix_formats::toolkit::semset as format;

/// A handle to a semaphore set.
pub type rsync_semset_t = SemaphoreSet;

/// One operation on one semaphore of a set.
#[repr(C)]
pub struct rsync_semset_op_t {
    /// Which semaphore.
    pub index: u16,
    /// `RSYNC_SEMSET_NOWAIT` and `RSYNC_SEMSET_UNDO`, or 0.
    pub flags: u16,
    /// Positive: add. Negative: wait until that much can be subtracted. Zero: wait for zero.
    pub change: i32,
}

/// If this operation is the one that would block, the call gives `EAGAIN`.
pub const RSYNC_SEMSET_NOWAIT: u16 = 1;
/// The operation is reversed when the process ends, however it ends. That duty is kept across exec
/// and is not inherited by fork.
pub const RSYNC_SEMSET_UNDO: u16 = 2;
/// The most semaphores in a set.
pub const RSYNC_SEMSET_MAX_SIZE: usize = 32000;
/// The largest value of a semaphore.
pub const RSYNC_SEMSET_MAX_VALUE: u32 = 32767;
/// The most operations in one list.
pub const RSYNC_SEMSET_MAX_OPS: usize = 128;

const _: () = assert!(
    RSYNC_SEMSET_NOWAIT == Operation::NO_WAIT
        && RSYNC_SEMSET_UNDO == Operation::UNDO
        && RSYNC_SEMSET_MAX_SIZE == format::MAX_COUNT
        && RSYNC_SEMSET_MAX_VALUE == format::MAX_VALUE
        && RSYNC_SEMSET_MAX_OPS == format::MAX_OPERATIONS
        && size_of::<rsync_semset_op_t>() == size_of::<Operation>()
);

/// Creates a set of `size` semaphores with the given `values`, or all zero if that is null.
/// `ERANGE`: a value is above `RSYNC_SEMSET_MAX_VALUE`.
#[unsafe(no_mangle)]
pub unsafe extern "C-unwind" fn rsync_semset_create(
    name: *const c_char,
    mode: mode_t,
    size: usize,
    values: *const c_uint,
    set: *mut *mut rsync_semset_t,
) -> c_int {
    // SAFETY: the module's contract.
    unsafe {
        object::create(name, set, |name| {
            let values = array(values, if values.is_null() { 0 } else { size })?;
            SemaphoreSet::create(name, mode, size, values.as_ref())
        })
    }
}

/// Opens a named set.
#[unsafe(no_mangle)]
pub unsafe extern "C-unwind" fn rsync_semset_open(
    name: *const c_char,
    set: *mut *mut rsync_semset_t,
) -> c_int {
    // SAFETY: the module's contract.
    unsafe { object::open(name, set) }
}

/// Frees a handle. Undo still waits for the end of the process.
#[unsafe(no_mangle)]
pub unsafe extern "C-unwind" fn rsync_semset_close(set: *mut rsync_semset_t) -> c_int {
    // SAFETY: the module's contract.
    unsafe { object::close(set) }
}

/// Removes a name, even that of a damaged set. Open handles go on working.
#[unsafe(no_mangle)]
pub unsafe extern "C-unwind" fn rsync_semset_unlink(name: *const c_char) -> c_int {
    // SAFETY: the module's contract.
    unsafe { object::unlink::<SemaphoreSet>(name) }
}

/// Removes the set and its name, and wakes every waiter with `EIDRM`. The handle must still be
/// closed. `EACCES`: the name belongs to another user, and nothing was removed.
#[unsafe(no_mangle)]
pub unsafe extern "C-unwind" fn rsync_semset_remove(set: *mut rsync_semset_t) -> c_int {
    // SAFETY: the module's contract.
    run(|| unsafe { borrow(set) }?.remove())
}

#[inline]
unsafe fn apply(
    set: *mut SemaphoreSet,
    ops: *const rsync_semset_op_t,
    count: usize,
    deadline: Option<&Deadline>,
) -> Result {
    // SAFETY: the module's contract; the two structs have the same fields.
    unsafe { borrow(set)?.apply(array(ops.cast(), count)?.as_ref(), deadline) }
}

/// Waits until `count` operations can all be applied, in order, and applies them at one instant.
/// After an error none has been applied.
/// `EFBIG`: an index is outside the set. `E2BIG`: more than `RSYNC_SEMSET_MAX_OPS` operations.
/// `ERANGE`: a value or an undo would pass 32767, or no values could ever allow the list. `EINTR`: a
/// signal handler ran, with or without `SA_RESTART`. `ENOSPC`: no room for another waiter or undo.
#[unsafe(no_mangle)]
pub unsafe extern "C-unwind" fn rsync_semset_apply(
    set: *mut rsync_semset_t,
    ops: *const rsync_semset_op_t,
    count: usize,
) -> c_int {
    // SAFETY: the module's contract.
    run(|| unsafe { apply(set, ops, count, Some(&Deadline::NEVER)) })
}

/// Like `rsync_semset_apply`, but gives `EAGAIN` rather than wait.
#[unsafe(no_mangle)]
pub unsafe extern "C-unwind" fn rsync_semset_tryapply(
    set: *mut rsync_semset_t,
    ops: *const rsync_semset_op_t,
    count: usize,
) -> c_int {
    // SAFETY: the module's contract.
    run(|| unsafe { apply(set, ops, count, None) })
}

/// Like `rsync_semset_apply`, but gives `ETIMEDOUT` at the deadline.
#[unsafe(no_mangle)]
pub unsafe extern "C-unwind" fn rsync_semset_clockapply(
    set: *mut rsync_semset_t,
    ops: *const rsync_semset_op_t,
    count: usize,
    clock: clockid_t,
    deadline: *const timespec,
) -> c_int {
    // SAFETY: the module's contract.
    run(|| unsafe { apply(set, ops, count, Some(&convert::deadline(clock, deadline)?)) })
}

/// Gives the number of semaphores in the set.
#[unsafe(no_mangle)]
pub unsafe extern "C-unwind" fn rsync_semset_size(
    set: *mut rsync_semset_t,
    size: *mut usize,
) -> c_int {
    // SAFETY: the module's contract.
    run(|| unsafe {
        Out::required(size)?.put(borrow(set)?.len());
        Ok(())
    })
}

/// Gives one semaphore's value.
#[unsafe(no_mangle)]
pub unsafe extern "C-unwind" fn rsync_semset_get(
    set: *mut rsync_semset_t,
    index: usize,
    value: *mut c_uint,
) -> c_int {
    // SAFETY: the module's contract.
    run(|| unsafe { borrow(set)?.read(index, array(value, 1)?.as_mut()) })
}

/// Sets one semaphore's value, and cancels every process's undo for it.
/// `ERANGE`: the value is above `RSYNC_SEMSET_MAX_VALUE`.
#[unsafe(no_mangle)]
pub unsafe extern "C-unwind" fn rsync_semset_set(
    set: *mut rsync_semset_t,
    index: usize,
    value: c_uint,
) -> c_int {
    // SAFETY: the module's contract.
    run(|| unsafe { borrow(set) }?.write(index, &[value]))
}

unsafe fn of_size<'a>(set: *mut SemaphoreSet, size: usize) -> Result<&'a SemaphoreSet> {
    // SAFETY: the module's contract.
    let set = unsafe { borrow(set) }?;
    (set.len() == size).then_some(set).ok_or(Errno::EINVAL)
}

/// Gives all the values as they were at one instant. `size` must be the set's size.
#[unsafe(no_mangle)]
pub unsafe extern "C-unwind" fn rsync_semset_getall(
    set: *mut rsync_semset_t,
    values: *mut c_uint,
    size: usize,
) -> c_int {
    // SAFETY: the module's contract.
    run(|| unsafe { of_size(set, size)?.read(0, array(values, size)?.as_mut()) })
}

/// Sets all the values at one instant, and cancels all undo. `size` must be the set's size.
/// `ERANGE`: a value is above `RSYNC_SEMSET_MAX_VALUE`, and none was set.
#[unsafe(no_mangle)]
pub unsafe extern "C-unwind" fn rsync_semset_setall(
    set: *mut rsync_semset_t,
    values: *const c_uint,
    size: usize,
) -> c_int {
    // SAFETY: the module's contract.
    run(|| unsafe { of_size(set, size)?.write(0, array(values, size)?.as_ref()) })
}

/// Counts the threads that one semaphore blocks: those that wait for it to increase, and those
/// that wait for it to be zero. Either result may be null.
#[unsafe(no_mangle)]
pub unsafe extern "C-unwind" fn rsync_semset_waiters(
    set: *mut rsync_semset_t,
    index: usize,
    for_increase: *mut c_uint,
    for_zero: *mut c_uint,
) -> c_int {
    // SAFETY: the module's contract.
    run(|| unsafe {
        let counts = borrow(set)?.waiters(index)?;
        Out::optional(for_increase).put(counts.0);
        Out::optional(for_zero).put(counts.1);
        Ok(())
    })
}
