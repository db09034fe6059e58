//! Tables' files in `/dev/shm`.

use crate::record::error::{self, Error};
use crate::sys::clock::rough_now;
use crate::sys::file::{self, Descriptor, File, FileId, ShortPath};
use crate::sys::{Errno, Result, hash, process, thread};
use rsync_posix_formats::record::{CELL_BYTES, Name, Record};
use std::os::fd::BorrowedFd;

pub fn path_of(name: Name) -> ShortPath {
    ShortPath::new(format_args!("/dev/shm/{name}"))
}

#[inline(never)]
pub fn open_file(name: Name, flags: i32) -> Result<File> {
    let flags = flags | libc::O_RDWR | libc::O_NOFOLLOW | libc::O_NONBLOCK;
    File::open(&path_of(name), flags)
}

#[inline(never)]
pub fn remove_file(name: Name) {
    let _ = file::unlink(&path_of(name));
}

/// The caller's PID namespace, for a table's name.
#[inline(never)]
pub fn namespace() -> Result<u64> {
    Some(process::pid_namespace())
        .filter(|&inode| inode != 0)
        .ok_or(Errno::ENOSYS)
}

pub fn name_of(file: FileId, id: u32) -> Result<Name> {
    Ok(Name {
        device: file.device,
        inode: file.inode,
        namespace: namespace()?,
        id,
    })
}

/// Good enough to avoid clashes. Nothing depends on its being secret.
pub fn random() -> u64 {
    let seed = rough_now() ^ u64::from(thread::id()) << 40;
    hash::mix(seed ^ seed >> 29) >> 16
}

/// Keeps sweeps away from a table's file, unless one got there first.
#[inline(never)]
pub fn pin(fd: BorrowedFd) -> error::Result {
    match fd.try_flock(libc::LOCK_SH) {
        Ok(()) if fd.status()?.st_nlink > 0 => Ok(()),
        Ok(()) | Err(Errno::EAGAIN) => Err(Error::Stalled),
        Err(error) => Err(error.into()),
    }
}

/// Reads a cell without mapping the table or taking its latch.
pub fn peek<R: Record>(fd: BorrowedFd, index: u32) -> Option<R> {
    R::from_cell(index, read_words(fd, index as usize * CELL_BYTES)?)
}

pub fn read_words<const N: usize>(fd: BorrowedFd, offset: usize) -> Option<[u64; N]> {
    let mut words = [[0; 8]; N];
    let length = fd.read_at(offset, words.as_flattened_mut()).ok()?;
    (length == 8 * N).then(|| words.map(u64::from_le_bytes))
}
