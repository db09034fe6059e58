//! The pages of sparse shared-memory files.

use super::syscall::syscall;
use super::{Errno, Result};

pub const PAGE_SIZE: usize = 4096;

/// Gives mapped memory its pages now, so that a full file system is `ENOSPC` here and not a
/// SIGBUS later. Does nothing before Linux 5.14.
pub fn populate(address: usize, length: usize) -> Result {
    const MADV_POPULATE_WRITE: usize = 23;
    if cfg!(loom) {
        return Ok(());
    }
    let lead = address % PAGE_SIZE;
    let arguments = [address - lead, length + lead, MADV_POPULATE_WRITE];
    // SAFETY: this advice changes no contents.
    match unsafe { syscall(libc::SYS_madvise, arguments) } {
        Err(Errno::EFAULT | Errno::ENOMEM) => Err(Errno::ENOSPC),
        _ => Ok(()),
    }
}
