//! Tells a latch whose holder is stopped from one whose word is damaged.

use super::{DAMAGED, STALLED, Table};
use crate::sys::file::{self, FileId, OpenFd, ShortPath};
use crate::sys::memory::Buffer;
use crate::sys::{Errno, Result, process};
use core::ffi::CStr;
use rsync_posix_formats::record::PAGE;

impl Table {
    /// The error for a latch that has stayed taken. A real holder has the table mapped.
    #[cold]
    #[inline(never)]
    pub(super) fn explain_stall(&self) -> Errno {
        let holder = self.latch().holder();
        let is_damaged = holder != 0
            && is_proc_ours()
            && self.is_mapped_by(holder) == Ok(false)
            && self.latch().holder() == holder;
        if is_damaged { DAMAGED } else { STALLED }
    }

    #[inline(never)]
    fn is_mapped_by(&self, thread: u32) -> Result<bool> {
        let maps = open_maps(thread)?;
        let name = ShortPath::new(format_args!("{}", self.name));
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
}

/// Otherwise it shows another PID namespace.
#[inline(never)]
fn is_proc_ours() -> bool {
    let by_id = ShortPath::new(format_args!("/proc/{}", process::id()));
    let identity = |path: &CStr| file::status_of(path).map(|status| FileId::of(&status));
    identity(&by_id).is_ok_and(|found| identity(c"/proc/self") == Ok(found))
}

#[inline(never)]
fn open_maps(thread: u32) -> Result<OpenFd> {
    OpenFd::new(
        &ShortPath::new(format_args!("/proc/{thread}/maps")),
        libc::O_RDONLY,
    )
}
