//! Allocators: several kinds of counted resource, shared out by the banker's algorithm.
//!
//! A client declares the most that it will hold, and then requests and releases units in any order.
//! No request deadlocks or starves, provided that each client whose requests are granted releases
//! everything in the end, without waiting for another client. Units that are to be kept for good
//! belong outside the totals. Every array has an element for each kind, and `kinds` must be the
//! allocator's.
//!
//! A client belongs to the process that joined, and any of its threads may use it. It outlasts the
//! thread, the handle and exec, and leaves when the process ends, however it ends.
//! `EPERM`: the client is another process's, such as the parent's after fork.
//! `ESRCH`: it has left, or is not this allocator's.

#![allow(non_camel_case_types, reason = "C's names")]

use super::object::{self, Out, array, borrow, run};
use crate::ffi::convert;
use crate::sys::Result;
use crate::toolkit::allocator::{Allocator, OVERTAKES};
use crate::wait::Deadline;
use core::ffi::{c_char, c_int, c_uint};
use libc::{clockid_t, mode_t, timespec};
use rsync_posix_formats::toolkit::allocator as format;

/// A handle to an allocator.
pub type rsync_allocator_t = Allocator;

/// Names a client of an allocator. 0 names none.
pub type rsync_client_t = u64;

/// The most kinds of resource in an allocator.
pub const RSYNC_ALLOCATOR_MAX_KINDS: usize = 64;
/// The most clients of an allocator at one time.
pub const RSYNC_ALLOCATOR_MAX_CLIENTS: usize = 1024;
/// Once this many later requests have overtaken a waiting one, clients that could keep it waiting
/// stand back, even from safe requests: until it is over if they hold nothing, and at times if they
/// keep taking and releasing. A request that is made again after an error starts afresh.
pub const RSYNC_ALLOCATOR_OVERTAKES: u32 = 16;

const _: () = assert!(
    RSYNC_ALLOCATOR_MAX_KINDS == format::MAX_KINDS
        && RSYNC_ALLOCATOR_MAX_CLIENTS == format::MAX_CLIENTS
        && (RSYNC_ALLOCATOR_OVERTAKES == OVERTAKES || cfg!(loom))
);

/// Creates an allocator with `totals` units of 1 to `RSYNC_ALLOCATOR_MAX_KINDS` kinds.
#[unsafe(no_mangle)]
pub unsafe extern "C-unwind" fn rsync_allocator_create(
    name: *const c_char,
    mode: mode_t,
    totals: *const c_uint,
    kinds: usize,
    allocator: *mut *mut rsync_allocator_t,
) -> c_int {
    // SAFETY: the module's contract.
    unsafe {
        object::create(name, allocator, |name| {
            Allocator::create(name, mode, array(totals, kinds)?.as_ref())
        })
    }
}

/// Opens a named allocator.
#[unsafe(no_mangle)]
pub unsafe extern "C-unwind" fn rsync_allocator_open(
    name: *const c_char,
    allocator: *mut *mut rsync_allocator_t,
) -> c_int {
    // SAFETY: the module's contract.
    unsafe { object::open(name, allocator) }
}

/// Frees a handle. The process's clients stay, with what they hold.
#[unsafe(no_mangle)]
pub unsafe extern "C-unwind" fn rsync_allocator_close(allocator: *mut rsync_allocator_t) -> c_int {
    // SAFETY: the module's contract.
    unsafe { object::close(allocator) }
}

/// Removes a name, even that of a damaged allocator. Open handles go on working.
#[unsafe(no_mangle)]
pub unsafe extern "C-unwind" fn rsync_allocator_unlink(name: *const c_char) -> c_int {
    // SAFETY: the module's contract.
    unsafe { object::unlink::<Allocator>(name) }
}

/// Makes a client that holds nothing, and will never hold more than `maximum`.
/// `ERANGE`: that is more than the totals. `ENOSPC`: there is no room for another client.
#[unsafe(no_mangle)]
pub unsafe extern "C-unwind" fn rsync_allocator_join(
    allocator: *mut rsync_allocator_t,
    maximum: *const c_uint,
    kinds: usize,
    client: *mut rsync_client_t,
) -> c_int {
    // SAFETY: the module's contract.
    run(|| unsafe {
        Out::required(client)?.put(borrow(allocator)?.join(array(maximum, kinds)?.as_ref())?);
        Ok(())
    })
}

