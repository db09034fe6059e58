//! Shared objects: semaphore sets, waitable objects, channels and allocators.
//!
//! Each comes from a `_create` call. With a `name`, it is a file in /dev/shm with permissions
//! `mode` (less the umask), which appears complete or not at all and stays until it is unlinked;
//! `EEXIST` means that the name is taken. With a null `name`, it is shared by threads and by
//! children of fork, and goes with its last handle. Either way, `EFBIG` means that it is larger than
//! the process's `RLIMIT_FSIZE`.
//!
//! An `_open` call needs read and write permission. Besides the errors of open(2) it gives
//! `EBADMSG` for a damaged file, `EPROTO` for an unknown format version, and `EXDEV` for an object
//! created in another PID namespace. Any later call gives `EBADMSG` when it comes upon damage.
//!
//! A process that is killed in the middle of a call leaves the object usable. No call is a
//! cancellation point or async-signal-safe. A handle may be closed once every other call on it has
//! returned or has been seen to take effect, like the send of a message that has been received.

use crate::ffi::convert::status;
use crate::sys::{Errno, Result, keeping_errno};
use crate::toolkit::shared::{self, Object, Region};
use crate::watch;
use core::ffi::{CStr, c_char, c_int};
use core::ptr::NonNull;
use rsync_posix_formats::toolkit::Family;

/// The longest name that is sure to fit. A name may start with a slash, and holds no other.
pub const RSYNC_NAME_MAX: usize = 240;

const _: () = assert!(Family::Waitable.prefix().len() + RSYNC_NAME_MAX == 255);

/// Runs the body of an entry point.
#[inline(always)]
pub fn run(body: impl FnOnce() -> Result) -> c_int {
    status(body())
}

/// The object behind a handle.
#[inline(always)]
pub unsafe fn borrow<'a, T>(handle: *const T) -> Result<&'a T> {
    // SAFETY: the module's contract.
    unsafe { handle.as_ref() }.ok_or(Errno::EINVAL)
}

/// A place for a result, checked before the call has any effect.
pub struct Out<T>(Option<NonNull<T>>);

impl<T> Out<T> {
    pub unsafe fn optional(place: *mut T) -> Self {
        Self(NonNull::new(place))
    }

    pub unsafe fn required(place: *mut T) -> Result<Self> {
        Ok(Self(Some(NonNull::new(place).ok_or(Errno::EINVAL)?)))
    }

    pub fn put(self, value: T) {
        if let Some(place) = self.0 {
            // SAFETY: the module's contract.
            unsafe { place.write(value) }
        }
    }
}

/// An array, which may be null if it is empty.
pub fn array<T>(start: *const T, count: usize) -> Result<NonNull<[T]>> {
    let start = NonNull::new(start.cast_mut()).or((count == 0).then(NonNull::dangling));
    // No array is longer, and the calls refuse one that is anywhere near as long.
    let count = count.min(isize::MAX as usize / 2 / size_of::<T>());
    Ok(NonNull::slice_from_raw_parts(
        start.ok_or(Errno::EINVAL)?,
        count,
    ))
}

unsafe fn text<'a>(name: *const c_char) -> Option<&'a CStr> {
    // SAFETY: the module's contract.
    (!name.is_null()).then(|| unsafe { CStr::from_ptr(name) })
}

pub unsafe fn create<T: Object>(
    name: *const c_char,
    handle: *mut *mut T,
    make: impl FnOnce(Option<&CStr>) -> Result<T>,
) -> c_int {
    // SAFETY: the module's contract.
    run(|| unsafe {
        let handle = Out::required(handle)?;
        let object = make(text(name))?;
        let (kind, address) = object.watched_as();
        watch::created(kind, address);
        handle.put(keeping_errno(|| Box::into_raw(Box::new(object))));
        Ok(())
    })
}

pub unsafe fn open<T: Object>(name: *const c_char, handle: *mut *mut T) -> c_int {
    let open = |name: Option<&CStr>| Region::open(name.ok_or(Errno::EINVAL)?);
    // SAFETY: the module's contract.
    unsafe { create(name, handle, open) }
}

pub unsafe fn close<T: Object>(handle: *mut T) -> c_int {
    // SAFETY: the module's contract; a handle is a box made by `create`.
    run(|| unsafe {
        let (kind, address) = borrow(handle)?.watched_as();
        watch::destroyed(kind, address);
        keeping_errno(|| shared::close(Box::from_raw(handle)));
        Ok(())
    })
}

pub unsafe fn unlink<T: Object>(name: *const c_char) -> c_int {
    // SAFETY: the module's contract.
    run(|| shared::unlink(T::FAMILY, unsafe { text(name) }.ok_or(Errno::EINVAL)?))
}
