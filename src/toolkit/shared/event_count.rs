//! The word that a waiter sleeps on.

use crate::sys::atomic::{AtomicU32, Ordering::Relaxed};
use crate::sys::futex::{self, EVERYONE, Scope, Word};

const SLEEPER: u32 = 1;
const STEP: u32 = 2;

/// A count of notifications, above a bit that is set while someone may be asleep.
///
/// `notify` and `key` happen under one lock, which a waiter takes again to learn why it was
/// notified. That lock orders everything else, so all accesses here are relaxed.
#[derive(Default)]
#[repr(C)]
pub struct EventCount(AtomicU32);

impl EventCount {
    /// Returns the value that the word has while a waiter sleeps and nobody has notified.
    pub fn key(&self) -> u32 {
        self.0.load(Relaxed) | SLEEPER
    }

    pub fn has_advanced(&self, key: u32) -> bool {
        self.key() != key
    }

    /// Asks for a wake with the next notification, and returns the word to sleep on.
    pub fn announce_sleep(&self) -> &AtomicU32 {
        self.0.fetch_or(SLEEPER, Relaxed);
        &self.0
    }

    /// Only for an event count with one waiter, or under the lock after a notification.
    pub fn end_sleep(&self) {
        self.0.fetch_and(!SLEEPER, Relaxed);
    }

    pub fn has_sleeper(&self) -> bool {
        self.0.load(Relaxed) & SLEEPER != 0
    }

    /// False if a sleep was announced, but the kernel found nobody to wake.
    pub fn notify(&self) -> bool {
        if self.0.fetch_add(STEP, Relaxed) & SLEEPER == 0 {
            return true;
        }
        let woke = futex::wake(self.0.address(), EVERYONE, Scope::Shared) != 0;
        // The bit goes after the wake: a notifier that is killed must not suppress later wakes.
        if woke {
            self.end_sleep();
        }
        woke
    }
}
