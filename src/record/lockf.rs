//! `lockf`, in terms of `fcntl`.

use crate::sys::{Errno, Result};
use core::ffi::{c_int, c_short};

pub fn lockf(fd: c_int, function: c_int, length: libc::off_t) -> Result {
    let (command, kind) = match function {
        libc::F_LOCK => (libc::F_SETLKW, libc::F_WRLCK),
        libc::F_TLOCK => (libc::F_SETLK, libc::F_WRLCK),
        libc::F_ULOCK => (libc::F_SETLK, libc::F_UNLCK),
        // As in glibc, a read lock does not count: `lockf` itself never takes one.
        libc::F_TEST => (libc::F_GETLK, libc::F_RDLCK),
        _ => return Err(Errno::EINVAL),
    };
    let mut lock = libc::flock {
        l_type: kind as c_short,
        l_whence: libc::SEEK_CUR as c_short,
        l_start: 0,
        l_len: length,
        l_pid: 0,
    };
    // SAFETY: each of these commands takes a `struct flock`.
    unsafe { super::fcntl(fd, command, &raw mut lock as usize) }?;
    if function == libc::F_TEST && c_int::from(lock.l_type) != libc::F_UNLCK {
        return Err(Errno::EACCES);
    }
    Ok(())
}
