//! Passing a held mutex of the normal type from one thread to another.

use super::Mutex;
use core::sync::atomic::Ordering::Relaxed;

impl Mutex {
    /// Records who holds the mutex now, or 0 in between, so that tools blame the right thread.
    pub fn name_holder(&self, id: u32) {
        self.owner.store(id, Relaxed);
    }
}
