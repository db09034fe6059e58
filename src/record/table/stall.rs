//! Tells a latch whose holder is stopped from one whose word is damaged.

use crate::record::error::Error;
use crate::record::latch::Latch;
use crate::sys::file::{self, Descriptor, File, FileId, ShortPath};
use crate::sys::memory::Buffer;
use crate::sys::{Result, process};
use core::ffi::CStr;
use rsync_posix_formats::record::{Name, PAGE};

/// The error for a latch that has stayed taken. A real holder has the table mapped.
#[cold]
#[inline(never)]
pub fn explain(latch: &Latch, name: Name) -> Error {
    let holder = latch.holder();
    let is_damaged = holder != 0
        && is_proc_ours()
        && is_mapped_by(name, holder) == Ok(false)
        && latch.holder() == holder;
    if is_damaged {
        Error::Damaged
    } else {
        Error::Stalled
    }
}

#[inline(never)]
fn is_mapped_by(name: Name, thread: u32) -> Result<bool> {
    let maps = open_maps(thread)?;
    let name = ShortPath::new(format_args!("{name}"));
    let name = name.to_bytes();
    let mut buffer = Buffer::new(2 * PAGE)?;
    let (buffer, mut offset) = (buffer.bytes(), 0);
    loop {
        // The buffer starts with the end of the piece before.
        let length = maps.read_at(offset, &mut buffer[name.len()..])?;
        let mut windows = buffer[..name.len() + length].windows(name.len());
        if length == 0 || windows.any(|window| window == name) {
            return Ok(length != 0);
        }
        buffer.copy_within(length..length + name.len(), 0);
        offset += length;
    }
}

/// Otherwise it shows another PID namespace.
#[inline(never)]
fn is_proc_ours() -> bool {
    let by_id = ShortPath::new(format_args!("/proc/{}", process::id()));
    let identity = |path: &CStr| file::status_of(path).map(|status| FileId::of(&status));
    identity(&by_id).is_ok_and(|found| identity(c"/proc/self") == Ok(found))
}

#[inline(never)]
fn open_maps(thread: u32) -> Result<File> {
    let path = ShortPath::new(format_args!("/proc/{thread}/maps"));
    File::open(&path, libc::O_RDONLY)
}