/// Ends a client, and gives back all that it holds. `EBUSY`: it has a request under way.
#[unsafe(no_mangle)]
pub unsafe extern "C-unwind" fn rsync_allocator_leave(
    allocator: *mut rsync_allocator_t,
    client: rsync_client_t,
) -> c_int {
    // SAFETY: the module's contract.
    run(|| unsafe { borrow(allocator) }?.leave(client))
}

#[inline]
unsafe fn request(
    allocator: *mut Allocator,
    client: u64,
    units: *const c_uint,
    kinds: usize,
    deadline: Option<&Deadline>,
) -> Result {
    // SAFETY: the module's contract.
    unsafe { borrow(allocator)?.request(client, array(units, kinds)?.as_ref(), deadline) }
}

/// Waits until `units` more can be granted safely, so that every client could still get its
/// maximum in some order, and takes them at one instant. After an error none has been taken.
/// `ERANGE`: the client would hold more than its maximum. `EBUSY`: it has a request under way.
/// `EINTR`: a signal handler ran, with or without `SA_RESTART`.
#[unsafe(no_mangle)]
pub unsafe extern "C-unwind" fn rsync_allocator_request(
    allocator: *mut rsync_allocator_t,
    client: rsync_client_t,
    units: *const c_uint,
    kinds: usize,
) -> c_int {
    // SAFETY: the module's contract.
    run(|| unsafe { request(allocator, client, units, kinds, Some(&Deadline::NEVER)) })
}

/// Like `rsync_allocator_request`, but gives `EAGAIN` rather than wait. Nobody stands back for it.
#[unsafe(no_mangle)]
pub unsafe extern "C-unwind" fn rsync_allocator_tryrequest(
    allocator: *mut rsync_allocator_t,
    client: rsync_client_t,
    units: *const c_uint,
    kinds: usize,
) -> c_int {
    // SAFETY: the module's contract.
    run(|| unsafe { request(allocator, client, units, kinds, None) })
}

/// Like `rsync_allocator_request`, but gives `ETIMEDOUT` at the deadline.
#[unsafe(no_mangle)]
pub unsafe extern "C-unwind" fn rsync_allocator_clockrequest(
    allocator: *mut rsync_allocator_t,
    client: rsync_client_t,
    units: *const c_uint,
    kinds: usize,
    clock: clockid_t,
    deadline: *const timespec,
) -> c_int {
    // SAFETY: the module's contract.
    run(|| unsafe {
        let deadline = convert::deadline(clock, deadline)?;
        request(allocator, client, units, kinds, Some(&deadline))
    })
}

/// Gives back `units`. `EPERM`: the client holds less of some kind, and nothing was given back.
#[unsafe(no_mangle)]
pub unsafe extern "C-unwind" fn rsync_allocator_release(
    allocator: *mut rsync_allocator_t,
    client: rsync_client_t,
    units: *const c_uint,
    kinds: usize,
) -> c_int {
    // SAFETY: the module's contract.
    run(|| unsafe { borrow(allocator)?.release(client, array(units, kinds)?.as_ref()) })
}

/// Gives the number of kinds.
#[unsafe(no_mangle)]
pub unsafe extern "C-unwind" fn rsync_allocator_size(
    allocator: *mut rsync_allocator_t,
    kinds: *mut usize,
) -> c_int {
    // SAFETY: the module's contract.
    run(|| unsafe {
        Out::required(kinds)?.put(borrow(allocator)?.kinds());
        Ok(())
    })
}

/// Gives the totals, the units that nobody holds and those that `client` holds, as they were at one
/// instant. Any of the three may be null. `client` may be any process's, and is ignored if `held`
/// is null.
#[unsafe(no_mangle)]
pub unsafe extern "C-unwind" fn rsync_allocator_query(
    allocator: *mut rsync_allocator_t,
    client: rsync_client_t,
    totals: *mut c_uint,
    available: *mut c_uint,
    held: *mut c_uint,
    kinds: usize,
) -> c_int {
    // SAFETY: the module's contract; a snapshot has room for any allocator's kinds.
    run(|| unsafe {
        let allocator = borrow(allocator)?;
        allocator.check_size(kinds)?;
        let found = allocator.snapshot((!held.is_null()).then_some(client))?;
        let results = [
            (totals, &found.totals),
            (available, &found.available),
            (held, &found.held),
        ];
        for (place, units) in results.into_iter().filter(|(place, _)| !place.is_null()) {
            place.copy_from_nonoverlapping(units.as_ptr(), kinds);
        }
        Ok(())
    })
}
