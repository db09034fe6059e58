//! Files, directories and the kernel's record locks, without allocation.

use super::errno::through_glibc;
use super::memory::{Buffer, PAGE_SIZE};
use super::signals::{holding_back, within_file_size_limit};
use super::thread::uncancellable;
use super::{Errno, Result, raw};
use core::ffi::{CStr, c_int};
use core::fmt::{self, Write};
use core::mem::{ManuallyDrop, MaybeUninit};
use core::ops::{ControlFlow, Deref};
use core::sync::atomic::{AtomicBool, Ordering::Relaxed};
use nix::fcntl::{AT_FDCWD, AtFlags, FallocateFlags, fallocate};
use nix::sys::memfd::{MFdFlags, memfd_create};
use nix::sys::uio::pwrite;
use nix::unistd::{self, AccessFlags, Whence};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, IntoRawFd, OwnedFd};

pub const LONGEST_PATH: usize = libc::PATH_MAX as usize;

/// A path of up to 127 bytes that the library makes up itself.
pub struct ShortPath {
    bytes: [u8; 128],
    length: usize,
}

impl ShortPath {
    pub fn new(text: fmt::Arguments) -> Self {
        let mut path = Self {
            bytes: [0; _],
            length: 0,
        };
        path.write_fmt(text).expect("a short path");
        path
    }
}

impl Write for ShortPath {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        let room = self.bytes[..127].get_mut(self.length..self.length + text.len());
        room.ok_or(fmt::Error)?.copy_from_slice(text.as_bytes());
        self.length += text.len();
        Ok(())
    }
}

impl Deref for ShortPath {
    type Target = CStr;

    #[inline(never)]
    fn deref(&self) -> &CStr {
        CStr::from_bytes_until_nul(&self.bytes).unwrap_or_default()
    }
}

/// What tells one file from another, for as long as it is open.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct FileId {
    pub device: u64,
    pub inode: u64,
}

impl FileId {
    pub fn of(status: &libc::stat) -> Self {
        Self {
            device: status.st_dev,
            inode: status.st_ino,
        }
    }
}

pub fn is_regular(status: &libc::stat) -> bool {
    status.st_mode & libc::S_IFMT == libc::S_IFREG
}

pub fn status_of(path: &CStr) -> Result<libc::stat> {
    read_status(|status| raw::stat(path, status))
}

#[inline(always)]
fn read_status(call: impl FnOnce(&mut libc::stat) -> Result<usize>) -> Result<libc::stat> {
    // SAFETY: `stat` is plain integers.
    let mut status = unsafe { core::mem::zeroed() };
    call(&mut status)?;
    Ok(status)
}

pub fn has_attribute(path: &CStr, name: &CStr) -> bool {
    raw::getxattr(path, name).is_ok()
}

pub fn unlink(path: &CStr) -> Result {
    through_glibc(|| unistd::unlink(path))
}

/// The target of a link, or as much of it as fits.
pub fn read_link<'a>(path: &CStr, buffer: &'a mut [u8]) -> Result<&'a [u8]> {
    raw::readlink(path, buffer).map(|length| &buffer[..length])
}

/// One of the program's descriptors, which the program may close at any time. So the caller checks
/// what it refers to before it relies on it.
#[inline(always)]
pub fn of_program(fd: c_int) -> Result<BorrowedFd<'static>> {
    // SAFETY: not -1. Calls on a closed descriptor only fail.
    (fd >= 0)
        .then(|| unsafe { BorrowedFd::borrow_raw(fd) })
        .ok_or(Errno::EBADF)
}

/// Visits the descriptors that the calling thread has open.
pub fn for_each_open(mut visit: impl FnMut(BorrowedFd<'static>)) -> Result {
    File::directory(c"/proc/thread-self/fd")?.for_each_entry(|entry| {
        let number = entry.name.to_str().ok().and_then(|name| name.parse().ok());
        number.and_then(|fd| of_program(fd).ok()).map(&mut visit);
        ControlFlow::Continue(())
    })
}

/// A descriptor that is closed on drop. `OwnedFd` would close it at a cancellation point.
pub struct File(c_int);

impl File {
    /// Close-on-exec, as all of ours are. A new file gets mode 0600.
    pub fn open(path: &CStr, flags: c_int) -> Result<Self> {
        AT_FDCWD.open_below(path, flags)
    }

    pub fn directory(path: &CStr) -> Result<Self> {
        Self::open(path, libc::O_RDONLY | libc::O_DIRECTORY)
    }

    /// A file in memory. `label` shows in `/proc/PID/maps`.
    pub fn anonymous(label: &CStr, flags: MFdFlags) -> Result<Self> {
        through_glibc(|| memfd_create(label, flags | MFdFlags::MFD_CLOEXEC)).map(Self::from)
    }

    /// # Safety
    /// Nothing else may close `fd`, as when it comes from [`Self::leak`].
    pub unsafe fn adopt(fd: c_int) -> Self {
        Self(fd)
    }

    pub fn leak(self) -> BorrowedFd<'static> {
        // SAFETY: it is not closed any more.
        unsafe { BorrowedFd::borrow_raw(ManuallyDrop::new(self).0) }
    }
}

