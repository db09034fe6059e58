//! Waiting on the CPU.

use super::habit::Habit;
use crate::sys::clock::{MICROSECOND, rough_now, rough_since};
use core::hint::spin_loop;
use core::sync::atomic::{AtomicU16, Ordering::Relaxed};

/// About what it costs to sleep and be woken.
const SPIN_TIME: u64 = 8 * MICROSECOND;

/// Each look at a lock takes its cache line from the holder, so the gaps between looks grow.
const FIRST_GAP: u64 = 40;
const LONGEST_GAP: u64 = 640;

/// A lock taken more often than once in this many nanoseconds is on a streak: its holder does less
/// between turns than it costs to move the lock to another core, so joining in slows everyone.
const STREAK_PACE: u64 = 100;
/// The shortest gap in which a streak shows.
const STREAK_GAP: u64 = 3 * STREAK_PACE;
/// How long a waiter lets a streak run before it takes its own turn.
const STREAK_TIME: u64 = 40 * MICROSECOND;

/// How often a lock has been taken. A hint: updates may race, and any bytes are valid.
#[derive(Default)]
#[repr(transparent)]
pub struct Turns(AtomicU16);

impl Turns {
    pub const fn new() -> Self {
        Self(AtomicU16::new(0))
    }

    #[inline(always)]
    pub fn count(&self) {
        self.0.store(self.0.load(Relaxed).wrapping_add(1), Relaxed);
    }

    /// Pauses for `gap`, and says whether the lock was on a streak meanwhile.
    fn shows_streak_within(&self, gap: u64) -> bool {
        let before = self.0.load(Relaxed);
        pause_for(gap);
        u64::from(self.0.load(Relaxed).wrapping_sub(before)) * STREAK_PACE >= gap
    }
}

fn pause_for(nanoseconds: u64) {
    let start = rough_now();
    spin_loop();
    while rough_since(start) < nanoseconds {
        spin_loop();
    }
}

pub fn for_event(ready: &mut impl FnMut() -> bool) -> bool {
    let start = rough_now();
    while !ready() {
        if rough_since(start) >= SPIN_TIME {
            return false;
        }
        spin_loop();
    }
    true
}

pub fn for_lock(habit: &Habit, turns: Option<&Turns>, ready: &mut impl FnMut() -> bool) -> bool {
    let mut unwatched = turns;
    let mut start = rough_now();
    let mut gap = if habit.met_streak.take() {
        STREAK_GAP
    } else {
        FIRST_GAP
    };
    loop {
        match unwatched {
            Some(turns) if gap >= STREAK_GAP => {
                if turns.shows_streak_within(gap) {
                    habit.met_streak.set(true);
                    sit_out_streak(turns, gap);
                    (unwatched, start, gap) = (None, rough_now(), FIRST_GAP);
                }
            }
            _ => pause_for(gap),
        }
        if ready() {
            return true;
        }
        if rough_since(start) >= SPIN_TIME {
            return false;
        }
        gap = LONGEST_GAP.min(gap * 2);
    }
}

/// A streak that ends goes unnoticed for no longer than it had lasted.
fn sit_out_streak(turns: &Turns, mut watched: u64) {
    while watched < STREAK_TIME && turns.shows_streak_within(watched) {
        watched *= 2;
    }
}
