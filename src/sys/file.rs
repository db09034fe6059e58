//! Files, directories and the kernel's record locks, by raw system calls and without allocation.

use super::memory::Buffer;
use super::pages::PAGE_SIZE;
use super::signals::within_file_size_limit;
use super::syscall::syscall;
use super::{Errno, Result};
use core::ffi::{CStr, c_int, c_long};
use core::fmt::{self, Write};
use core::mem::MaybeUninit;
use core::ops::{ControlFlow, Deref};
use core::sync::atomic::{AtomicBool, Ordering::Relaxed};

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
    read_status(libc::SYS_stat, path.as_ptr() as usize)
}

pub fn has_attribute(path: &CStr, name: &CStr) -> bool {
    // SAFETY: both strings end in a NUL, and with no buffer the kernel writes nothing.
    unsafe {
        syscall(
            libc::SYS_getxattr,
            [path.as_ptr() as usize, name.as_ptr() as usize],
        )
    }
    .is_ok()
}

fn read_status(call: c_long, file: usize) -> Result<libc::stat> {
    // SAFETY: `stat` is plain integers, laid out as the kernel writes them.
    unsafe {
        let mut status: libc::stat = core::mem::zeroed();
        syscall(call, [file, &raw mut status as usize])?;
        Ok(status)
    }
}

pub fn unlink(path: &CStr) -> Result {
    // SAFETY: the path ends in a NUL.
    unsafe { syscall(libc::SYS_unlink, [path.as_ptr() as usize]) }.map(drop)
}

/// A descriptor that somebody else closes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Fd(pub c_int);

impl Fd {
    pub const WORKING_DIRECTORY: Self = Self(libc::AT_FDCWD);

    /// Makes a call whose first argument is the descriptor.
    ///
    /// # Safety
    /// The other arguments must be valid for the call.
    #[inline]
    unsafe fn call(self, number: c_long, [a, b, c, d]: [usize; 4]) -> Result<usize> {
        // SAFETY: the caller's promise.
        unsafe { syscall(number, [self.0 as usize, a, b, c, d]) }
    }

    /// Makes a call whose arguments are all numbers.
    fn plain_call(self, number: c_long, [a, b, c]: [usize; 3]) -> Result<usize> {
        // SAFETY: the callers below pass no pointers.
        unsafe { self.call(number, [a, b, c, 0]) }
    }

    /// Opens `path` below this directory, close-on-exec. A new file gets mode 0600.
    pub fn open(self, path: &CStr, flags: c_int) -> Result<OpenFd> {
        let arguments = [
            path.as_ptr() as usize,
            (flags | libc::O_CLOEXEC) as usize,
            0o600,
            0,
        ];
        // SAFETY: the path ends in a NUL.
        unsafe { self.call(libc::SYS_openat, arguments) }.map(|fd| OpenFd(Self(fd as c_int)))
    }

    /// A name that reaches the file even after it has been unlinked.
    pub fn link(self) -> ShortPath {
        ShortPath::new(format_args!("/proc/thread-self/fd/{}", self.0))
    }

    /// The path by which the file was opened, with every symbolic link resolved.
    #[inline(never)]
    pub fn path(self, buffer: &mut [u8]) -> Result<&[u8]> {
        let link = self.link();
        let arguments = [
            link.as_ptr() as usize,
            buffer.as_mut_ptr() as usize,
            buffer.len(),
        ];
        // SAFETY: the kernel writes no more than the buffer holds.
        let length = unsafe { syscall(libc::SYS_readlink, arguments) }?;
        Ok(&buffer[..length])
    }

    pub fn status(self) -> Result<libc::stat> {
        read_status(libc::SYS_fstat, self.0 as usize)
    }

