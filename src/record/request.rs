//! Reads and writes `struct flock`, with the kernel's checks in the kernel's order.

use crate::sys::file::Descriptor;
use crate::sys::{Errno, Result};
use core::ffi::{c_int, c_short};
use rsync_posix_formats::record::{Lock, Mode, Span};
use std::os::fd::BorrowedFd;

/// The bytes that `start` and `length` name. A length of 0 reaches to the end of the file, however
/// that grows, and a negative one lies before `start`.
#[inline]
pub fn span_of(start: i64, length: i64) -> Result<Span> {
    if start < 0 {
        return Err(Errno::EINVAL);
    }
    let (first, last) = match length {
        0 => (start, i64::MAX),
        1.. => (
            start,
            start.checked_add(length - 1).ok_or(Errno::EOVERFLOW)?,
        ),
        _ if start + length < 0 => return Err(Errno::EINVAL),
        _ => (start + length, start - 1),
    };
    Ok(Span::new(first as u64, last as u64))
}

/// None is `F_UNLCK`.
#[inline]
pub fn mode_of(kind: c_int) -> Result<Option<Mode>> {
    match kind {
        libc::F_RDLCK => Ok(Some(Mode::Read)),
        libc::F_WRLCK => Ok(Some(Mode::Write)),
        libc::F_UNLCK => Ok(None),
        _ => Err(Errno::EINVAL),
    }
}

#[inline]
pub fn span_in(fd: BorrowedFd, lock: &libc::flock) -> Result<Span> {
    let origin = match lock.l_whence.into() {
        libc::SEEK_SET => 0,
        libc::SEEK_CUR => fd.position()?,
        libc::SEEK_END => fd.status()?.st_size,
        _ => return Err(Errno::EINVAL),
    };
    span_of(
        origin.checked_add(lock.l_start).ok_or(Errno::EOVERFLOW)?,
        lock.l_len,
    )
}

#[inline]
pub fn describe(mode: Option<Mode>, span: Span) -> libc::flock {
    let kind = match mode {
        Some(Mode::Read) => libc::F_RDLCK,
        Some(Mode::Write) => libc::F_WRLCK,
        None => libc::F_UNLCK,
    };
    let length = if span.last >= Span::FOREVER {
        0
    } else {
        span.last.wrapping_sub(span.first) + 1
    };
    libc::flock {
        l_type: kind as c_short,
        l_whence: libc::SEEK_SET as c_short,
        l_start: span.first as i64,
        l_len: length as i64,
        l_pid: 0,
    }
}

/// A lock that stands in the way.
#[derive(Clone, Copy)]
pub struct Found {
    pub lock: Lock,
    /// -1 for an open file description's.
    pub pid: libc::pid_t,
}

/// Answers a query. If nothing is in the way, only the type changes.
pub fn answer(lock: &mut libc::flock, found: Option<Found>) {
    match found {
        Some(Found { lock: held, pid }) => {
            *lock = libc::flock {
                l_pid: pid,
                ..describe(Some(held.mode), held.span)
            };
        }
        None => lock.l_type = libc::F_UNLCK as c_short,
    }
}

/// What a descriptor was opened for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Access(pub c_int);

impl Access {
    pub fn from_flags(flags: c_int) -> Self {
        Self(flags & libc::O_ACCMODE)
    }

    #[inline]
    pub fn allows(self, mode: Mode) -> bool {
        let needed = [libc::O_RDONLY, libc::O_WRONLY][mode as usize];
        self.0 == needed || self.0 == libc::O_RDWR
    }
}
