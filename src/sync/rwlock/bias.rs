//! Readers that share no cache line, after BRAVO (Dice and Kogan, USENIX ATC 2019).
//!
//! While a private lock is biased, a reader puts its address in a slot and only reads the lock.
//! Whoever needs to know that there are no readers closes the slots and scans them. The reader
//! writes the slot and then reads the word, the scanner does the reverse, and all four accesses are
//! sequentially consistent, so one sees the other.
//!
//! - Read locks are interchangeable. An unlock gives up the one in its thread's slot, or else a
//!   counted one, or else one in any slot. A reader whose entry has gone owns whichever its taker
//!   left behind. So threads may share a slot, and unlock for each other.
//! - A scanner holds nothing, and any other can finish its work. It is not misled by a bias that is
//!   granted again behind it, because none is granted during a [`Visit`](super::slots::Visit).
//! - So a reader may subtract a count that another has just given up, and leave it negative. The
//!   count and the entries still add up, and the next writer cancels an entry against it.
//! - Waiters sleep on the word as ever, after marking a slot. A marked slot cannot be emptied: its
//!   reader first takes the mark and the sleepers' bits, and wakes them once it has left.
//! - An entry may outlive its lock, if that is initialised again while held, as in a child of
//!   `fork`. Slots count only under a bias, and a lock that has an entry is granted none.

use super::RwLock;
use super::slots::{Column, Entry, Slot};
use super::state::{
    ANYONE_ASLEEP, SLOTS_OPEN, as_write_locked, counted_readers, is_biased, uses_slots, with_bias,
    without_slots,
};
use crate::sync::identity;
use crate::sys::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};
use crate::sys::futex::Scope;
use crate::sys::hint::likely;

/// Loom knows sequential consistency only in fences.
#[inline(always)]
fn keep_order_in_models() {
    #[cfg(loom)]
    loom::sync::atomic::fence(SeqCst);
}

impl RwLock {
    #[inline(always)]
    pub(super) fn column(&self) -> Column {
        Column::of(identity(self))
    }

    /// Takes a read lock through the thread's slot. No hint can apply: none stood when the bias was
    /// granted, and a waiter revokes it.
    #[inline(always)]
    pub(super) fn announce(&self) -> bool {
        let Some(slot) = self.column().enter() else {
            return false;
        };
        keep_order_in_models();
        // Pairs with the release in `grant_bias`.
        likely(is_biased(self.state.load(SeqCst))) || self.move_to_count(slot)
    }

    /// Exchanges the entry in `slot` for a counted read lock. False if the caller is left with none.
    /// The count rises first, so a try-call that saw the entry saw a lock that stays held.
    #[cold]
    #[inline(never)]
    fn move_to_count(&self, slot: &Slot) -> bool {
        let is_counted = self.join_count().is_some();
        let entry = self.column().clear(slot);
        match entry {
            Entry::Absent if is_counted => self.release_read(),
            Entry::Awaited => self.wake_waiters(ANYONE_ASLEEP),
            Entry::Absent | Entry::Present => {}
        }
        is_counted || entry == Entry::Absent
    }

    /// The state, with no slots in use unless the lock has a reader.
    #[inline]
    pub(super) fn settled_state(&self) -> u32 {
        let state = self.state.load(Relaxed);
        match uses_slots(state) {
            true => self.settle(state),
            false => state,
        }
    }

    fn settle(&self, state: u32) -> u32 {
        match counted_readers(state) {
            ..0 => self.cancel_negative_count(),
            _ if is_biased(state) => {}
            // A waiter that looks again and again writes nothing.
            0 if self.column().is_empty() => {}
            _ => return state,
        }
        self.revoke_bias();
        self.state.load(Relaxed)
    }

    /// Takes a read lock and gives up one in a slot, for as long as the count is negative.
    #[cold]
    fn cancel_negative_count(&self) {
        let raise = |state| (counted_readers(state) < 0).then(|| state + 1);
        while self.state.fetch_update(Acquire, Relaxed, raise).is_ok() {
            self.release_read();
        }
    }

    /// Makes sure that a release will wake those who sleep on `state`. False if that is out of date.
    pub(super) fn await_slots(&self, state: u32) -> bool {
        if !uses_slots(state) {
            return true;
        }
        if is_biased(state) || counted_readers(state) < 0 {
            self.settle(state);
            return false;
        }
        let mark = |slot| self.column().mark_awaited(slot);
        counted_readers(state) > 0 || self.revoke_bias().is_some_and(mark)
    }

    /// Closes the slots, and returns one that is occupied or else takes them out of use.
    pub(super) fn revoke_bias(&self) -> Option<&'static Slot> {
        if self.scope() == Scope::Shared {
            // Damage: no entry anywhere balances its count. Like any other word with that bit, it
            // is taken for a write lock.
            let _ = self.state.fetch_update(Relaxed, Relaxed, as_write_locked);
            return None;
        }
        let visit = self.column().visit();
        // Writes even if the slots are closed, to show the visit to `grant_bias`.
        let close = |state| uses_slots(state).then_some(state & !SLOTS_OPEN);
        let before = self.state.fetch_update(SeqCst, Relaxed, close);
        let occupied = before.ok().and_then(|before| {
            keep_order_in_models();
            let scan = self.column().scan();
            self.credit.note_scan(&scan, is_biased(before));
            if scan.occupied.is_none() {
                // Passes on to the next writer what the scan acquired.
                let _ = self.state.fetch_update(Release, Relaxed, without_slots);
            }
            scan.occupied
        });
        visit.end();
        occupied
    }

    /// For a counted reader that found others inside, in `state`.
    #[inline]
    pub(super) fn note_overlap(&self, state: u32) {
        if !is_biased(state) && self.credit.note_overlap(counted_readers(state) as u32) {
            self.bias_as_reader();
        }
    }

    #[cold]
    fn bias_as_reader(&self) {
        if self.has_waiters() {
            return;
        }
        // A writer that gave up leaves the slots closed.
        let state = self.state.load(Relaxed);
        if uses_slots(state) && !is_biased(state) {
            self.revoke_bias();
        }
        self.grant_bias();
    }

    pub(super) fn has_waiters(&self) -> bool {
        self.state.load(Relaxed) & ANYONE_ASLEEP != 0
            || self.holdoff.is_set()
            || self.claim.is_raised()
            || !self.ranks.are_empty()
    }

    /// For a holder. If that is the writer, success releases the lock.
    pub(super) fn grant_bias(&self) -> bool {
        // Only damage gives a shared lock credit.
        if self.scope() == Scope::Shared {
            return false;
        }
        let visit = self.column().visit();
        // In this order. A scan that began before the slots went out of use shows as a visit, since
        // the acquire pairs with its write. A later one finds nothing to scan until this grant.
        let is_clear =
            !uses_slots(self.state.load(Acquire)) && visit.is_alone() && self.column().is_empty();
        if !is_clear {
            self.credit.note_refusal();
        }
        let is_granted = is_clear && self.state.fetch_update(Release, Relaxed, with_bias).is_ok();
        visit.end();
        is_granted
    }

    /// Also creates the table, which must be there before the threads of a model start.
    #[cfg(all(test, loom))]
    pub fn deserve_bias(&self) {
        self.credit.fill();
        self.column().own_slot();
    }

    #[cfg(all(test, loom))]
    pub fn is_biased(&self) -> bool {
        is_biased(self.state.read_by_kernel())
    }
}
