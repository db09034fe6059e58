//! Which files the `shm_locks` setting sends to a table.

use crate::options;
use crate::sys::file::{Descriptor, File, FileId, LONGEST_PATH};
use crate::sys::memory::Buffer;
use crate::sys::stderr::write_error_line;
use core::ffi::CStr;
use core::ops::ControlFlow::{Break, Continue};
use core::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::OnceLock;

/// How far below a folder the search for a hard link goes.
const DEEPEST_SEARCH: u32 = 16;

/// Absolute paths without symbolic links, each followed by a slash and a NUL.
static FOLDERS: OnceLock<&[u8]> = OnceLock::new();

/// Digests of files with several links that are known to have none under the folders.
static ELSEWHERE: [AtomicU64; 64] = [const { AtomicU64::new(0) }; _];

/// The first call resolves the folders, while the working directory and the environment are as the
/// user left them.
#[inline]
pub fn are_set() -> bool {
    FOLDERS.get().is_some() || options::shm_locks().map(resolve_once).is_some()
}

#[cold]
#[inline(never)]
fn resolve_once(setting: &[u8]) {
    FOLDERS.get_or_init(|| {
        let folders = Buffer::new(4 * LONGEST_PATH).map_or(&mut [][..], Buffer::leak);
        let mut rest = &mut *folders;
        for folder in setting.split(|&byte| byte == b':') {
            match resolve(folder, rest) {
                Some(length) => rest = &mut rest[length..],
                None => {
                    rest.fill(0);
                    write_error_line(&[
                        b"librsync: ignoring the shm_locks folder '",
                        folder,
                        b"': cannot resolve it",
                    ]);
                }
            }
        }
        folders
    });
}

/// Writes the folder's entry and returns its length. A folder may not exist yet, so only as much of
/// it is resolved as does.
fn resolve(folder: &[u8], out: &mut [u8]) -> Option<usize> {
    let slashes = (1..folder.len())
        .rev()
        .filter(|&end| folder[end - 1] == b'/');
    let mut name = Buffer::new(LONGEST_PATH).ok()?;
    let name = name.bytes();
    let (existing, missing) = [folder.len()]
        .into_iter()
        .chain(slashes)
        .chain([0])
        .find_map(|end| {
            name.fill(0);
            name.get_mut(..end)?.copy_from_slice(&folder[..end]);
            let name = if end == 0 {
                c"."
            } else {
                CStr::from_bytes_until_nul(name).ok()?
            };
            let existing = File::open(name, libc::O_PATH | libc::O_DIRECTORY).ok()?;
            Some((existing, &folder[end..]))
        })?;
    let path = existing.path(out).ok()?;
    let mut length = path.strip_suffix(b"/").unwrap_or(path).len();
    let parts = missing
        .split(|&byte| byte == b'/')
        .filter(|part| !matches!(*part, [] | b"."));
    for piece in parts
        .flat_map(|part| [b"/".as_slice(), part])
        .chain([b"/\0".as_slice()])
    {
        out.get_mut(length..length + piece.len())?
            .copy_from_slice(piece);
        length += piece.len();
    }
    Some(length)
}

fn all() -> impl Iterator<Item = &'static CStr> {
    let entries = FOLDERS
        .get()
        .into_iter()
        .flat_map(|folders| folders.split_inclusive(|&byte| byte == 0));
    entries
        .flat_map(CStr::from_bytes_with_nul)
        .take_while(|folder| !folder.is_empty())
}

/// Whether the file has a name under one of the folders.
pub fn contain(fd: BorrowedFd, status: &libc::stat) -> bool {
    was_opened_there(fd) || status.st_nlink > 1 && has_link_there(status)
}

#[inline(never)]
fn was_opened_there(fd: BorrowedFd) -> bool {
    let is_there = |start: &mut [u8]| {
        fd.path(start)
            .is_ok_and(|path| all().any(|folder| path.starts_with(folder.to_bytes())))
    };
    let mut start = [0; 256];
    if all().all(|folder| folder.count_bytes() <= start.len()) {
        return is_there(&mut start);
    }
    Buffer::new(LONGEST_PATH).is_ok_and(|mut whole| is_there(whole.bytes()))
}

#[cold]
#[inline(never)]
fn has_link_there(status: &libc::stat) -> bool {
    let digest = status.st_ino ^ status.st_dev.rotate_left(32) ^ status.st_nlink.rotate_left(56);
    let memory = &ELSEWHERE[status.st_ino as usize % ELSEWHERE.len()];
    if memory.load(Relaxed) == digest {
        return false;
    }
    let file = FileId::of(status);
    let found = all()
        .flat_map(File::directory)
        .any(|folder| search(folder.as_fd(), &file, DEEPEST_SEARCH));
    if !found {
        memory.store(digest, Relaxed);
    }
    found
}

#[inline(never)]
fn is_on_device(directory: BorrowedFd, device: u64) -> bool {
    directory
        .status()
        .is_ok_and(|status| status.st_dev == device)
}

fn search(directory: BorrowedFd, file: &FileId, levels: u32) -> bool {
    let mut found = false;
    if is_on_device(directory, file.device) {
        let _ = directory.for_each_entry(|entry| {
            let flags = libc::O_RDONLY | libc::O_DIRECTORY | libc::O_NOFOLLOW;
            let below = || directory.open_below(entry.name, flags);
            found = entry.inode == file.inode
                || [libc::DT_DIR, libc::DT_UNKNOWN].contains(&entry.kind)
                    && levels > 0
                    && below().is_ok_and(|below| search(below.as_fd(), file, levels - 1));
            if found { Break(()) } else { Continue(()) }
        });
    }
    found
}
