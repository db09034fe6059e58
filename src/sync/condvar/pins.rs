//! Where a private variable's pinned sleepers may have been moved, so that `destroy` can reach them.

use super::Condvar;
use crate::sys::atomic::Ordering::{Acquire, Relaxed, Release};
use crate::sys::futex::{self, Address, EVERYONE, Scope};

/// In the low half of the queue's address: a sleeper has been moved there.
const HAS_MOVED: u32 = 1;

impl Condvar {
    /// The one mutex word to which sleepers with pins may be moved. Relaxed: it changes only under
    /// the list's lock, and while there are no pins.
    pub(super) fn pinned_queue(&self) -> Address {
        let (low, high) = (&self.pinned_queue_low, &self.pinned_queue_high);
        Address((high.load(Relaxed) as usize) << 32 | (low.load(Relaxed) & !HAS_MOVED) as usize)
    }

    pub(super) fn set_pinned_queue(&self, Address(queue): Address) {
        self.pinned_queue_high.store((queue >> 32) as u32, Relaxed);
        self.pinned_queue_low.store(queue as u32, Relaxed);
    }

    pub(super) fn note_moved_sleeper(&self) {
        self.pinned_queue_low.fetch_or(HAS_MOVED, Release);
    }

    /// Whoever holds their mutex may be waiting for the caller, or be the caller.
    pub(super) fn wake_moved_sleepers(&self) {
        // Acquire pairs with the release above.
        if self.pinned_queue_low.fetch_and(!HAS_MOVED, Acquire) & HAS_MOVED != 0 {
            futex::wake(self.pinned_queue(), EVERYONE, Scope::Private);
        }
    }
}
