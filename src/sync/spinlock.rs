//! Spinlocks, with glibc's word: positive when free.
//!
//! | word | meaning | set by |
//! |---|---|---|
//! | 1 | free | a release |
//! | 0 or a little less | held; glibc's waiters subtract 1 | whoever takes it |
//! | about `CLAIMED` | held, and a waiter is out of patience | that waiter |
//! | 2 | free, but only for waiters that are out of patience | a release that sees `CLAIMED` |
//!
//! A reservation expires by itself, since a newcomer runs out of patience too. glibc's lock call
//! takes a reserved lock by subtracting twice.
//!
//! A release is a plain store and wakes nobody, so a waiter that has spun long enough naps.

use super::identity;
use crate::sys::atomic::AtomicI32;
use crate::sys::atomic::Ordering::{Acquire, Relaxed, Release};
use crate::sys::hint::likely;
use crate::sys::{Errno, Result};
use crate::wait::{Awaited, Deadline, Standing, poll, recent_priority};
use crate::watch;

const HELD: i32 = 0;
const FREE: i32 = 1;
const RESERVED: i32 = 2;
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
        if !self.take(FREE) {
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
            self.0.store(FREE, Release);
        } else {
            self.reserve();
        }
    }

    /// Out of line, so that the usual store does not wait for the load before it.
    #[cold]
    #[inline(never)]
    fn reserve(&self) {
        self.0.store(RESERVED, Release);
    }

    #[inline(always)]
    fn take(&self, free_word: i32) -> bool {
        // Acquire pairs with the stores of a release.
        (self.0.compare_exchange(free_word, HELD, Acquire, Relaxed)).is_ok()
    }

    #[cold]
    #[inline(never)]
    fn contend(&self) {
        watch::begin_wait(watch::Kind::Spinlock, identity(self), false);
        let standing = Standing::newcomer();
        let attempt = || match self.0.load(Relaxed) {
            FREE => self.take(FREE),
            word @ RESERVED.. => {
                (standing.is_out_of_patience() || recent_priority() > 0) && self.take(word)
            }
            word => {
                if !is_claimed(word) && standing.is_out_of_patience() {
                    let _ = self.0.compare_exchange(word, CLAIMED, Relaxed, Relaxed);
                }
                false
            }
        };
        poll(identity(self), Awaited::Lock, &Deadline::NEVER, attempt);
        watch::end_wait();
    }
}
