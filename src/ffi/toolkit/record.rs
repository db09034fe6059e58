//! Record locks through handles.
//!
//! A handle locks byte ranges of one file in that file's table in shared memory, with no system
//! call unless it has to wait. It owns its locks: two handles exclude each other even within one
//! thread, and closing a descriptor of the file drops nothing. The locks go when the handle is
//! closed, or its process ends or calls `exec`. In a child of `fork` it can only be closed.
//!
//! `kind` is `F_RDLCK` or `F_WRLCK`. `start` counts from the beginning of the file. A `length` of
//! 0 reaches to its end however it grows, and a negative one lies before `start`. A handle's ranges
//! split, merge, upgrade and downgrade as those of `fcntl` do.
//!
//! Besides `EINVAL`, any call can give `EOVERFLOW` (the range ends beyond the largest offset),
//! `ENOLCK` (the table is full), `EBADMSG` (it is damaged), `EPROTO` (its format version is unknown)
//! or `EBADF` (the handle is the parent's, or read-only and asked for a write lock). No call is a
//! cancellation point, gives `EINTR`, or may be made in a signal handler.
//!
//! The first handle installs a SIGBUS handler, which turns the truncation of a table into `EBADMSG`
//! and passes every other SIGBUS on.

#![allow(non_camel_case_types)]

use super::object::run;
use crate::ffi::convert::{self, object, status, store};
use crate::record::handle::Handle;
use crate::record::request;
use crate::record::table::Lock;
use crate::sys::{Errno, Result};
use crate::wait::Deadline;
use core::ffi::{CStr, c_char, c_int};
use libc::{clockid_t, flock, off_t, timespec};

/// An owner of locks on one file. Any thread may use it.
pub struct rsync_record_t(Handle);

#[inline(always)]
fn wanted(kind: c_int, start: off_t, length: off_t) -> Result<Lock> {
    let mode = request::mode_of(kind)?.ok_or(Errno::EINVAL)?;
    request::span_of(start, length).map(|span| Lock { mode, span })
}

#[inline(always)]
unsafe fn handle_at<'a>(handle: *mut rsync_record_t) -> Result<&'a Handle> {
    // SAFETY: the C contract.
    unsafe { object::<_, rsync_record_t>(handle) }.map(|handle| &handle.0)
}

unsafe fn lock(
    handle: *mut rsync_record_t,
    kind: c_int,
    start: off_t,
    length: off_t,
    deadline: Option<&Deadline>,
) -> c_int {
    // SAFETY: the C contract.
    run(|| unsafe { handle_at(handle) }?.lock(wanted(kind, start, length)?, deadline))
}

/// Opens a handle on the existing regular file at `path`. `access` is `O_RDWR`, or `O_RDONLY` for
/// read locks alone. `O_NOFOLLOW` refuses a symbolic link. Flags that change nothing for a handle,
/// such as `O_CLOEXEC` and `O_NONBLOCK`, are ignored, and those that would make or change a file give
/// `EINVAL`. Gives the errors of `open`, and `EACCES` if the file's table is closed to the caller or
/// was not made by a user of the file.
#[unsafe(no_mangle)]
pub unsafe extern "C-unwind" fn rsync_record_open(
    path: *const c_char,
    access: c_int,
    handle: *mut *mut rsync_record_t,
) -> c_int {
    if handle.is_null() || path.is_null() {
        return libc::EINVAL;
    }
    // SAFETY: the C contract.
    status(unsafe {
        Handle::open(CStr::from_ptr(path), access)
            .and_then(|opened| store(handle, Box::into_raw(Box::new(rsync_record_t(opened)))))
    })
}

/// Drops the handle's locks and frees it. No other call on it may be under way. The process's
/// `fcntl` locks on the file stay.
#[unsafe(no_mangle)]
pub unsafe extern "C-unwind" fn rsync_record_close(handle: *mut rsync_record_t) -> c_int {
    if handle.is_null() {
        return libc::EINVAL;
    }
    // SAFETY: the C contract: it came from `rsync_record_open`.
    drop(unsafe { Box::from_raw(handle) });
    0
}

/// Locks a range, waiting for its holders and for earlier waiters. `EDEADLK` if the wait closes a
/// cycle, in which a handle counts as held up when the thread that last locked through it is. If
/// that thread waits through another handle on the same file, and its process has other threads,
/// they first get a second to unlock.
#[unsafe(no_mangle)]
pub unsafe extern "C-unwind" fn rsync_record_lock(
    handle: *mut rsync_record_t,
    kind: c_int,
    start: off_t,
    length: off_t,
) -> c_int {
    // SAFETY: the C contract.
    unsafe { lock(handle, kind, start, length, Some(&Deadline::NEVER)) }
}

/// Locks a range, or gives `EBUSY`.
#[unsafe(no_mangle)]
pub unsafe extern "C-unwind" fn rsync_record_trylock(
    handle: *mut rsync_record_t,
    kind: c_int,
    start: off_t,
    length: off_t,
) -> c_int {
    // SAFETY: the C contract.
    unsafe { lock(handle, kind, start, length, None) }
}

/// Locks a range, or gives `ETIMEDOUT` at `deadline`. Never gives `EDEADLK`.
#[unsafe(no_mangle)]
pub unsafe extern "C-unwind" fn rsync_record_clocklock(
    handle: *mut rsync_record_t,
    kind: c_int,
    start: off_t,
    length: off_t,
    clock: clockid_t,
    deadline: *const timespec,
) -> c_int {
    // SAFETY: the C contract.
    unsafe {
        convert::deadline(clock, deadline).map_or_else(
            |error| error.code(),
            |deadline| lock(handle, kind, start, length, Some(&deadline)),
        )
    }
}

/// Unlocks whatever the handle holds in a range.
#[unsafe(no_mangle)]
pub unsafe extern "C-unwind" fn rsync_record_unlock(
    handle: *mut rsync_record_t,
    start: off_t,
    length: off_t,
) -> c_int {
    // SAFETY: the C contract.
    run(|| unsafe { handle_at(handle) }?.unlock(request::span_of(start, length)?))
}

/// Describes in `conflict` another owner's lock that is in the way of this one, or sets its `l_type`
/// to `F_UNLCK`. `l_pid` is the owner's process, or -1 for an open file description.
#[unsafe(no_mangle)]
pub unsafe extern "C-unwind" fn rsync_record_query(
    handle: *mut rsync_record_t,
    kind: c_int,
    start: off_t,
    length: off_t,
    conflict: *mut flock,
) -> c_int {
    let query = |handle: &Handle| {
        let wanted = wanted(kind, start, length)?;
        let mut answer = request::describe(None, wanted.span);
        request::answer(&mut answer, handle.query(wanted)?);
        // SAFETY: the C contract.
        unsafe { store(conflict, answer) }
    };
    // SAFETY: the C contract.
    status(unsafe { handle_at(handle) }.and_then(query))
}
