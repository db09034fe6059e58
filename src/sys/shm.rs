//! Named files in shared memory, created so that nobody ever sees one half made.

use super::clock::rough_now;
use super::file::{self, Fd, OpenFd};
use super::signals::{task_exists, within_file_size_limit};
use super::syscall::syscall;
use super::{Errno, Result, thread};
use core::ffi::{CStr, c_int};
use core::ops::ControlFlow;
use core::ptr::NonNull;
use std::io::Write;

const DIRECTORY: &CStr = c"/dev/shm/";
/// Followed by the creator's thread id, a dot and a time.
const SCRATCH_PREFIX: &str = ".rsync-new.";
const LONGEST_FILE_NAME: usize = 255;

/// The path of a named object.
pub struct Path([u8; DIRECTORY.count_bytes() + LONGEST_FILE_NAME + 1]);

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
        let bytes = (DIRECTORY.to_bytes().iter().chain(prefix.as_bytes())).chain(name);
        for (slot, byte) in path.0.iter_mut().zip(bytes) {
            *slot = *byte;
        }
        Ok(path)
    }

    /// A name that nobody else is likely to pick.
    fn scratch() -> Self {
        let mut path = Self([0; _]);
        let (directory, mut name) = path.0.split_at_mut(DIRECTORY.count_bytes());
        directory.copy_from_slice(DIRECTORY.to_bytes());
        let _ = write!(name, "{SCRATCH_PREFIX}{}.{:x}", thread::id(), rough_now());
        path
    }

    fn as_c_str(&self) -> &CStr {
        CStr::from_bytes_until_nul(&self.0).unwrap_or_default()
    }

    fn pointer(&self) -> usize {
        self.0.as_ptr() as usize
    }

    /// Makes this a name of the file that `source` names below `base`.
    fn link(&self, base: Fd, source: &CStr, flags: c_int) -> Result {
        let arguments = [
            base.0 as usize,
            source.as_ptr() as usize,
            libc::AT_FDCWD as usize,
            self.pointer(),
            flags as usize,
        ];
        // SAFETY: both paths end in a NUL.
        unsafe { syscall(libc::SYS_linkat, arguments) }.map(drop)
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

/// Removes the scratch files of creators that were killed.
fn remove_stale_scratch_files() -> Result {
    OpenFd::directory(DIRECTORY)?.for_each_entry(|entry| {
        let creator = (entry.name.to_str().ok())
            .and_then(|name| name.strip_prefix(SCRATCH_PREFIX)?.split_once('.'))
            .and_then(|(thread, _)| thread.parse().ok());
        if creator.is_some_and(|thread| !task_exists(thread)) {
            let _ = Path::new("", entry.name).and_then(|path| path.unlink());
        }
        ControlFlow::Continue(())
    })
}

/// An open file, closed on drop.
pub struct File(c_int);

impl File {
    /// Opens an existing object for reading and writing.
    pub fn open(path: &Path) -> Result<Self> {
        Self::open_with(path.as_c_str(), 0, 0)
    }

    /// Creates an object, or fails with `EEXIST`. It gets its name only after `fill` succeeds, and
    /// has none until then, so a creator that is killed leaves nothing. `fill` does not run if the
    /// name is taken already, and runs for a second file if the first cannot be named.
    pub fn create(path: &Path, mode: u32, mut fill: impl FnMut(&Self) -> Result) -> Result<Self> {
        if file::status_of(path.as_c_str()).is_ok() {
            return Err(Errno::EEXIST);
        }
        if let Ok(file) = Self::open_with(DIRECTORY, libc::O_TMPFILE, mode) {
            fill(&file)?;
            match file.link_as(path) {
                Ok(()) => return Ok(file),
                Err(Errno::EEXIST) => return Err(Errno::EEXIST),
                Err(_) => {}
            }
        }
        Self::create_by_scratch_name(path, mode, &mut fill)
    }

    /// Before Linux 6.10 the first way needs a privilege. The second needs `/proc`.
    fn link_as(&self, path: &Path) -> Result {
        let file = Fd(self.0);
        match path.link(file, c"", libc::AT_EMPTY_PATH) {
            Err(Errno::ENOENT) => path.link(file, &file.link(), libc::AT_SYMLINK_FOLLOW),
            result => result,
        }
    }

    /// For systems that cannot make a file without a name, or cannot name it afterwards.
    #[cold]
    fn create_by_scratch_name(
        path: &Path,
        mode: u32,
        fill: &mut dyn FnMut(&Self) -> Result,
    ) -> Result<Self> {
        let _ = remove_stale_scratch_files();
        loop {
            let scratch = Path::scratch();
            let flags = libc::O_CREAT | libc::O_EXCL;
            let file = match Self::open_with(scratch.as_c_str(), flags, mode) {
                Err(Errno::EEXIST) => continue,
                result => result?,
            };
            let named =
                fill(&file).and_then(|()| path.link(Fd::WORKING_DIRECTORY, scratch.as_c_str(), 0));
            // A creator in another PID namespace may have taken this one for dead.
            if scratch.unlink() != Err(Errno::ENOENT) || named != Err(Errno::ENOENT) {
                return named.map(|()| file);
            }
        }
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

    fn open_with(path: &CStr, flags: c_int, mode: u32) -> Result<Self> {
        let flags = flags | libc::O_RDWR | libc::O_NOFOLLOW | libc::O_CLOEXEC;
        let directory = libc::AT_FDCWD as usize;
        let arguments = [
            directory,
            path.as_ptr() as usize,
            flags as usize,
            mode as usize,
        ];
        // SAFETY: the path ends in a NUL.
        unsafe { syscall(libc::SYS_openat, arguments) }.map(|fd| Self(fd as c_int))
    }

    pub fn descriptor(&self) -> c_int {
        self.0
    }

    pub fn status(&self) -> Result<libc::stat> {
        Fd(self.0).status()
    }

    /// Extends the file to `length` zero bytes and reserves the memory, so that a full file system
    /// is an error here and not a SIGBUS later.
    pub fn allocate(&self, length: usize) -> Result {
        match Fd(self.0).allocate(0, length) {
            Err(Errno::ENOTSUP) if (self.status()?.st_size as usize) < length => {
                self.resize(length)
            }
            Err(Errno::ENOTSUP) => Ok(()),
            result => result,
        }
    }

    /// Sets the length, and reserves no memory. `EFBIG` beyond the process's limit on file sizes.
    pub fn resize(&self, length: usize) -> Result {
        // SAFETY: no pointers.
        let truncate = || unsafe { syscall(libc::SYS_ftruncate, [self.0 as usize, length]) };
        within_file_size_limit(truncate).map(drop)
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
