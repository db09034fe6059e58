//! Removes the tables that nobody has mapped and no token points to.
//!
//! Nobody can add a token without the shared `flock` that goes with a mapping. So while a sweep has
//! the exclusive one, a table that has no tokens stays that way.

use super::queue::Now;
use super::shm::{namespace, open_file, peek, read_words, remove_file};
use crate::record::listing;
use crate::sys::Result;
use crate::sys::file::{Descriptor, File};
use crate::sys::liveness;
use crate::sys::memory::PagedVec;
use crate::sys::process::effective_user;
use core::ops::ControlFlow::Continue;
use rsync_posix_formats::record::{
    self as format, CELL_BYTES, JOURNAL_LENGTH, MAX_OWNERS, Name, Owner, OwnerKind, STATE, State,
    Token, header,
};
use std::os::fd::AsFd;

/// Reading the kernel's list of locks takes milliseconds. One reading serves this many tables, and
/// a table that it shows to be in use is left alone for this many milliseconds.
const BATCH: usize = 32;
const RECHECK_AFTER: u32 = 5000;

/// Visits the name of every table in the caller's PID namespace.
pub fn for_each_name(mut visit: impl FnMut(Name)) -> Result {
    let namespace = namespace()?;
    File::directory(c"/dev/shm")?.for_each_entry(|entry| {
        let name = Name::parse(entry.name.to_bytes());
        name.filter(|name| name.namespace == namespace)
            .map(&mut visit);
        Continue(())
    })
}

/// Removes every unused table that the caller may remove.
#[inline(never)]
pub fn sweep() {
    let Ok(mut doubtful) = PagedVec::with_capacity(BATCH) else {
        return;
    };
    let _ = for_each_name(|name| {
        if let Some(candidate) = Candidate::claim(name).and_then(Candidate::remove_if_orphaned)
            && candidate.is_due()
        {
            let _ = doubtful.push(Some(candidate));
            if doubtful.len() == BATCH {
                settle(&mut doubtful);
                doubtful.clear();
            }
        }
    });
    settle(&mut doubtful);
}

/// Removes one table if it is unused. `has_no_tokens` is asked if the table's contents do not tell.
#[inline(never)]
pub fn remove_if_unused(name: Name, has_no_tokens: impl FnOnce() -> bool) {
    if let Some(candidate) = Candidate::claim(name).and_then(Candidate::remove_if_orphaned)
        && has_no_tokens()
    {
        candidate.remove();
    }
}

#[inline(never)]
fn settle(candidates: &mut [Option<Candidate>]) {
    if candidates.is_empty() {
        return;
    }
    let complete = listing::read_all(|listed| {
        if let Some(Token { table, .. }) = Token::from_span(listed.lock.span) {
            for slot in candidates.iter_mut() {
                if let Some(in_use) = slot.take_if(|candidate| candidate.name.id == table) {
                    in_use.spare();
                }
            }
        }
        Continue(())
    });
    for candidate in candidates.iter_mut().filter_map(Option::take) {
        if complete.is_ok() {
            candidate.remove();
        }
    }
}

/// A table that nobody has mapped, under an exclusive `flock`.
struct Candidate {
    name: Name,
    fd: File,
}

impl Drop for Candidate {
    /// Closing is not enough: a child that another thread has forked meanwhile shares the lock.
    fn drop(&mut self) {
        let _ = self.fd.try_flock(libc::LOCK_UN);
    }
}

impl Candidate {
    #[inline(never)]
    fn claim(name: Name) -> Option<Self> {
        let fd = open_file(name, 0).ok()?;
        // The directory is sticky.
        let may_remove = [0, fd.status().ok()?.st_uid].contains(&effective_user());
        (may_remove && fd.try_flock(libc::LOCK_EX).is_ok()).then(|| Self { name, fd })
    }

    #[inline(never)]
    fn spare(self) {
        let now = Now::read().milliseconds();
        let _ = self.fd.write_at(header::SWEPT_AT, &now.to_le_bytes());
    }

    #[inline(never)]
    fn remove(self) {
        remove_file(self.name);
    }

    /// Hands the candidate back unless all its owners were processes that no longer exist.
    #[inline(never)]
    fn remove_if_orphaned(self) -> Option<Self> {
        let has_ended = |slot| {
            peek(self.fd.as_fd(), format::owner_cell(slot)).is_some_and(|owner: Owner| match owner
                .kind
            {
                OwnerKind::Vacant => true,
                OwnerKind::Description => false,
                OwnerKind::Process | OwnerKind::Handle => !liveness::exists(owner.pid),
            })
        };
        let word = |offset| read_words(self.fd.as_fd(), offset).map(|[word]| word);
        let is_orphaned = word(header::VERSION) == Some(format::VERSION)
            && word(JOURNAL_LENGTH as usize * CELL_BYTES) == Some(format::journal_word(0))
            && peek(self.fd.as_fd(), STATE)
                .is_some_and(|state: State| (0..state.owners.min(MAX_OWNERS)).all(has_ended));
        if is_orphaned {
            self.remove();
            return None;
        }
        Some(self)
    }

    fn is_due(&self) -> bool {
        read_words(self.fd.as_fd(), header::SWEPT_AT).is_none_or(|[at]| {
            at == 0 || Now::read().milliseconds().wrapping_sub(at as u32) > RECHECK_AFTER
        })
    }
}
