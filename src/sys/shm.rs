//! Named files in shared memory, created so that nobody ever sees one half made.

use super::clock::rough_now;
use super::syscall::syscall;
use super::{Errno, Result, thread};
use core::ffi::{CStr, c_int};
use core::ptr::NonNull;
use std::io::Write;

const DIRECTORY: &[u8] = b"/dev/shm/";
const LONGEST_FILE_NAME: usize = 255;

/// The path of a named object.
pub struct Path([u8; DIRECTORY.len() + LONGEST_FILE_NAME + 1]);

impl Path {
    /// The file `prefix` + `name`. Leading slashes of `name` are dropped; others are an error.
    pub fn new(prefix: &str, name: &CStr) -> Result<Self> {
        let name = name.to_bytes();
        let name = &name[name.iter().take_while(|&&byte| byte == b'/').count()..];
        if name.is_empty() || name.contains(&b'/') {
            return Err(Errno::EINVAL);
        }
        if prefix.len() + name.len() > LONGEST_FILE_NAME {
            return Err(Errno::ENAMETOOLONG);
        }
        let mut path = Self([0; _]);
        let bytes = DIRECTORY.iter().chain(prefix.as_bytes()).chain(name);
        for (slot, byte) in path.0.iter_mut().zip(bytes) {
            *slot = *byte;
        }
        Ok(path)
    }

    /// A name that nobody else is likely to pick.
    fn scratch() -> Self {
        let mut path = Self([0; _]);
        path.0[..DIRECTORY.len()].copy_from_slice(DIRECTORY);
        let mut name = &mut path.0[DIRECTORY.len()..];
        let _ = write!(name, ".rsync-new.{}.{:x}", thread::id(), rough_now());
        path
    }

    fn pointer(&self) -> usize {
        self.0.as_ptr() as usize
    }

    pub fn unlink(&self) -> Result {
        // SAFETY: the path ends in a NUL.
        match unsafe { syscall(libc::SYS_unlink, [self.pointer()]) } {
            // The kernel's answer for a sticky directory; POSIX asks for EACCES.
            Err(Errno::EPERM) => Err(Errno::EACCES),
            result => result.map(drop),
        }
    }
}

/// An open file, closed on drop.
pub struct File(c_int);

impl File {
    /// Opens an existing object for reading and writing.
    pub fn open(path: &Path) -> Result<Self> {
        Self::open_with(path, 0, 0)
    }

    /// Creates an object, or fails with `EEXIST`. It gets its name only after `fill` succeeds.
    pub fn create(path: &Path, mode: u32, fill: impl FnOnce(&Self) -> Result) -> Result<Self> {
        let (scratch, file) = loop {
            let scratch = Path::scratch();
            match Self::open_with(&scratch, libc::O_CREAT | libc::O_EXCL, mode) {
                Err(Errno::EEXIST) => {}
                result => break (scratch, result?),
            }
        };
        let named = fill(&file).and_then(|()| {
            // SAFETY: both paths end in a NUL.
            unsafe { syscall(libc::SYS_link, [scratch.pointer(), path.pointer()]) }
        });
        let _ = scratch.unlink();
        named.map(|_| file)
    }

    /// Opens or creates an object as `O_CREAT` and `O_EXCL` in `flags` say. `fill` may also run for
    /// a file that then loses the race for the name.
    pub fn open_or_create(
        path: &Path,
        flags: c_int,
        mode: u32,
        mut fill: impl FnMut(&Self) -> Result,
    ) -> Result<Self> {
        if flags & libc::O_CREAT == 0 {
            return Self::open(path);
        }
        if flags & libc::O_EXCL != 0 {
            return Self::create(path, mode, fill);
        }
        loop {
            match Self::open(path) {
                Err(Errno::ENOENT) => {}
                result => return result,
            }
            match Self::create(path, mode, &mut fill) {
                Err(Errno::EEXIST) => {}
                result => return result,
            }
        }
    }

    /// Creates a file without a name. `label` shows in `/proc/PID/maps`.
    pub fn anonymous(label: &CStr) -> Result<Self> {
        let arguments = [label.as_ptr() as usize, libc::MFD_CLOEXEC as usize];
        // SAFETY: the label ends in a NUL.
        unsafe { syscall(libc::SYS_memfd_create, arguments) }.map(|fd| Self(fd as c_int))
    }

    fn open_with(path: &Path, flags: c_int, mode: u32) -> Result<Self> {
        let flags = flags | libc::O_RDWR | libc::O_NOFOLLOW | libc::O_CLOEXEC;
        let directory = libc::AT_FDCWD as usize;
        let arguments = [directory, path.pointer(), flags as usize, mode as usize];
        // SAFETY: the path ends in a NUL.
        unsafe { syscall(libc::SYS_openat, arguments) }.map(|fd| Self(fd as c_int))
    }

    pub fn descriptor(&self) -> c_int {
        self.0
    }

    pub fn status(&self) -> Result<libc::stat> {
        // SAFETY: `stat` is plain integers, laid out as the kernel writes them.
        unsafe {
            let mut status: libc::stat = core::mem::zeroed();
            syscall(libc::SYS_fstat, [self.0 as usize, &raw mut status as usize])?;
            Ok(status)
        }
    }

    /// Extends the file to `length` zero bytes and reserves the memory, so that a full file system
    /// is an error here and not a SIGBUS later.
    pub fn allocate(&self, length: usize) -> Result {
        loop {
            // SAFETY: no pointers.
            match unsafe { syscall(libc::SYS_fallocate, [self.0 as usize, 0, 0, length]) } {
                Err(Errno::EINTR) => {}
                Err(Errno::ENOTSUP) => return self.resize(length),
                result => return result.map(drop),
            }
        }
    }

    /// Sets the length, and reserves no memory.
    pub fn resize(&self, length: usize) -> Result {
        // SAFETY: no pointers.
        unsafe { syscall(libc::SYS_ftruncate, [self.0 as usize, length]) }.map(drop)
    }

    pub fn map(&self, length: usize) -> Result<Mapping> {
        let protection = (libc::PROT_READ | libc::PROT_WRITE) as usize;
        let shared = libc::MAP_SHARED as usize;
        let arguments = [0, length, protection, shared, self.0 as usize, 0];
        // SAFETY: the kernel picks an unused address.
        let address = unsafe { syscall(libc::SYS_mmap, arguments) }?;
        let start = NonNull::new(address as *mut u8).ok_or(Errno::ENOMEM)?;
        Ok(Mapping { start, length })
    }
}

impl Drop for File {
    fn drop(&mut self) {
        // SAFETY: the descriptor is ours.
        let _ = unsafe { syscall(libc::SYS_close, [self.descriptor() as usize]) };
    }
}

/// A shared, writable view of a file, unmapped on drop.
pub struct Mapping {
    start: NonNull<u8>,
    length: usize,
}

// SAFETY: a mapping belongs to the process, and this type only gives out its address.
unsafe impl Send for Mapping {}
// SAFETY: as above.
unsafe impl Sync for Mapping {}

impl Mapping {
    pub fn start(&self) -> NonNull<u8> {
        self.start
    }
}

impl Drop for Mapping {
    fn drop(&mut self) {
        // SAFETY: the range is ours, and whoever borrowed from it borrowed from `self`.
        let _ = unsafe {
            syscall(
                libc::SYS_munmap,
                [self.start.as_ptr() as usize, self.length],
            )
        };
    }
}
