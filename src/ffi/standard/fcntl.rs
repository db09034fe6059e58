//! `fcntl` and `lockf`.

use crate::ffi::convert::status_in_errno;
use crate::record;
use core::ffi::c_int;
use libc::off_t;

#[used]
#[unsafe(link_section = ".init_array.00102")]
static CONSTRUCTOR: extern "C" fn() = record::on_load;

#[used]
#[unsafe(link_section = ".fini_array.00102")]
static DESTRUCTOR: extern "C" fn() = record::on_exit;

/// C declares the three names as variadic. The optional argument, an int or a pointer, arrives in
/// the same register either way.
unsafe fn control(fd: c_int, command: c_int, argument: usize) -> c_int {
    // SAFETY: the C contract.
    unsafe { record::fcntl(fd, command, argument) }
        .unwrap_or_else(|error| status_in_errno(Err(error)))
}

#[unsafe(no_mangle)]
pub unsafe extern "C-unwind" fn fcntl(fd: c_int, command: c_int, argument: usize) -> c_int {
    // SAFETY: the C contract.
    unsafe { control(fd, command, argument) }
}

#[unsafe(no_mangle)]
pub unsafe extern "C-unwind" fn fcntl64(fd: c_int, command: c_int, argument: usize) -> c_int {
    // SAFETY: the C contract.
    unsafe { control(fd, command, argument) }
}

#[unsafe(no_mangle)]
pub unsafe extern "C-unwind" fn __fcntl(fd: c_int, command: c_int, argument: usize) -> c_int {
    // SAFETY: the C contract.
    unsafe { control(fd, command, argument) }
}

#[unsafe(no_mangle)]
pub extern "C-unwind" fn lockf(fd: c_int, function: c_int, length: off_t) -> c_int {
    status_in_errno(record::lockf::lockf(fd, function, length))
}

#[unsafe(no_mangle)]
pub extern "C-unwind" fn lockf64(fd: c_int, function: c_int, length: off_t) -> c_int {
    status_in_errno(record::lockf::lockf(fd, function, length))
}
