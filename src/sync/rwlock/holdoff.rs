//! A waiting writer's request that new readers hold back until the present ones have left.
//!
//! A reader may already hold the lock, or be awaited by one that does, so a hold-off always ends by
//! itself and is followed by an equally long gap. Hold-offs lengthen as the writer waits, until one
//! outlasts the readers.

use crate::sys::atomic::{AtomicU64, Ordering::Relaxed};
use crate::sys::clock::{MICROSECOND, MILLISECOND, rough_now};

/// For readers that are about to leave anyway. A writer asks for this once, while it still spins.
const BRIEF: u64 = 3 * MICROSECOND;
const SHORTEST: u64 = MILLISECOND;
const LONGEST: u64 = 1000 * MILLISECOND;
/// Up to here a hold-off is as long as its writer has waited; beyond, it grows by `SLOW_GROWTH`.
const KNEE: u64 = 32 * MILLISECOND;
const SLOW_GROWTH: u64 = 32;

/// The low bits of a hold-off are its length, in these units, and the rest is its start.
/// All of them set mean [`BRIEF`].
const LENGTH_UNIT: u64 = MILLISECOND;
const LENGTH_BITS: u64 = 1023;

/// A hint, so relaxed. Set wrongly it delays readers by at most `LONGEST`; cleared wrongly it
/// costs a writer one more round.
#[derive(Default)]
#[repr(transparent)]
pub struct Holdoff(AtomicU64);

/// One hold-off, as seen at one moment.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Period(u64);

impl Period {
    fn length(self) -> u64 {
        match self.is_brief() {
            true => BRIEF,
            false => (self.0 & LENGTH_BITS) * LENGTH_UNIT,
        }
    }

    /// The time left until `lengths` times its length has passed, if there is any.
    fn left_of(self, lengths: u64) -> Option<u64> {
        let age = rough_now().wrapping_sub(self.0 & !LENGTH_BITS);
        (self.length() * lengths)
            .checked_sub(age)
            .filter(|&left| left > 0)
    }

    pub fn is_brief(self) -> bool {
        self.0 & LENGTH_BITS == LENGTH_BITS
    }

    pub fn time_left(self) -> Option<u64> {
        self.left_of(1)
    }
}

impl Holdoff {
    #[inline(always)]
    pub fn is_set(&self) -> bool {
        self.0.load(Relaxed) != 0
    }

    /// The latest hold-off. Clears one whose gap is over, in case its writer has gone.
    pub fn current(&self) -> Period {
        let period = Period(self.0.load(Relaxed));
        if period.0 != 0 && period.left_of(2).is_none() {
            let _ = self.0.compare_exchange(period.0, 0, Relaxed, Relaxed);
        }
        period
    }

    pub fn start_brief(&self) {
        if !self.is_set() {
            let _ = self
                .0
                .compare_exchange(0, rough_now() | LENGTH_BITS, Relaxed, Relaxed);
        }
    }

    /// Starts a hold-off if one is due, and returns how long until the next is.
    pub fn renew(&self, waited: u64) -> u64 {
        let latest = Period(self.0.load(Relaxed));
        if let Some(left) = latest.left_of(2).filter(|_| !latest.is_brief()) {
            return left;
        }
        let length = waited.min(KNEE + waited / SLOW_GROWTH);
        let length = length.clamp(SHORTEST, LONGEST) / LENGTH_UNIT;
        self.0.store(rough_now() & !LENGTH_BITS | length, Relaxed);
        2 * length * LENGTH_UNIT
    }

    pub fn clear(&self) {
        if self.is_set() {
            self.0.store(0, Relaxed);
        }
    }
}
