//! Conversions between C's conventions and ours.

use crate::binding;
use crate::sys::clock::Clock;
use crate::sys::futex::Scope;
use crate::sys::hint::likely;
use crate::sys::{Errno, Result};
use crate::wait::Deadline;
use core::ffi::c_int;

/// Our view of a C object, which must fit inside it. Null gives `EINVAL`.
///
/// # Safety
/// `pointer` is null or points to a live `C` whose bytes are a valid `T`.
#[inline(always)]
pub unsafe fn object<'a, C, T>(pointer: *const C) -> Result<&'a T> {
    const { assert!(size_of::<T>() <= size_of::<C>() && align_of::<T>() <= align_of::<C>()) };
    // SAFETY: the caller's promise and the assertion above.
    likely(!pointer.is_null())
        .then(|| unsafe { &*pointer.cast::<T>() })
        .ok_or(Errno::EINVAL)
}

/// Makes `value` the contents of a C object, and zeroes the rest of it. Null gives `EINVAL`.
///
/// # Safety
/// `pointer` is null or writable, and nobody else is using the object.
pub unsafe fn store<C, T>(pointer: *mut C, value: T) -> Result {
    const { assert!(size_of::<T>() <= size_of::<C>() && align_of::<T>() <= align_of::<C>()) };
    if pointer.is_null() {
        return Err(Errno::EINVAL);
    }
    // SAFETY: the caller's promise and the assertion above.
    unsafe {
        pointer.write_bytes(0, 1);
        pointer.cast::<T>().write(value);
    }
    Ok(())
}

/// # Safety
/// `time` is null or readable.
pub unsafe fn deadline(clock: libc::clockid_t, time: *const libc::timespec) -> Result<Deadline> {
    // SAFETY: the caller's promise.
    let time = binding::real_deadline(clock, *unsafe { object(time) }?);
    Deadline::new(Clock::from_id(clock)?, &time)
}

/// `EINVAL` unless `sharing` is `PTHREAD_PROCESS_PRIVATE` or `PTHREAD_PROCESS_SHARED`.
pub fn scope(sharing: c_int) -> Result<Scope> {
    match sharing {
        libc::PTHREAD_PROCESS_PRIVATE => Ok(Scope::Private),
        libc::PTHREAD_PROCESS_SHARED => Ok(Scope::Shared),
        _ => Err(Errno::EINVAL),
    }
}

/// The convention of the `pthread_*` calls: 0 or the error number, with `errno` untouched.
#[inline(always)]
pub fn status(result: Result) -> c_int {
    match result {
        Ok(()) => 0,
        Err(error) => error.code(),
    }
}

/// The convention of the `sem_*` calls: 0, or -1 with `errno` set.
#[inline(always)]
pub fn status_in_errno(result: Result) -> c_int {
    #[cold]
    #[inline(never)]
    fn fail(error: Errno) -> c_int {
        error.set();
        -1
    }
    result.map_or_else(fail, |()| 0)
}
