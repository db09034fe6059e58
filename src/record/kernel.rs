//! The kernel engine: `fcntl` as glibc makes it.

use crate::sys::{Result, raw};
use crate::wait::cancel;
use core::ffi::c_int;

const F_GETOWN_EX: c_int = 16;
const F_OWNER_PGRP: c_int = 2;

/// # Safety
/// `argument` must be what `command` takes.
pub unsafe fn fcntl(fd: c_int, command: c_int, argument: usize) -> Result<c_int> {
    let answer = match command {
        libc::F_GETOWN => return signal_owner(fd),
        // SAFETY: the caller's promise.
        libc::F_SETLKW | libc::F_OFD_SETLKW => unsafe { cancel::fcntl(fd, command, argument) },
        // SAFETY: the caller's promise.
        _ => unsafe { raw::fcntl(fd, command, argument) },
    };
    answer.map(|value| value as c_int)
}

/// The kernel's `F_GETOWN` negates a process group's id, and a small one then reads as an error.
fn signal_owner(fd: c_int) -> Result<c_int> {
    let mut owner: [c_int; 2] = [0; 2];
    // SAFETY: the kernel writes a `struct f_owner_ex`, which is two ints.
    unsafe { raw::fcntl(fd, F_GETOWN_EX, &raw mut owner as usize) }?;
    let [kind, id] = owner;
    Ok(if kind == F_OWNER_PGRP { -id } else { id })
}
