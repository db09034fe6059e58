//! Taking turns in streaks.
//!
//! Threads that do less between two uses of a lock than it costs to move the lock between cores get
//! more done one at a time. So a waiter that has just had a streak lets the holder have one, of up
//! to twice the length. A waiter with work of its own has no streaks, and is not kept waiting.

use super::spin::pause_for;
use crate::sys::clock::{MICROSECOND, rough_now};
use crate::sys::tls::per_thread;
use core::cell::Cell;
use core::sync::atomic::{AtomicU16, Ordering::Relaxed};

/// A streak is a turn at least once in this many nanoseconds.
const STREAK_PACE: u64 = 120;
/// A look costs the holder a cache miss, which would hide a streak in less time than this.
const SHORTEST_WATCH: u64 = MICROSECOND;
const LONGEST_STREAK: u64 = 128 * MICROSECOND;

/// While a lock moves back and forth nobody has a streak, so now and then a thread that keeps this
/// slower pace offers one.
const BUSY_PACE: u64 = 500;
const WAITS_BETWEEN_OFFERS: u8 = 32;
const OFFERED_STREAK: u64 = 8 * MICROSECOND;

/// How often a lock has been taken. A hint: updates may race, and any bytes are valid.
#[repr(transparent)]
pub struct Turns(AtomicU16);

/// What the thread has done since it last waited for a lock.
struct Run {
    turns: Cell<u32>,
    waits_since_offer: Cell<u8>,
    start: Cell<u64>,
}

per_thread!(fn own_run() -> Run);

impl Turns {
    pub const fn new() -> Self {
        Self(AtomicU16::new(0))
    }

    #[inline(always)]
    pub fn count(&self) {
        self.0.store(self.0.load(Relaxed).wrapping_add(1), Relaxed);
        own_run().turns.update(|turns| turns.wrapping_add(1));
    }

    /// Stays away for as long as the holder's streak lasts and is deserved. The end of a streak goes
    /// unnoticed for no longer than it had lasted.
    #[inline]
    pub(super) fn sit_out_streak(&self) {
        let run = own_run();
        let now = rough_now();
        let limit = run.streak_owed(now);
        let mut watched = 0;
        while watched < limit {
            let gap = watched.clamp(SHORTEST_WATCH, LONGEST_STREAK / 4);
            watched += gap;
            if !self.show_streak_within(gap) {
                break;
            }
        }
        run.turns.set(0);
        run.start.set(now + watched);
    }

    fn show_streak_within(&self, gap: u64) -> bool {
        let before = self.0.load(Relaxed);
        pause_for(gap);
        u64::from(self.0.load(Relaxed).wrapping_sub(before)) * STREAK_PACE >= gap
    }
}

impl Run {
    fn streak_owed(&self, now: u64) -> u64 {
        let (length, turns) = (
            now.wrapping_sub(self.start.get()),
            u64::from(self.turns.get()),
        );
        if length >= SHORTEST_WATCH && turns * STREAK_PACE >= length {
            return LONGEST_STREAK.min(length.saturating_mul(2));
        }
        let waits = self.waits_since_offer.get() + u8::from(turns * BUSY_PACE >= length);
        self.waits_since_offer.set(waits % WAITS_BETWEEN_OFFERS);
        if waits == WAITS_BETWEEN_OFFERS {
            OFFERED_STREAK
        } else {
            0
        }
    }
}
