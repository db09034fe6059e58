//! Spinlocks, with glibc's word: 1 when free.
//!
//! | word | meaning | set by |
//! |---|---|---|
//! | 1 | free | a release |
//! | 0 or a little less | held; glibc's waiters subtract 1 | whoever takes it |
//! | about `CLAIMED` | held, and a waiter is starving | that waiter |
//! | 2 | free, but only for waiters that are starving | a release by version 0.1 |
//!
//! From 2.37 on, glibc's try-call swaps in 0 and takes the lock only if it saw 1. That would turn any
//! other free value into a lock held by nobody. So a process that sees a claim keeps the reservation
//! in its own memory, and its newcomers leave the next turn to the claimant.
//!
//! A release is a plain store and wakes nobody, so a waiter that has spun long enough naps.

use super::identity;
use crate::sys::atomic::AtomicI32;
use crate::sys::atomic::Ordering::{Acquire, Relaxed, Release};
use crate::sys::clock::{rough_now, rough_since};
use crate::sys::hint::likely;
use crate::sys::{Errno, Result, hash};
use crate::wait::{Aging, Awaited, CLAIM_TIMEOUT, Deadline, poll, recent_priority};
use crate::watch;
use core::sync::atomic::{AtomicU64, AtomicUsize};

const HELD: i32 = 0;
const FREE: i32 = 1;
const CLAIMED: i32 = -(1 << 30);

#[repr(transparent)]
pub struct Spinlock(AtomicI32);

fn is_claimed(word: i32) -> bool {
    word <= CLAIMED
}

impl Spinlock {
    pub fn new() -> Self {
        Self(AtomicI32::new(FREE))
    }

    #[inline(always)]
    pub fn lock(&self) {
        if !likely(!self.reservation().is_for(self) && self.take(FREE)) {
            self.contend();
        }
    }

    #[inline(always)]
    pub fn try_lock(&self) -> Result {
        let take = |word| (word >= FREE).then_some(HELD);
        let taken = self.0.fetch_update(Acquire, Relaxed, take);
        taken.map(drop).or(Err(Errno::EBUSY))
    }

    #[inline(always)]
    pub fn unlock(&self) {
        // A claim made between the load and the store is lost, and made again at the next look.
        if likely(!is_claimed(self.0.load(Relaxed))) {
            self.free();
        } else {
            self.reserve_and_free();
        }
    }

    #[cold]
    #[inline(never)]
    fn reserve_and_free(&self) {
        self.reservation().make(self);
        self.free();
    }

    #[inline(always)]
    fn free(&self) {
        self.0.store(FREE, Release);
    }

    #[inline(always)]
    fn take(&self, free_word: i32) -> bool {
        // Acquire pairs with the store in `free`.
        (self.0.compare_exchange(free_word, HELD, Acquire, Relaxed)).is_ok()
    }

    #[cold]
    #[inline(never)]
    fn contend(&self) {
        watch::begin_wait!(watch::Kind::Spinlock, identity(self), false);
        let aging = Aging::start();
        let attempt = || self.take_in_turn(&aging);
        poll(identity(self), Awaited::Lock, &Deadline::NEVER, attempt);
        watch::end_wait();
    }

    #[inline]
    fn take_in_turn(&self, aging: &Aging) -> bool {
        let (word, reservation) = (self.0.load(Relaxed), self.reservation());
        if is_claimed(word) {
            // The holder's release reserves the lock only in its own process.
            reservation.renew(self);
            return false;
        }
        if word < FREE {
            // Someone has had the turn.
            reservation.end(self);
            if aging.is_starving() {
                let _ = self.0.compare_exchange(word, CLAIMED, Relaxed, Relaxed);
            }
            return false;
        }
        let is_reserved = word > FREE || reservation.is_younger_than(CLAIM_TIMEOUT, self);
        let may_take = !is_reserved || aging.is_starving() || recent_priority() > 0;
        let is_taken = may_take && self.take(word);
        if is_taken {
            reservation.end(self);
        }
        is_taken
    }

    #[inline(always)]
    fn reservation(&self) -> &'static Reservation {
        &RESERVATIONS[hash::slot(identity(self), RESERVATIONS.len())]
    }
}

/// A hint, so every access is relaxed. Made wrongly, it delays newcomers by [`CLAIM_TIMEOUT`] at most; ended
/// wrongly, or lost to a lock with the same hash, it costs the claimant one more turn.
struct Reservation {
    lock: AtomicUsize,
    made_at: AtomicU64,
}

#[cfg(not(loom))]
static RESERVATIONS: [Reservation; 64] = [const { Reservation::new() }; 64];

// Each run of a model starts afresh.
#[cfg(loom)]
loom::lazy_static! {
    static ref RESERVATIONS: [Reservation; 2] = [const { Reservation::new() }; 2];
}

impl Reservation {
    const fn new() -> Self {
        Self {
            lock: AtomicUsize::new(0),
            made_at: AtomicU64::new(0),
        }
    }

    #[inline(always)]
    fn is_for(&self, lock: &Spinlock) -> bool {
        self.lock.load(Relaxed) == identity(lock)
    }

    fn is_younger_than(&self, age: u64, lock: &Spinlock) -> bool {
        self.is_for(lock) && rough_since(self.made_at.load(Relaxed)) < age
    }

    fn make(&self, lock: &Spinlock) {
        self.made_at.store(rough_now(), Relaxed);
        self.lock.store(identity(lock), Relaxed);
    }

    /// Writes seldom, since every waiter calls this at every look.
    fn renew(&self, lock: &Spinlock) {
        if !self.is_younger_than(CLAIM_TIMEOUT / 4, lock) {
            self.make(lock);
        }
    }

    fn end(&self, lock: &Spinlock) {
        if self.is_for(lock) {
            self.lock.store(0, Relaxed);
        }
    }
}
