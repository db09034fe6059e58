//! Remembers which descriptors the setting leaves to the kernel.
//!
//! Finding out where a file is costs several locks' time. A call that uses the remembered answer
//! still proves what it depends on: that the descriptor is the same file, and that the file has no
//! table by now. Only the renaming of a folder, or of a file that is then written, goes unnoticed,
//! until the answer lapses a few milliseconds later.

use super::call::{Action, Call};
use crate::record::cache;
use crate::record::target::{Family, TokenProbe};
use crate::sys::clock::{Clock, rough_now};
use crate::sys::file::Descriptor;
use crate::sys::memory::ProcessLocal;
use crate::sys::{Errno, Result, hash};
use core::mem::MaybeUninit;
use core::sync::atomic::{AtomicU64, Ordering::Relaxed};
use core::time::Duration;
use rsync_posix_formats::record::{Mode, Token};
use std::os::fd::BorrowedFd;

/// Answers lapse every 2^23 nanoseconds, or 8 ms.
const LAPSE_SHIFT: u32 = 23;

/// Digests. They are only compared, so relaxed accesses do, and a mixed pair matches nothing.
struct Entry {
    epoch: AtomicU64,
    file: AtomicU64,
}

// SAFETY: atomics may be zero.
static ENTRIES: ProcessLocal<[Entry; 1024]> = unsafe { ProcessLocal::new() };

#[inline]
fn digest<const N: usize>(words: [u64; N]) -> u64 {
    words.into_iter().fold(1, |sum: u64, word| {
        let mixed = hash::mix(sum ^ word);
        mixed ^ mixed >> 32
    })
}

/// Changes with the time, and whenever this process joins a table.
#[inline]
pub fn epoch(fd: BorrowedFd) -> u64 {
    digest([
        fd.number() as u64,
        cache::joins(),
        rough_now() >> LAPSE_SHIFT,
    ])
}

/// A file, as far as its place can depend on it.
pub struct Fingerprint {
    digest: u64,
    /// The time that tells the file from a later one with its inode number.
    born: (i64, u32),
}

impl Fingerprint {
    #[inline(always)]
    pub fn of(fd: BorrowedFd, epoch: u64) -> Option<Self> {
        let mut room = MaybeUninit::uninit();
        let status = fd.extended_status(&mut room).ok()?;
        let time = |at: libc::statx_timestamp| (at.tv_sec, at.tv_nsec);
        let (changed, written) = (time(status.stx_ctime), time(status.stx_mtime));
        let knows_birth = status.stx_mask & libc::STATX_BTIME != 0;
        let born = if knows_birth {
            time(status.stx_btime)
        } else {
            changed
        };
        // A rename or a link moves only the first time, and a write moves both.
        let moved = if changed == written { born } else { changed };
        let pair = |high: u32, low: u32| u64::from(high) << 32 | u64::from(low);
        let digest = digest([
            epoch,
            status.stx_ino,
            pair(status.stx_dev_major, status.stx_dev_minor),
            pair(status.stx_mnt_id as u32, status.stx_nlink),
            pair(born.0 as u32, born.1),
            pair(moved.0 as u32, moved.1),
        ]);
        Some(Self { digest, born })
    }

    /// Whether no later file can have the same time, which moves in ticks or in whole seconds.
    fn is_unique(&self) -> bool {
        let is_fine = self.born.1 != 0;
        let step = Duration::from_millis(if is_fine { 20 } else { 2000 });
        let born = Duration::new(self.born.0.max(0) as u64, self.born.1);
        Clock::Realtime.kernel_now().saturating_sub(born) > step
    }
}

/// `epoch` and `file` must date from before the search for tokens and for the file's place.
pub fn remember(fd: BorrowedFd, epoch: u64, file: &Fingerprint) {
    if file.is_unique()
        && let Ok(entries) = ENTRIES.get_or_map()
    {
        let entry = &entries[fd.number() as usize % entries.len()];
        entry.file.store(file.digest, Relaxed);
        entry.epoch.store(epoch, Relaxed);
        cache::recount_entries();
    }
}

/// Makes the call in the kernel, if its descriptor is known to belong there. A return costs much
/// just after a system call, so the usual ones are made with few frames.
#[inline(always)]
pub fn serve(call: Call) -> Option<Result> {
    let entries = ENTRIES.get()?;
    let entry = &entries[call.fd.number() as usize % entries.len()];
    if entry.epoch.load(Relaxed) == 0 {
        return None;
    }
    let mode = call.mode().ok()?;
    // Whatever file this is by now, a process without an owner entry has nothing in its table.
    if call.is_unlock() && call.family == Family::Process && !cache::may_have_entries() {
        return Some(call.set_in_kernel());
    }
    let outcome = serve_if_proved(call, mode, entry);
    if outcome.is_none() {
        entry.epoch.store(0, Relaxed);
    }
    outcome
}

#[inline(never)]
fn serve_if_proved(call: Call, mode: Option<Mode>, entry: &Entry) -> Option<Result> {
    let epoch = epoch(call.fd);
    if entry.epoch.load(Relaxed) != epoch {
        return None;
    }
    if call.is_unlock() {
        // Nor has an owner without a token.
        match TokenProbe::of(call.fd, call.family) {
            TokenProbe::Nothing => return Some(call.set_in_kernel()),
            TokenProbe::Token => return None,
            TokenProbe::Obstructed => {}
        }
    }
    if Fingerprint::of(call.fd, epoch)?.digest != entry.file.load(Relaxed) {
        return None;
    }
    // SAFETY: promised to `Call::new`.
    let lock = unsafe { call.lock.read_unaligned() };
    let is_below =
        lock.l_whence == libc::SEEK_SET as i16 && lock.l_start <= Token::BELOW.last as i64;
    if call.action != Action::Get && mode != Some(Mode::Read) && is_below {
        // The fences of a table would refuse a write lock there.
        match call.set_in_kernel() {
            Err(Errno::EAGAIN | Errno::EACCES) => {}
            outcome => return Some(outcome),
        }
    }
    // This overlooks only the process's own token, whose coming would have changed the epoch.
    (TokenProbe::of(call.fd, Family::Description) != TokenProbe::Token).then(|| call.in_kernel())
}
