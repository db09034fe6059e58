//! Whether the program's memory can be read or written, found out without a fault.

use super::memory::PAGE_SIZE;
use super::{Errno, raw};

const WORD: usize = size_of::<u64>();

/// Whether the `T` at `pointer` can be read. It must be no smaller than a word, nor larger than a
/// page.
#[inline(always)]
pub fn is_readable<T>(pointer: *const T) -> bool {
    check(pointer as usize, size_of::<T>(), |word| {
        // SAFETY: the kernel reads a mask there, and then refuses the command.
        let answer = unsafe { raw::sigprocmask(-1, word, 0) };
        answer != Err(Errno::EFAULT)
    })
}

/// The same for writing.
///
/// # Safety
/// The `T` must be readable, and the caller's to write if it can be written.
#[inline(always)]
pub unsafe fn is_writable<T>(pointer: *mut T) -> bool {
    // SAFETY: the caller's promise. The kernel writes a mask there, and the word is put back.
    check(pointer as usize, size_of::<T>(), |word| unsafe {
        let saved = (word as *const u64).read_unaligned();
        let was_written = raw::sigprocmask(0, 0, word) != Err(Errno::EFAULT);
        if was_written {
            (word as *mut u64).write_unaligned(saved);
        }
        was_written
    })
}

/// Tries a word in each page of the range. The page of this very frame needs no system call, and
/// that is where a caller's local variable usually is.
#[inline(always)]
fn check(first: usize, length: usize, works: impl Fn(usize) -> bool) -> bool {
    let Some(last) = first.checked_add(length - 1).filter(|_| first != 0) else {
        return false;
    };
    let local = 0_u8;
    let own_page = core::ptr::from_ref(core::hint::black_box(&local)) as usize / PAGE_SIZE;
    let (first_page, last_page) = (first / PAGE_SIZE, last / PAGE_SIZE);
    (first_page == own_page || works(first)) && (last_page == first_page || works(last + 1 - WORD))
}