    /// The file's numbers, links, mount and times, without asking a server for fresh ones.
    #[inline(always)]
    pub fn extended_status(self, room: &mut MaybeUninit<libc::statx>) -> Result<&libc::statx> {
        /// From Linux 6.11 on, leaving the path out is quicker than an empty one.
        static NEEDS_PATH: AtomicBool = AtomicBool::new(false);
        let flags = libc::AT_EMPTY_PATH | libc::AT_STATX_DONT_SYNC;
        let times = libc::STATX_BTIME | libc::STATX_CTIME | libc::STATX_MTIME;
        let fields = libc::STATX_INO | libc::STATX_NLINK | libc::STATX_MNT_ID | times;
        let out = room.as_mut_ptr() as usize;
        loop {
            let needs_path = NEEDS_PATH.load(Relaxed);
            let path = if needs_path { c"".as_ptr() as usize } else { 0 };
            let arguments = [path, flags as usize, fields as usize, out];
            // SAFETY: the kernel writes a whole `statx`, which is plain integers.
            match unsafe { self.call(libc::SYS_statx, arguments) } {
                Err(Errno::EFAULT) if !needs_path => NEEDS_PATH.store(true, Relaxed),
                // SAFETY: as above.
                answer => return answer.map(|_| unsafe { room.assume_init_ref() }),
            }
        }
    }

    #[inline(never)]
    pub fn refers_to(self, file: FileId) -> bool {
        self.status()
            .is_ok_and(|status| FileId::of(&status) == file)
    }

    /// Whether the caller's effective ids could open the file afresh for `R_OK`, `W_OK` or both.
    pub fn may_reopen(self, access: c_int) -> bool {
        let flags = (libc::AT_EACCESS | libc::AT_EMPTY_PATH) as usize;
        let arguments = [c"".as_ptr() as usize, access as usize, flags, 0];
        // SAFETY: the path ends in a NUL.
        unsafe { self.call(libc::SYS_faccessat2, arguments) }.is_ok()
    }

    pub fn flags(self) -> Result<c_int> {
        let flags = self.plain_call(libc::SYS_fcntl, [libc::F_GETFL as usize, 0, 0])?;
        Ok(flags as c_int)
    }

    pub fn survives_exec(self) -> bool {
        self.plain_call(libc::SYS_fcntl, [libc::F_GETFD as usize, 0, 0]) == Ok(0)
    }

    pub fn set_survives_exec(self, survives: bool) {
        let flags = if survives { 0 } else { libc::FD_CLOEXEC };
        let _ = self.plain_call(libc::SYS_fcntl, [libc::F_SETFD as usize, flags as usize, 0]);
    }

    pub fn position(self) -> Result<i64> {
        let position = self.plain_call(libc::SYS_lseek, [0, libc::SEEK_CUR as usize, 0])?;
        Ok(position as i64)
    }

    /// One of the `fcntl` commands that take a `struct flock`.
    #[inline]
    pub fn record_lock(self, command: c_int, lock: &mut libc::flock) -> Result {
        let arguments = [command as usize, core::ptr::from_mut(lock) as usize, 0, 0];
        // SAFETY: the lock is readable and writable.
        unsafe { self.call(libc::SYS_fcntl, arguments) }.map(drop)
    }

    /// Takes a `flock` lock without waiting.
    pub fn try_flock(self, kind: c_int) -> Result {
        self.plain_call(libc::SYS_flock, [(kind | libc::LOCK_NB) as usize, 0, 0])
            .map(drop)
    }

    /// Gives a range of the file memory, so that a full file system is an error here and not a
    /// SIGBUS later. `EFBIG` if the file would grow beyond the process's limit.
    pub fn allocate(self, offset: usize, length: usize) -> Result {
        let allocate = || self.plain_call(libc::SYS_fallocate, [0, offset, length]);
        loop {
            match within_file_size_limit(allocate) {
                Err(Errno::EINTR) => {}
                result => return result.map(drop),
            }
        }
    }

    /// `u32::MAX` leaves an id as it is.
    pub fn set_owner(self, user: u32, group: u32) -> Result {
        self.plain_call(libc::SYS_fchown, [user as usize, group as usize, 0])
            .map(drop)
    }

