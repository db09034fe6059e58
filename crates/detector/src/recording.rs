use std::ffi::OsString;
use std::fs::File;
use std::io;
use std::ops::Deref;
use std::os::fd::AsRawFd;
use std::os::unix::ffi::OsStringExt;
use std::path::PathBuf;
use std::ptr::NonNull;

use memmap2::{MmapOptions, MmapRaw};
use nix::fcntl::{FcntlArg, fcntl};
use rsync_posix_formats::watch::{Region, Text};

use crate::memory::Memory;
use crate::module::Module;
use crate::procfs::Pid;

/// A view of the region of one watched process.
pub struct Recording {
    region: NonNull<Region>,
    /// Holds the region, unless that is borrowed.
    _mapping: Option<MmapRaw>,
}

impl Recording {
    /// The calling process's own region.
    pub fn borrowed(region: &'static Region) -> Self {
        Self {
            region: region.into(),
            _mapping: None,
        }
    }

    /// Maps the memory file that a process has sent.
    pub fn map(file: &File) -> io::Result<Self> {
        let seals = fcntl(file, FcntlArg::F_GET_SEALS);
        let cannot_shrink = seals.is_ok_and(|seals| seals & libc::F_SEAL_SHRINK != 0);
        let size = file.metadata()?.len() as usize;
        if !cannot_shrink || ![size_of::<Region>(), Region::FIRST_SIZE].contains(&size) {
            return Err(other_version());
        }
        // What a region of version 1 lacks stays empty.
        let whole = Self::empty()?;
        let (start, flags) = (
            whole.region.as_ptr().cast(),
            libc::MAP_SHARED | libc::MAP_FIXED,
        );
        // SAFETY: it replaces pages of our own mapping, to which no reference is live.
        match unsafe { libc::mmap(start, size, libc::PROT_READ, flags, file.as_raw_fd(), 0) } {
            libc::MAP_FAILED => Err(io::Error::last_os_error()),
            _ => whole.checked(),
        }
    }

    /// Copies what a deadlock report needs from the region at `address` in a process's `memory`.
    pub(crate) fn copy(memory: &Memory, address: u64) -> io::Result<Self> {
        let copy = Self::empty()?;
        let base = copy.region.addr().get();
        for _version_then_heads_then_entries in 0..3 {
            for extent in copy.deadlock_extents() {
                let offset = extent.start - base;
                // SAFETY: the extent lies in our private mapping, to which no reference is live,
                // and any bytes make a valid region.
                let bytes = unsafe {
                    let start = copy.region.cast::<u8>().add(offset);
                    std::slice::from_raw_parts_mut(start.as_ptr(), extent.len())
                };
                memory
                    .read(bytes, address + offset as u64)
                    .ok_or(io::ErrorKind::UnexpectedEof)?;
            }
        }
        copy.checked()
    }

    fn empty() -> io::Result<Self> {
        let mut options = MmapOptions::new();
        let mapping = MmapRaw::from(
            options
                .len(size_of::<Region>())
                .no_reserve_swap()
                .map_anon()?,
        );
        Ok(Self {
            region: NonNull::new(mapping.as_mut_ptr().cast()).ok_or(io::ErrorKind::OutOfMemory)?,
            _mapping: Some(mapping),
        })
    }

    fn checked(self) -> io::Result<Self> {
        if [Region::MAGIC, Region::FIRST_MAGIC].contains(&self.header.magic.get()) {
            Ok(self)
        } else {
            Err(other_version())
        }
    }

    pub fn pid(&self) -> Pid {
        self.header.pid.get()
    }

    pub fn executable(&self) -> PathBuf {
        path_of(&self.header.executable)
    }

    /// The module that held `address` when the process met it.
    pub fn module_at(&self, address: u64) -> Option<Module> {
        let modules = self.modules.iter().map(|(_, module)| module);
        let module = modules
            .filter(|it| (it.start.get()..it.end.get()).contains(&address))
            .last()?;
        let path = path_of(&module.path);
        Some(Module {
            addresses: module.start.get()..module.end.get(),
            bias: module.bias.get(),
            contents: Some(path.clone()),
            path,
        })
    }
}

fn path_of<const N: usize>(text: &Text<N>) -> PathBuf {
    OsString::from_vec(text.bytes().collect()).into()
}

fn other_version() -> io::Error {
    io::Error::other("it has loaded another version of the library")
}

impl Deref for Recording {
    type Target = Region;

    fn deref(&self) -> &Region {
        // SAFETY: the mapping lives as long as `self`, and a region consists of atomic integers.
        unsafe { self.region.as_ref() }
    }
}