impl From<OwnedFd> for File {
    fn from(fd: OwnedFd) -> Self {
        Self(fd.into_raw_fd())
    }
}

impl AsFd for File {
    #[inline(always)]
    fn as_fd(&self) -> BorrowedFd<'_> {
        // SAFETY: it is open for as long as `self` lives.
        unsafe { BorrowedFd::borrow_raw(self.0) }
    }
}

impl Drop for File {
    fn drop(&mut self) {
        // SAFETY: the descriptor is ours.
        let _ = unsafe { raw::close(self.0) };
    }
}

impl Descriptor for File {}
impl Descriptor for BorrowedFd<'_> {}

/// The calls on a descriptor, owned or borrowed.
pub trait Descriptor: AsFd + Sized {
    #[inline(always)]
    fn number(&self) -> c_int {
        self.as_fd().as_raw_fd()
    }

    /// [`File::open`] below this directory.
    fn open_below(&self, path: &CStr, flags: c_int) -> Result<File> {
        raw::openat(self.as_fd(), path, flags | libc::O_CLOEXEC).map(|fd| File(fd as c_int))
    }

    /// A name that reaches the file even after it has been unlinked.
    fn link(&self) -> ShortPath {
        ShortPath::new(format_args!("/proc/thread-self/fd/{}", self.number()))
    }

