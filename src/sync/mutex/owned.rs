//! Robust and priority-inheriting mutexes, whose word is in the kernel's format: the owner's id, a
//! bit for "threads may be asleep", and a bit that the kernel sets when the owner dies.

use super::contended::Encoding;
use super::kind::Protocol;
use super::{Kind, LockMode, Mutex};
use crate::sys::atomic::Ordering::{Acquire, Relaxed, Release};
use crate::sys::futex::{Scope, Word};
use crate::sys::hint::likely;
use crate::sys::robust::List;
use crate::sys::{Errno, Result};
use crate::wait::Claim;

const MARKED: u32 = 1 << 31;
pub(super) const OWNER_DIED: u32 = 1 << 30;
const OWNER_ID: u32 = OWNER_DIED - 1;

/// In `owner`: held by a thread that got `EOWNERDEAD` and has not yet made it consistent.
const INCONSISTENT: u32 = i32::MAX as u32;
/// In `owner`: released while inconsistent, and so useless for good.
const UNRECOVERABLE: u32 = INCONSISTENT - 1;

#[derive(Clone, Copy)]
struct OwnedBy(u32);

impl Encoding for OwnedBy {
    fn is_free(self, word: u32) -> bool {
        word & OWNER_ID == 0
    }

    fn taken(self, free_word: u32) -> u32 {
        free_word & MARKED | self.0
    }

    fn marked(self, held_word: u32) -> u32 {
        held_word | MARKED
    }
}

impl Mutex {
    #[inline(always)]
    pub(super) fn id_in_word(&self) -> u32 {
        self.word.load(Relaxed) & OWNER_ID
    }

    /// Declares the state behind a robust mutex repaired, after `EOWNERDEAD`.
    pub fn make_consistent(&self) -> Result {
        if !self.kind().is_robust() || self.owner.load(Relaxed) != INCONSISTENT {
            return Err(Errno::EINVAL);
        }
        self.owner.store(self.id_in_word(), Relaxed);
        Ok(())
    }

    /// The fast path, for a word of 0.
    #[inline(always)]
    pub(super) fn acquire_owned_at_once(&self, kind: Kind, id: u32, mode: LockMode) -> Result {
        // Acquire pairs with the release in `free_owned`.
        let take = || self.word.compare_exchange(0, id, Acquire, Relaxed).is_ok();
        if likely(kind.is_robust_only())
            && let Some(list) = List::own_if_at_hand()
        {
            list.begin_change(&self.links, false);
            if take() {
                return self.adopt(list, kind.without_protocol().robust(), id, false);
            }
            list.end_change();
        } else if kind.protocol() == Some(Protocol::Owned) && !kind.is_robust() && take() {
            self.leave_tag(kind);
            self.note_holder(kind, id);
            return Ok(());
        }
        self.acquire(mode)
    }

    pub(super) fn acquire_owned(&self, kind: Kind, id: u32, mode: LockMode) -> Result {
        self.acquire_owned_by(kind, id, &|| self.take_owned(kind, id, mode))
    }

    /// `take` takes the word, and says whether its last owner died holding it.
    pub(super) fn acquire_owned_by(
        &self,
        kind: Kind,
        id: u32,
        take: &dyn Fn() -> Result<bool>,
    ) -> Result {
        if !kind.is_robust() {
            take()?;
            self.note_holder(kind, id);
            return Ok(());
        }
        let list = List::own()?;
        list.begin_change(&self.links, kind.is_inheriting());
        self.adopt(list, kind, id, take().inspect_err(|_| list.end_change())?)
    }

    /// Finishes taking a robust mutex.
    #[inline(always)]
    fn adopt(&self, list: &List, kind: Kind, id: u32, owner_died: bool) -> Result {
        // Tested first: a thread can die while it holds the word only to find this out.
        if self.owner.load(Relaxed) == UNRECOVERABLE {
            return self.refuse(list, kind, id);
        }
        list.add(&self.links, kind.is_inheriting());
        list.end_change();
        if !owner_died {
            self.note_holder(kind, id);
            return Ok(());
        }
        self.depth.store(1, Relaxed);
        self.users.store(1, Relaxed);
        self.owner.store(INCONSISTENT, Relaxed);
        Err(Errno::EOWNERDEAD)
    }

    #[cold]
    #[inline(never)]
    fn refuse(&self, list: &List, kind: Kind, id: u32) -> Result {
        let freed = self.free_owned(kind, id);
        list.end_change();
        freed.and(Err(Errno::ENOTRECOVERABLE))
    }

    /// Takes the word, and says whether its last owner died holding it.
    #[inline]
    fn take_owned(&self, kind: Kind, id: u32, mode: LockMode) -> Result<bool> {
        if kind.is_inheriting() {
            return self.take_inheriting(kind, id, mode);
        }
        let found = match mode {
            LockMode::Try => self.try_take(OwnedBy(id), false).ok_or(Errno::EBUSY),
            LockMode::Wait(deadline) => self.contend(OwnedBy(id), Scope::Shared, deadline),
        };
        found.map(|word| word & OWNER_DIED != 0)
    }

    #[inline(always)]
    pub(super) fn release_owned(&self, kind: Kind, id: u32) -> Result {
        if !kind.is_robust() {
            self.owner.store(0, Relaxed);
            return self.free_owned(kind, id);
        }
        let list = List::own()?;
        list.begin_change(&self.links, kind.is_inheriting());
        let repaired = self.owner.load(Relaxed) != INCONSISTENT;
        let owner = if repaired { 0 } else { UNRECOVERABLE };
        self.owner.store(owner, Relaxed);
        list.remove(&self.links);
        let result = self.free_owned(kind, id);
        list.end_change();
        result
    }

    #[inline(always)]
    fn free_owned(&self, kind: Kind, id: u32) -> Result {
        if kind.is_inheriting() {
            return self.free_inheriting(kind.scope(), id);
        }
        // The mutex may be freed the moment it is released.
        let (address, claimed) = (self.word.address(), self.claim.is_raised());
        if self.word.swap(0, Release) & MARKED != 0 {
            Claim::wake_one(address, Scope::Shared, claimed);
        }
        Ok(())
    }
}
