//! Named files in shared memory, created so that nobody ever sees one half made.

use super::clock::rough_now;
use super::errno::through_glibc;
use super::file::{self, Descriptor, File, ShortPath};
use super::thread::{self, uncancellable};
use super::{Errno, Result, liveness};
use core::ffi::{CStr, c_int};
use core::ops::ControlFlow;
use nix::fcntl::{AT_FDCWD, AtFlags, OFlag};
use nix::sys::stat::{Mode, stat};
use nix::unistd::linkat;
use std::os::fd::{AsFd, BorrowedFd};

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
    fn scratch() -> Result<Self> {
        let name = ShortPath::new(format_args!("{}.{:x}", thread::id(), rough_now()));
        Self::new(SCRATCH_PREFIX, &name)
    }

    #[inline(never)]
    fn as_c_str(&self) -> &CStr {
        CStr::from_bytes_until_nul(&self.0).unwrap_or_default()
    }

    /// Makes this a name of the file that `source` names below `base`.
    fn link(&self, base: BorrowedFd, source: &CStr, flags: AtFlags) -> Result {
        through_glibc(|| linkat(base, source, AT_FDCWD, self.as_c_str(), flags))
    }

    pub fn unlink(&self) -> Result {
        match file::unlink(self.as_c_str()) {
            // The kernel's answer for a sticky directory; POSIX asks for EACCES.
            Err(Errno::EPERM) => Err(Errno::EACCES),
            result => result,
        }
    }
}

/// Removes the scratch files of creators that were killed.
fn remove_stale_scratch_files() -> Result {
    File::directory(DIRECTORY)?.for_each_entry(|entry| {
        let creator = (entry.name.to_str().ok())
            .and_then(|name| name.strip_prefix(SCRATCH_PREFIX)?.split_once('.'))
            .and_then(|(thread, _)| thread.parse().ok());
        if creator.is_some_and(|thread| !liveness::exists(thread)) {
            let _ = Path::new("", entry.name).and_then(|path| path.unlink());
        }
        ControlFlow::Continue(())
    })
}

/// Opens an existing object for reading and writing.
pub fn open(path: &Path) -> Result<File> {
    open_with(path.as_c_str(), OFlag::empty(), 0)
}

/// Creates an object, or fails with `EEXIST`. It gets its name only after `fill` succeeds, and
/// has none until then, so a creator that is killed leaves nothing. `fill` does not run if the
/// name is taken already, and runs for a second file if the first cannot be named.
pub fn create(path: &Path, mode: u32, mut fill: impl FnMut(&File) -> Result) -> Result<File> {
    if through_glibc(|| stat(path.as_c_str())).is_ok() {
        return Err(Errno::EEXIST);
    }
    if let Ok(file) = open_with(DIRECTORY, OFlag::O_TMPFILE, mode) {
        fill(&file)?;
        match link_as(&file, path) {
            Ok(()) => return Ok(file),
            Err(Errno::EEXIST) => return Err(Errno::EEXIST),
            Err(_) => {}
        }
    }
    create_by_scratch_name(path, mode, &mut fill)
}

/// Before Linux 6.10 the first way needs a privilege. The second needs `/proc`.
fn link_as(file: &File, path: &Path) -> Result {
    match path.link(file.as_fd(), c"", AtFlags::AT_EMPTY_PATH) {
        Err(Errno::ENOENT) => path.link(file.as_fd(), &file.link(), AtFlags::AT_SYMLINK_FOLLOW),
        result => result,
    }
}

/// For systems that cannot make a file without a name, or cannot name it afterwards.
#[cold]
fn create_by_scratch_name(
    path: &Path,
    mode: u32,
    fill: &mut dyn FnMut(&File) -> Result,
) -> Result<File> {
    let _ = remove_stale_scratch_files();
    loop {
        let scratch = Path::scratch()?;
        let flags = OFlag::O_CREAT | OFlag::O_EXCL;
        let file = match open_with(scratch.as_c_str(), flags, mode) {
            Err(Errno::EEXIST) => continue,
            result => result?,
        };
        let named =
            fill(&file).and_then(|()| path.link(AT_FDCWD, scratch.as_c_str(), AtFlags::empty()));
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
    mut fill: impl FnMut(&File) -> Result,
) -> Result<File> {
    if flags & libc::O_CREAT == 0 {
        return open(path);
    }
    if flags & libc::O_EXCL != 0 {
        return create(path, mode, fill);
    }
    loop {
        match open(path) {
            Err(Errno::ENOENT) => {}
            result => return result,
        }
        match create(path, mode, &mut fill) {
            Err(Errno::EEXIST) => {}
            result => return result,
        }
    }
}

fn open_with(path: &CStr, flags: OFlag, mode: u32) -> Result<File> {
    let flags = flags | OFlag::O_RDWR | OFlag::O_NOFOLLOW | OFlag::O_CLOEXEC;
    let open = || nix::fcntl::open(path, flags, Mode::from_bits_truncate(mode));
    uncancellable(|| through_glibc(open)).map(File::from)
}

/// Extends a file to `length` zero bytes, and reserves their memory if the file system can.
pub fn reserve(file: &File, length: usize) -> Result {
    match file.allocate(0, length) {
        Err(Errno::ENOTSUP) if (file.status()?.st_size as usize) < length => file.resize(length),
        Err(Errno::ENOTSUP) => Ok(()),
        result => result,
    }
}