    /// The path by which the file was opened, with every symbolic link resolved.
    #[inline(never)]
    fn path<'a>(&self, buffer: &'a mut [u8]) -> Result<&'a [u8]> {
        read_link(&self.link(), buffer)
    }

    fn status(&self) -> Result<libc::stat> {
        read_status(|status| raw::fstat(self.as_fd(), status))
    }

    /// The file's numbers, links, mount and times, without asking a server for fresh ones.
    #[inline(always)]
    fn extended_status<'a>(
        &self,
        room: &'a mut MaybeUninit<libc::statx>,
    ) -> Result<&'a libc::statx> {
        /// From Linux 6.11 on, leaving the path out is quicker than an empty one.
        static NEEDS_PATH: AtomicBool = AtomicBool::new(false);
        let flags = libc::AT_EMPTY_PATH | libc::AT_STATX_DONT_SYNC;
        let times = libc::STATX_BTIME | libc::STATX_CTIME | libc::STATX_MTIME;
        let fields = libc::STATX_INO | libc::STATX_NLINK | libc::STATX_MNT_ID | times;
        loop {
            let path = NEEDS_PATH.load(Relaxed).then_some(c"");
            match raw::statx(self.as_fd(), path, flags, fields, room) {
                Err(Errno::EFAULT) if path.is_none() => NEEDS_PATH.store(true, Relaxed),
                // SAFETY: the kernel has written a whole `statx`.
                answer => return answer.map(|_| unsafe { room.assume_init_ref() }),
            }
        }
    }

    #[inline(never)]
    fn refers_to(&self, file: FileId) -> bool {
        self.status()
            .is_ok_and(|status| FileId::of(&status) == file)
    }

    /// Whether the caller's effective ids could open the file afresh.
    fn may_reopen(&self, access: AccessFlags) -> bool {
        let flags = AtFlags::AT_EACCESS | AtFlags::AT_EMPTY_PATH;
        through_glibc(|| unistd::faccessat(self, c"", access, flags)).is_ok()
    }

    fn flags(&self) -> Result<c_int> {
        control(self.as_fd(), libc::F_GETFL, 0)
    }

    fn survives_exec(&self) -> bool {
        control(self.as_fd(), libc::F_GETFD, 0) == Ok(0)
    }

    fn set_survives_exec(&self, survives: bool) {
        let _ = control(
            self.as_fd(),
            libc::F_SETFD,
            if survives { 0 } else { libc::FD_CLOEXEC },
        );
    }

    /// Keeps an anonymous file from ever shrinking.
    fn seal_length(&self) -> Result {
        control(self.as_fd(), libc::F_ADD_SEALS, libc::F_SEAL_SHRINK).map(drop)
    }

    fn position(&self) -> Result<i64> {
        through_glibc(|| unistd::lseek(self, 0, Whence::SeekCur))
    }

    /// One of the `fcntl` commands that take a `struct flock`.
    #[inline]
    fn record_lock(&self, command: c_int, lock: &mut libc::flock) -> Result {
        // SAFETY: the lock is readable and writable.
        unsafe { raw::fcntl(self.number(), command, core::ptr::from_mut(lock) as usize) }.map(drop)
    }

    /// Takes a `flock` lock without waiting.
    fn try_flock(&self, kind: c_int) -> Result {
        raw::flock(self.as_fd(), kind | libc::LOCK_NB).map(drop)
    }

    /// Gives a range of the file memory, so that a full file system is an error here and not a
    /// SIGBUS later.
    fn allocate(&self, offset: usize, length: usize) -> Result {
        let (fd, flags) = (self.as_fd(), FallocateFlags::empty());
        loop {
            match lengthen(&|| fallocate(fd, flags, offset as i64, length as i64)) {
                Err(Errno::EINTR) => {}
                result => return result,
            }
        }
    }

    /// Sets the length, and reserves no memory.
    fn resize(&self, length: usize) -> Result {
        within_file_size_limit(|| through_glibc(|| unistd::ftruncate(self, length as i64)))
    }

    /// `u32::MAX` leaves an id as it is.
    fn set_owner(&self, user: u32, group: u32) -> Result {
        raw::fchown(self.as_fd(), user, group).map(drop)
    }

    fn set_mode(&self, mode: u32) -> Result {
        raw::fchmod(self.as_fd(), mode).map(drop)
    }

    fn has_attribute(&self, name: &CStr) -> bool {
        raw::fgetxattr(self.as_fd(), name, &mut []).is_ok()
    }

    fn attribute<'a>(&self, name: &CStr, buffer: &'a mut [u8]) -> Result<&'a [u8]> {
        raw::fgetxattr(self.as_fd(), name, buffer).map(|length| &buffer[..length])
    }

    fn set_attribute(&self, name: &CStr, value: &[u8]) -> Result {
        raw::fsetxattr(self.as_fd(), name, value).map(drop)
    }

    fn read_at(&self, offset: usize, buffer: &mut [u8]) -> Result<usize> {
        raw::pread(self.as_fd(), buffer, offset)
    }

    fn write_at(&self, offset: usize, bytes: &[u8]) -> Result {
        lengthen(&|| pwrite(self, bytes, offset as i64).map(drop))
    }

    /// Visits this directory's entries other than `.` and `..`, until `visit` breaks.
    fn for_each_entry(&self, mut visit: impl FnMut(Entry) -> ControlFlow<()>) -> Result {
        let mut buffer = Buffer::new(PAGE_SIZE)?;
        let buffer = buffer.bytes();
        loop {
            let length = raw::getdents(self.as_fd(), buffer)?;
            if length == 0 {
                return Ok(());
            }
            let mut rest = &buffer[..length];
            while let Some((entry, later)) = Entry::split_off(rest) {
                rest = later;
                if ![c".", c".."].contains(&entry.name) && visit(entry).is_break() {
                    return Ok(());
                }
            }
        }
    }
}

fn control(fd: BorrowedFd, command: c_int, number: c_int) -> Result<c_int> {
    // SAFETY: the callers' commands take no pointer.
    unsafe { raw::fcntl(fd.number(), command, number as usize) }.map(|answer| answer as c_int)
}

/// Makes a call that may lengthen a file, and is a cancellation point. A signal handler that jumped
/// out of it would leave cancellation disabled.
#[inline(never)]
fn lengthen(call: &dyn Fn() -> nix::Result<()>) -> Result {
    holding_back(|| within_file_size_limit(|| uncancellable(|| through_glibc(call))))
}

pub struct Entry<'a> {
    pub inode: u64,
    /// One of the `DT_*` values.
    pub kind: u8,
    pub name: &'a CStr,
}

impl<'a> Entry<'a> {
    /// Reads one `struct linux_dirent64`.
    fn split_off(bytes: &'a [u8]) -> Option<(Self, &'a [u8])> {
        let length = u16::from_ne_bytes(*bytes.get(16..)?.first_chunk()?);
        let (record, rest) = bytes.split_at_checked(length.into())?;
        let entry = Self {
            inode: u64::from_ne_bytes(*record.first_chunk()?),
            kind: *record.get(18)?,
            name: CStr::from_bytes_until_nul(record.get(19..)?).ok()?,
        };
        Some((entry, rest))
    }
}
