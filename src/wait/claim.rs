//! Bounded waiting.
//!
//! Newcomers may take a lock ahead of its waiters, because that is where throughput comes from. A
//! waiter that has lost for [`STARVATION`] raises the lock's claim, and everyone else then leaves the
//! lock alone until that waiter has had its turn. Sleepers are woken in order of arrival, so each
//! gets to claim in that order.

use super::recent_priority;
use crate::sys::atomic::{AtomicU16, Ordering::Relaxed, const_unless_loom};
use crate::sys::clock::{MICROSECOND, MILLISECOND, rough_now, rough_since};
use crate::sys::futex::{self, Address, Queues, Scope};
use crate::sys::sandbox;

const STARVATION: u64 = MILLISECOND;

/// How long a free lock is left to a claimant, who may be suspended, cancelled or gone.
pub const CLAIM_TIMEOUT: u64 = MILLISECOND;

const CLAIMANT_QUEUE: Queues = Queues(1);
const UNCLAIMED_QUEUE: Queues = Queues(2);

/// The futex queue for a thread that has no claim. Real-time threads join the claimant, where the
/// kernel puts them first.
pub fn queue_without_claim() -> Queues {
    if recent_priority() > 0 {
        CLAIMANT_QUEUE
    } else {
        UNCLAIMED_QUEUE
    }
}

/// A hint, so every access is relaxed and any bytes are valid. Raised wrongly, it delays one
/// newcomer by [`CLAIM_TIMEOUT`]; lowered wrongly, it costs the claimant one more turn.
#[repr(transparent)]
pub struct Claim(AtomicU16);

impl Claim {
    const_unless_loom! {
        pub fn new() -> Self {
            Self(AtomicU16::new(0))
        }
    }

    #[inline(always)]
    pub fn is_raised(&self) -> bool {
        self.0.load(Relaxed) != 0
    }

    fn try_raise(&self) -> bool {
        !self.is_raised() && self.0.swap(1, Relaxed) == 0
    }

    fn lower(&self) {
        self.0.store(0, Relaxed);
    }

    /// Wakes one sleeper: the claimant if possible, when the claim `was_raised` before the release.
    #[cold]
    #[inline(never)]
    pub fn wake_one(address: Address, scope: Scope, was_raised: bool) {
        let was_raised = was_raised && !sandbox::is_confined();
        if !was_raised || futex::wake_in(address, 1, scope, CLAIMANT_QUEUE) == 0 {
            futex::wake(address, 1, scope);
        }
    }
}

/// Gives sleepers a turn every [`STARVATION`], where busy waiters would otherwise get them all.
/// It holds the time of their last, in microseconds. A hint, so relaxed, and any bytes are valid.
#[derive(Default)]
#[repr(transparent)]
pub struct FairnessTimer(core::sync::atomic::AtomicU32);

impl FairnessTimer {
    /// Whether this turn goes to a sleeper.
    pub fn take_turn(&self, now: u64) -> bool {
        let now = (now / MICROSECOND) as u32;
        let is_due = u64::from(now.wrapping_sub(self.0.load(Relaxed))) * MICROSECOND >= STARVATION;
        if is_due {
            self.0.store(now, Relaxed);
        }
        is_due
    }
}

/// How long one waiter has waited, and the rights that come with that.
#[derive(Clone, Copy)]
pub struct Aging {
    waiting_since: u64,
    deferring_since: Option<u64>,
    is_claimant: bool,
    has_slept: bool,
}

impl Aging {
    pub fn start() -> Self {
        Self {
            waiting_since: rough_now(),
            deferring_since: None,
            is_claimant: false,
            has_slept: false,
        }
    }

    pub fn waited(&self) -> u64 {
        rough_since(self.waiting_since)
    }

    pub fn is_starving(&self) -> bool {
        self.waited() >= STARVATION
    }

    pub fn is_claimant(&self) -> bool {
        self.is_claimant
    }

    /// Records that the waiter found the lock taken once more.
    #[inline]
    pub fn lost(&mut self, claim: &Claim) {
        // Deferring does not age a waiter, or a newcomer would claim ahead of the sleepers.
        if let Some(start) = self.deferring_since.take() {
            self.waiting_since = self.waiting_since.wrapping_add(rough_since(start));
        }
        if self.is_starving() && claim.try_raise() {
            self.is_claimant = true;
        }
    }

    /// Whether the waiter must leave a free lock to someone else. Real-time threads never do:
    /// POSIX orders them by priority. Ends a claim that has gone unused for [`CLAIM_TIMEOUT`].
    #[inline]
    pub fn defers_to(&mut self, claim: &Claim) -> bool {
        if self.is_claimant || !claim.is_raised() || recent_priority() > 0 {
            return false;
        }
        // In a confined process a release cannot pick the claimant, so the sleepers before it go first.
        if self.has_slept && sandbox::is_confined() {
            return false;
        }
        let expired =
            rough_since(*self.deferring_since.get_or_insert_with(rough_now)) >= CLAIM_TIMEOUT;
        if expired {
            claim.lower();
        }
        !expired
    }

    /// Records that the wait is over, with or without the lock.
    pub fn leave(&self, claim: &Claim) {
        if self.is_claimant {
            claim.lower();
        }
    }

    /// Records that the waiter is about to sleep, and returns the futex queue for that.
    pub fn queue(&mut self) -> Queues {
        self.has_slept = true;
        if self.is_claimant {
            CLAIMANT_QUEUE
        } else {
            queue_without_claim()
        }
    }
}
