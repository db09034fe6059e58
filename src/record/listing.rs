//! The kernel's record locks as `/proc` lists them. `F_GETLK` is quicker, but shows only the first.

use crate::sys::Result;
use crate::sys::file::{Descriptor, File, ShortPath};
use crate::sys::memory::Buffer;
use core::ffi::CStr;
use core::hash::Hasher;
use core::ops::ControlFlow;
use rsync_posix_formats::record::{Lock, Mode, PAGE, Span};
use std::hash::DefaultHasher;
use std::os::fd::BorrowedFd;

const LONGEST_LINE: usize = 160;
const MOST_READINGS: usize = 6;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Listed {
    /// None for the lock of an open file description.
    pub pid: Option<u32>,
    pub lock: Lock,
    /// The file system's own number, which on some is not a file's `st_dev`.
    pub device: u64,
    pub inode: u64,
}

impl Listed {
    /// Reads `7: POSIX  ADVISORY  WRITE 1234 fe:01:5678 0 EOF`. Waiters and other kinds give None.
    fn parse(line: &[u8]) -> Option<Self> {
        let line = str::from_utf8(line).ok()?;
        let mut words = line.trim_start_matches("lock:").split_ascii_whitespace();
        let [_, kind, _, mode, pid, file, first, last] =
            [(); 8].map(|()| words.next().unwrap_or(""));
        let pid = match kind {
            "POSIX" => Some(pid.parse().unwrap_or(0)),
            "OFDLCK" => None,
            _ => return None,
        };
        let mut parts = file.split(':');
        let mut next_hex = || u32::from_str_radix(parts.next()?, 16).ok();
        let device = libc::makedev(next_hex()?, next_hex()?);
        let last = if last == "EOF" {
            Span::FOREVER
        } else {
            last.parse().ok()?
        };
        let (mode, span) = (
            Mode::write_if(mode == "WRITE"),
            Span::new(first.parse().ok()?, last),
        );
        Some(Self {
            pid,
            lock: Lock { mode, span },
            device,
            inode: parts.next()?.parse().ok()?,
        })
    }
}

/// Visits the locks that were set through `fd`'s description, by this process or by the
/// description.
pub fn read_own(fd: BorrowedFd, mut visit: impl FnMut(Listed) -> ControlFlow<()>) -> Result {
    let path = ShortPath::new(format_args!("/proc/thread-self/fdinfo/{}", fd.number()));
    read(&path, PAGE, &mut visit).map(drop)
}

/// Visits every lock on the machine, some perhaps more than once, until `visit` breaks.
///
/// The kernel holds the list still for only a page at a time, and a change between two pages can
/// make it skip a lock. So a longer list is read until it comes out the same twice, or else
/// several times with the pages ending in different places.
pub fn read_all(mut visit: impl FnMut(Listed) -> ControlFlow<()>) -> Result {
    let mut previous = None;
    for reading in 0..MOST_READINGS {
        let digest = read(
            c"/proc/locks",
            PAGE - reading * PAGE / MOST_READINGS,
            &mut visit,
        )?;
        if digest.is_none() || digest == previous {
            break;
        }
        previous = digest;
    }
    Ok(())
}

/// Returns a digest of the text, unless `visit` broke off or the text came in one piece.
fn read(
    path: &CStr,
    first_piece: usize,
    visit: &mut impl FnMut(Listed) -> ControlFlow<()>,
) -> Result<Option<u64>> {
    let fd = File::open(path, libc::O_RDONLY)?;
    let mut buffer = Buffer::new(PAGE + LONGEST_LINE)?;
    let buffer = buffer.bytes();
    let mut digest = DefaultHasher::new();
    let (mut offset, mut kept, mut pieces) = (0, 0, 0);
    loop {
        let wanted = if offset == 0 { first_piece } else { PAGE };
        let length = fd.read_at(offset, &mut buffer[kept..kept + wanted])?;
        if length == 0 {
            // A long first piece may have been cut off, and the rest gone before the next read.
            let in_one_piece = pieces <= 1 && offset < first_piece * 3 / 4;
            return Ok((!in_one_piece).then(|| digest.finish()));
        }
        (offset, pieces) = (offset + length, pieces + 1);
        let text = &buffer[..kept + length];
        let whole = text
            .iter()
            .rposition(|&byte| byte == b'\n')
            .map_or(0, |end| end + 1);
        digest.write(&text[..whole]);
        let mut locks = text[..whole]
            .split(|&byte| byte == b'\n')
            .filter_map(Listed::parse);
        if locks.try_for_each(&mut *visit).is_break() {
            return Ok(None);
        }
        kept = (text.len() - whole).min(LONGEST_LINE);
        buffer.copy_within(whole..whole + kept, 0);
    }
}
