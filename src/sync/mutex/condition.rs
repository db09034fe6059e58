//! The mutex's part in a condition wait: it is released and retaken, and a plain or an inheriting one
//! takes sleepers into its queue.

use super::Mutex;
use super::contended::Encoding;
use super::kind::Protocol;
use super::plain::Plain;
use crate::sync::identity;
use crate::sys::atomic::Ordering::Relaxed;
use crate::sys::futex::{Address, InheritingQueue, Scope, Word};
use crate::sys::robust::List;
use crate::sys::{Errno, Result, thread};
use crate::wait::Claim;

/// Whether a condition waiter may have been moved here. If so it may have used up a release's wake, and
/// owes the mark.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Requeue {
    None,
    Alone,
    InBatch,
    /// To the kernel's queue of an inheriting mutex, which may have handed it over already.
    Inheriting,
}

impl Mutex {
    #[inline]
    pub(in crate::sync) fn check_may_wait(&self) -> Result {
        let kind = self.kind();
        self.check_may_unlock(kind, kind.protocol().ok_or(Errno::EINVAL)?, thread::id())
    }

    /// Unlocks for a condition wait, during which the mutex cannot be destroyed. Call
    /// `check_may_wait` first.
    #[inline]
    pub(in crate::sync) fn unlock_for_wait(&self) -> Result {
        if !self.kind().counts_holder() {
            self.count_user();
        }
        self.unlock()
    }

    #[inline]
    pub(in crate::sync) fn relock_after_wait(&self, requeue: Requeue) -> Result {
        if requeue == Requeue::InBatch {
            self.hasten_requeued();
        }
        match requeue {
            Requeue::Inheriting if self.id_in_word() == thread::id() => self.accept_hand_over()?,
            _ => self.lock()?,
        }
        if !self.kind().counts_holder() {
            self.uncount_user();
        }
        if requeue != Requeue::None {
            self.expect_sleepers();
        }
        Ok(())
    }

    /// For the holder: whether its condition wait can end in the kernel's queue for this mutex.
    pub(in crate::sync) fn can_be_handed_over(&self) -> bool {
        let kind = self.kind();
        kind.is_inheriting() && !(kind.is_recursive() && self.depth.load(Relaxed) > 1)
    }

    pub(in crate::sync) fn inheriting_queue(&self) -> InheritingQueue {
        let (word, scope) = (self.word.address(), self.kind().scope());
        InheritingQueue { word, scope }
    }

    /// The thread may die the moment that it is handed a robust mutex. `relock_after_wait` ends this.
    pub(in crate::sync) fn expect_hand_over(&self) {
        if self.kind().is_robust()
            && let Ok(list) = List::own()
        {
            list.begin_change(&self.links, true);
        }
    }

    #[cold]
    fn accept_hand_over(&self) -> Result {
        let kind = self.kind();
        self.leave_tag(kind);
        self.acquire_owned_by(kind, thread::id(), &|| Ok(self.clear_owner_died()))
    }

    /// Whether sleepers may be moved to this mutex's word.
    pub(in crate::sync) fn accepts_requeue(&self) -> bool {
        let kind = self.kind();
        kind.protocol() == Some(Protocol::Plain) && kind.scope() == Scope::Private
    }

    pub(in crate::sync) fn queue_address(&self) -> Address {
        self.word.address()
    }

    pub(in crate::sync) fn is_held_by_caller(&self) -> bool {
        self.owner.load(Relaxed) == thread::id()
    }

    /// A hint, for the holder.
    pub(in crate::sync) fn is_first_requeue_of_hold(&self) -> bool {
        self.turns.is_first_ask(identity(self))
    }

    /// A wake takes longer than most holds. So each thread that a broadcast moved here wakes another
    /// before it takes its turn, and a batch comes back in a few rounds rather than one by one.
    #[cold]
    fn hasten_requeued(&self) {
        if Plain.is_free(self.word.load(Relaxed)) {
            Claim::wake_one(self.word.address(), Scope::Private, false);
        }
    }

    /// Makes the holder's release wake a sleeper.
    pub(in crate::sync) fn expect_sleepers(&self) {
        // Free only if another thread unlocked it on the holder's behalf.
        if self.accepts_requeue() && Plain.is_free(self.mark_if_held(Plain)) {
            Claim::wake_one(self.word.address(), Scope::Private, false);
        }
    }
}
