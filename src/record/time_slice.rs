//! Lets an owner that locks one range again and again keep it for a time slice.
//!
//! Strict order costs a sleep and a wake for every lock. So an owner that has waited in the queue,
//! and has been coming back faster than a waiter can wake, may take the range again for the length
//! of a slice. Once it has, the next waiter is deferred: it sleeps until the slice is over, or it
//! would take the range in the first gap. Waiters keep their order among themselves.
//!
//! All of this is a guess that exclusion does not depend on, so the accesses are relaxed.

use crate::sys::clock::{MICROSECOND, rough_now, rough_since};
use core::sync::atomic::{AtomicBool, AtomicU32, AtomicU64, Ordering::Relaxed};
use rsync_posix_formats::record::Span;

/// Long enough to make the cost of handing the range on small.
const LENGTH: u64 = 600 * MICROSECOND;
/// A slice and its handover, with room for a rough clock.
pub const LONGEST: u64 = 1000 * MICROSECOND;
/// About what waking a waiter takes. An owner that stays away for longer is late.
const HANDOVER: u64 = 10 * MICROSECOND;
/// An owner that merely locks twice in a row keeps to the order.
const STREAK: u32 = 2;

#[derive(Default)]
pub struct TimeSlice {
    /// The range that the owner last waited for.
    first: AtomicU64,
    last: AtomicU64,
    /// Rough times, or 0 if no slice is running, or no unlock awaits its return.
    began_at: AtomicU64,
    unlocked_at: AtomicU64,
    /// For how long the range has lain idle while waiters were deferred, less what prompt returns
    /// have saved since. An owner in debt defers nobody.
    debt: AtomicU32,
    /// Prompt returns less late ones, up to [`STREAK`].
    streak: AtomicU32,
    has_passed: AtomicBool,
    /// The slot of the waiter that was last deferred.
    pub next_waiter: AtomicU32,
}

impl TimeSlice {
    /// The owner has waited for `span`, and got it.
    pub fn begin(&self, span: Span) {
        self.first.store(span.first, Relaxed);
        self.last.store(span.last, Relaxed);
        self.has_passed.store(false, Relaxed);
        self.began_at.store(rough_now(), Relaxed);
    }

    /// The owner has to wait. Says whether it may have left a waiter deferred.
    pub fn end(&self) -> bool {
        self.began_at.store(0, Relaxed);
        self.has_passed.swap(false, Relaxed)
    }

    /// The owner has unlocked while others were waiting.
    #[cold]
    pub fn note_unlock(&self) {
        self.unlocked_at.store(rough_now(), Relaxed);
    }

    /// The owner asks for `span`. Says whether it may pass the queue.
    #[inline]
    pub fn note_request(&self, span: Span) -> bool {
        let unlocked_at = self.unlocked_at.load(Relaxed);
        if unlocked_at == 0 {
            return false;
        }
        self.unlocked_at.store(0, Relaxed);
        let now = rough_now();
        let absence = if span == self.span() {
            now.wrapping_sub(unlocked_at).min(LONGEST)
        } else {
            LONGEST
        };
        let (streak, debt) = (self.streak.load(Relaxed), self.debt.load(Relaxed));
        if absence > HANDOVER {
            self.streak.store(streak.saturating_sub(1), Relaxed);
            if debt == 0 && self.has_passed.load(Relaxed) {
                self.debt.store(absence as u32, Relaxed);
            }
            return false;
        }
        self.streak.store(STREAK.min(streak + 1), Relaxed);
        self.debt
            .store(debt.saturating_sub(HANDOVER as u32), Relaxed);
        let began_at = self.began_at.load(Relaxed);
        let passes = streak + 1 >= STREAK && began_at != 0 && now.wrapping_sub(began_at) < LENGTH;
        if passes {
            self.has_passed.store(true, Relaxed);
        }
        passes
    }

    /// Whether the owner is expected back for something in `freed`.
    pub fn outlasts_unlock_of(&self, freed: Span) -> bool {
        self.has_passed.load(Relaxed)
            && self.debt.load(Relaxed) == 0
            && self.span().overlaps(freed)
            && rough_since(self.began_at.load(Relaxed)) < LENGTH
    }

    fn span(&self) -> Span {
        Span::new(self.first.load(Relaxed), self.last.load(Relaxed))
    }
}
