//! The word that a waiter sleeps on.

use crate::sys::atomic::{AtomicU32, Ordering::Relaxed};
use crate::sys::futex::{self, EVERYONE, Scope, Word};

const SLEEPER: u32 = 1;
const RING: u32 = 2;

/// A count of rings, above a bit that is set while someone may be asleep.
///
/// Ringing and `listen` happen under one lock, which a listener takes again to learn why the bell
/// rang. That lock orders everything else, so all accesses here are relaxed.
#[derive(Default)]
#[repr(C)]
pub struct Bell(AtomicU32);

impl Bell {
    /// Returns the value that the word has while a listener sleeps and nobody has rung.
    pub fn listen(&self) -> u32 {
        self.0.load(Relaxed) | SLEEPER
    }

    pub fn has_rung(&self, silence: u32) -> bool {
        self.listen() != silence
    }

    /// Asks for a wake with the next ring, and returns the word to sleep on.
    pub fn announce_sleep(&self) -> &AtomicU32 {
        self.0.fetch_or(SLEEPER, Relaxed);
        &self.0
    }

    /// Only for a bell with one listener, or under the lock after a ring.
    pub fn end_sleep(&self) {
        self.0.fetch_and(!SLEEPER, Relaxed);
    }

    pub fn has_sleeper(&self) -> bool {
        self.0.load(Relaxed) & SLEEPER != 0
    }

    /// False if a sleep was announced, but the kernel found nobody to wake.
    pub fn ring(&self) -> bool {
        if self.0.fetch_add(RING, Relaxed) & SLEEPER == 0 {
            return true;
        }
        let woke = futex::wake(self.0.address(), EVERYONE, Scope::Shared) != 0;
        // The bit goes after the wake: a ringer that is killed must not silence later rings.
        if woke {
            self.end_sleep();
        }
        woke
    }
}