    pub fn set_mode(self, mode: u32) -> Result {
        self.plain_call(libc::SYS_fchmod, [mode as usize, 0, 0])
            .map(drop)
    }

    pub fn has_attribute(self, name: &CStr) -> bool {
        // SAFETY: the name ends in a NUL, and with no buffer the kernel writes nothing.
        unsafe { self.call(libc::SYS_fgetxattr, [name.as_ptr() as usize, 0, 0, 0]) }.is_ok()
    }

    pub fn attribute<'a>(self, name: &CStr, buffer: &'a mut [u8]) -> Result<&'a [u8]> {
        let arguments = [
            name.as_ptr() as usize,
            buffer.as_mut_ptr() as usize,
            buffer.len(),
            0,
        ];
        // SAFETY: the kernel writes no more than the buffer holds.
        let length = unsafe { self.call(libc::SYS_fgetxattr, arguments) }?;
        Ok(&buffer[..length])
    }

    pub fn set_attribute(self, name: &CStr, value: &[u8]) -> Result {
        let arguments = [
            name.as_ptr() as usize,
            value.as_ptr() as usize,
            value.len(),
            0,
        ];
        // SAFETY: the kernel only reads the name and the value.
        unsafe { self.call(libc::SYS_fsetxattr, arguments) }.map(drop)
    }

    pub fn read_at(self, offset: usize, buffer: &mut [u8]) -> Result<usize> {
        let arguments = [buffer.as_mut_ptr() as usize, buffer.len(), offset, 0];
        // SAFETY: the kernel writes no more than the buffer holds.
        unsafe { self.call(libc::SYS_pread64, arguments) }
    }

    pub fn write_at(self, offset: usize, bytes: &[u8]) -> Result<usize> {
        let arguments = [bytes.as_ptr() as usize, bytes.len(), offset, 0];
        // SAFETY: the kernel only reads the bytes.
        within_file_size_limit(|| unsafe { self.call(libc::SYS_pwrite64, arguments) })
    }

    /// Visits this directory's entries other than `.` and `..`, until `visit` breaks.
    pub fn for_each_entry(self, mut visit: impl FnMut(Entry) -> ControlFlow<()>) -> Result {
        let mut buffer = Buffer::new(PAGE_SIZE)?;
        let buffer = buffer.bytes();
        loop {
            let arguments = [buffer.as_mut_ptr() as usize, buffer.len(), 0, 0];
            // SAFETY: the kernel writes no more than the buffer holds.
            let length = unsafe { self.call(libc::SYS_getdents64, arguments) }?;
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

    /// Visits the descriptors that the calling thread has open.
    pub fn for_each_open(mut visit: impl FnMut(Self)) -> Result {
        OpenFd::directory(c"/proc/thread-self/fd")?.for_each_entry(|entry| {
            let number = entry.name.to_str().ok().and_then(|name| name.parse().ok());
            number.map(Self).map(&mut visit);
            ControlFlow::Continue(())
        })
    }

    /// The caller must own the descriptor.
    pub fn close(self) {
        let _ = self.plain_call(libc::SYS_close, [0; 3]);
    }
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

/// A descriptor that is closed on drop.
pub struct OpenFd(Fd);

impl OpenFd {
    pub fn new(path: &CStr, flags: c_int) -> Result<Self> {
        Fd::WORKING_DIRECTORY.open(path, flags)
    }

    pub fn directory(path: &CStr) -> Result<Self> {
        Self::new(path, libc::O_RDONLY | libc::O_DIRECTORY)
    }

    pub fn keep_open(self) -> Fd {
        core::mem::ManuallyDrop::new(self).0
    }
}

impl Deref for OpenFd {
    type Target = Fd;

    fn deref(&self) -> &Fd {
        &self.0
    }
}

impl Drop for OpenFd {
    fn drop(&mut self) {
        self.0.close();
    }
}
