//! Taking turns in bursts.
//!
//! Threads that do less between two uses of a lock than it costs to move the lock between cores get
//! more done one at a time. So a waiter that has just had a burst lets the holder have one, of up
//! to twice the length. A waiter with work of its own has no bursts, and is not kept waiting.

use super::history::History;
use super::spin::pause_for;
use crate::sys::clock::{MICROSECOND, rough_now};
use crate::sys::tls::per_thread;
use core::cell::Cell;
use core::sync::atomic::{AtomicU16, Ordering::Relaxed};

/// A burst is a turn at least once in this many nanoseconds.
const BURST_PACE: u64 = 120;
/// A look costs the holder a cache miss, which would hide a burst in less time than this.
const SHORTEST_WATCH: u64 = MICROSECOND;
const LONGEST_BURST: u64 = 128 * MICROSECOND;

/// While a lock moves back and forth nobody has a burst, so now and then a thread that keeps this
/// slower pace offers one.
const BUSY_PACE: u64 = 500;
const WAITS_BETWEEN_OFFERS: u8 = 32;
const OFFERED_BURST: u64 = 8 * MICROSECOND;

/// How often a lock has been taken. A hint: updates may race, and any bytes are valid.
#[repr(transparent)]
pub struct Turns(AtomicU16);

per_thread! {
    /// How many turns the thread has had since it last waited for a lock.
    fn own_turns() -> Cell<u32>
}

impl Turns {
    pub const fn new() -> Self {
        Self(AtomicU16::new(0))
    }

    #[inline(always)]
    pub fn count(&self) {
        self.0.store(self.0.load(Relaxed).wrapping_add(1), Relaxed);
        own_turns().update(|turns| turns.wrapping_add(1));
    }

    /// For a lock whose waiters never watch the count, and which has another use for its place.
    pub fn restart_at(&self, count: u16) {
        self.0.store(count, Relaxed);
    }

    /// False if the calling thread has asked about the lock at `object` already in this turn.
    pub fn is_first_ask(&self, object: usize) -> bool {
        let turn = (object as u64) << u16::BITS | u64::from(self.so_far());
        cfg!(loom) || History::own().last_turn_asked.swap(turn, Relaxed) != turn
    }

    pub fn so_far(&self) -> u16 {
        self.0.load(Relaxed)
    }

    /// Stays away for as long as the holder's burst lasts and is deserved. The end of a burst goes
    /// unnoticed for no longer than it had lasted. False if none was owed.
    #[inline]
    pub(super) fn wait_out_burst(&self) -> bool {
        let history = History::own();
        let now = rough_now();
        let limit = burst_owed(history, now);
        let mut watched = 0;
        while watched < limit {
            let gap = watched.clamp(SHORTEST_WATCH, LONGEST_BURST / 4);
            watched += gap;
            if !self.show_burst_within(gap) {
                break;
            }
        }
        own_turns().set(0);
        history.run_start.store(now + watched, Relaxed);
        limit > 0
    }

    fn show_burst_within(&self, gap: u64) -> bool {
        let before = self.so_far();
        pause_for(gap);
        u64::from(self.so_far().wrapping_sub(before)) * BURST_PACE >= gap
    }
}

fn burst_owed(history: &History, now: u64) -> u64 {
    let length = now.wrapping_sub(history.run_start.load(Relaxed));
    let turns = u64::from(own_turns().get());
    if length >= SHORTEST_WATCH && turns * BURST_PACE >= length {
        return LONGEST_BURST.min(length.saturating_mul(2));
    }
    let waits = history.waits_since_offer.load(Relaxed) + u8::from(turns * BUSY_PACE >= length);
    (history.waits_since_offer).store(waits % WAITS_BETWEEN_OFFERS, Relaxed);
    if waits == WAITS_BETWEEN_OFFERS {
        OFFERED_BURST
    } else {
        0
    }
}
