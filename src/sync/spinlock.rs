//! Spinlocks, with glibc's word: 1 when free, anything lower when held.
//!
//! A release is a plain store and wakes nobody, so a waiter that has spun long enough naps.

use super::identity;
use crate::sys::atomic::Ordering::{Acquire, Relaxed, Release};
use crate::sys::atomic::{AtomicI32, const_unless_loom};
use crate::sys::hint::likely;
use crate::sys::{Errno, Result};
use crate::wait::{Awaited, Claim, Deadline, Standing, poll};
use crate::watch;
use core::sync::atomic::AtomicUsize;

const FREE: i32 = 1;
const HELD: i32 = 0;

#[repr(transparent)]
pub struct Spinlock(AtomicI32);

/// The word has no room for a claim, so a starving waiter borrows one of these, chosen by the
/// lock's address. They are written only then, and bind only this process's threads.
struct LentClaim {
    lent_to: AtomicUsize,
    claim: Claim,
}

const LENT_CLAIMS: usize = 64;

impl LentClaim {
    const_unless_loom! {
        fn new() -> Self {
            Self {
                lent_to: AtomicUsize::new(0),
                claim: Claim::new(),
            }
        }
    }

    #[inline(always)]
    fn near(lock: usize) -> &'static Self {
        #[cfg(not(loom))]
        static CLAIMS: [LentClaim; LENT_CLAIMS] = [const { LentClaim::new() }; _];
        #[cfg(loom)]
        loom::lazy_static! {
            static ref CLAIMS: [LentClaim; LENT_CLAIMS] = core::array::from_fn(|_| LentClaim::new());
        }
        &CLAIMS[lock / size_of::<Self>() % LENT_CLAIMS]
    }

    #[inline(always)]
    fn of(&self, lock: usize) -> Option<&Claim> {
        (self.lent_to.load(Relaxed) == lock).then_some(&self.claim)
    }
}

impl Spinlock {
    pub fn new() -> Self {
        Self(AtomicI32::new(FREE))
    }

    #[inline(always)]
    pub fn lock(&self) {
        if !likely(LentClaim::near(identity(self)).of(identity(self)).is_none() && self.take()) {
            self.contend();
        }
    }

    #[inline(always)]
    pub fn try_lock(&self) -> Result {
        self.take().then_some(()).ok_or(Errno::EBUSY)
    }

    #[inline(always)]
    pub fn unlock(&self) {
        self.0.store(FREE, Release);
    }

    #[inline(always)]
    fn take(&self) -> bool {
        // Acquire pairs with the store in `unlock`.
        self.0.swap(HELD, Acquire) == FREE
    }

    #[cold]
    #[inline(never)]
    fn contend(&self) {
        let lock = identity(self);
        watch::begin_wait(watch::Kind::Spinlock, lock, false);
        let lent = LentClaim::near(lock);
        let mut standing = Standing::newcomer();
        poll(lock, Awaited::Lock, &Deadline::NEVER, || {
            if self.0.load(Relaxed) == FREE {
                return !lent.of(lock).is_some_and(|claim| standing.defers_to(claim))
                    && self.take();
            }
            if standing.is_out_of_patience() {
                // Taking it from another lock's waiter is fair: that one takes it back.
                lent.lent_to.store(lock, Relaxed);
            }
            standing.lost(&lent.claim);
            false
        });
        if lent.of(lock).is_some() {
            standing.leave(&lent.claim);
            if !lent.claim.is_raised() {
                lent.lent_to.store(0, Relaxed);
            }
        }
        watch::end_wait();
    }
}
