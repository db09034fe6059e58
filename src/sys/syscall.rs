//! Raw system calls. Unlike glibc's wrappers they leave `errno` alone, are no cancellation points,
//! and cannot be interposed by a library that takes locks itself.

use super::{Errno, Result};
use core::arch::asm;
use core::ffi::c_long;

const LARGEST_ERRNO: isize = 4095;

/// A system call and its arguments, ready to be made.
#[derive(Clone, Copy)]
pub struct Request {
    number: c_long,
    arguments: [usize; 6],
}

impl Request {
    #[inline(always)]
    pub fn new<const N: usize>(number: c_long, given: [usize; N]) -> Self {
        let mut arguments = [0; 6];
        arguments[..N].copy_from_slice(&given);
        Self { number, arguments }
    }

    /// Returns the kernel's raw answer, for [`decode`].
    ///
    /// # Safety
    /// The arguments must be valid for the call.
    #[inline(always)]
    pub unsafe fn issue(&self) -> isize {
        let answer;
        // SAFETY: the kernel's x86-64 calling convention; the caller vouches for the arguments.
        unsafe {
            asm!(
                "syscall",
                inlateout("rax") self.number as isize => answer,
                in("rdi") self.arguments[0],
                in("rsi") self.arguments[1],
                in("rdx") self.arguments[2],
                in("r10") self.arguments[3],
                in("r8") self.arguments[4],
                in("r9") self.arguments[5],
                lateout("rcx") _,
                lateout("r11") _,
                options(nostack),
            );
        }
        answer
    }
}

#[inline]
pub fn decode(answer: isize) -> Result<usize> {
    if (-LARGEST_ERRNO..0).contains(&answer) {
        Err(Errno::new(-answer as i32))
    } else {
        Ok(answer as usize)
    }
}

/// # Safety
/// The arguments must be valid for the call.
#[inline]
pub unsafe fn syscall<const N: usize>(number: c_long, arguments: [usize; N]) -> Result<usize> {
    // SAFETY: the caller's promise.
    decode(unsafe { Request::new(number, arguments).issue() })
}

/// Writes one line to standard error without stdio, allocation or a cancellation point.
pub fn write_error_line(parts: &[&[u8]]) {
    let mut line = [0; 512];
    let mut length = 0;
    let text = parts.iter().copied().flatten();
    for (slot, &byte) in line[..511].iter_mut().zip(text) {
        *slot = if byte.is_ascii_control() { b'?' } else { byte };
        length += 1;
    }
    line[length] = b'\n';
    // SAFETY: the kernel reads `length + 1` bytes of `line`.
    let write = || unsafe { syscall(libc::SYS_write, [2, line.as_ptr() as usize, length + 1]) };
    let _ = super::signals::within_file_size_limit(write);
}
