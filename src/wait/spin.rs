//! Waiting on the CPU.

use super::Turns;
use crate::sys::clock::{MICROSECOND, rough_now, rough_since};
use crate::sys::hint::prepare_to_write;
use core::hint::spin_loop;
use core::sync::atomic::{AtomicU16, Ordering::Relaxed};

/// Each look at a lock takes its cache line from the holder, so the pauses between looks double.
const FEWEST_PAUSES: u32 = 2;
const MOST_PAUSES: u32 = 8;

pub fn pause_for(nanoseconds: u64) {
    let start = rough_now();
    spin_loop();
    while rough_since(start) < nanoseconds {
        spin_loop();
    }
}

/// How long it took until `ready`, or None if `time` was not enough.
pub fn steadily(time: u64, ready: &mut (impl ?Sized + FnMut() -> bool)) -> Option<u64> {
    let start = rough_now();
    let mut waited = 0;
    while !ready() {
        waited = rough_since(start);
        if waited >= time {
            return None;
        }
        spin_loop();
    }
    Some(waited)
}

/// Like [`steadily`], with back-off.
#[inline(always)]
pub fn for_lock(object: usize, time: u64, ready: &mut impl FnMut() -> bool) -> Option<u64> {
    let pause = |count| (0..count).for_each(|_| spin_loop());
    // Most locks are free by the first look, so that one fetches the line ready for writing.
    let mut pauses = FEWEST_PAUSES;
    pause(pauses);
    prepare_to_write(object as *const u8);
    if ready() {
        return Some(0);
    }
    let start = rough_now();
    let mut waited = 0;
    while waited < time {
        pauses = MOST_PAUSES.min(pauses * 2);
        pause(pauses);
        if ready() {
            return Some(waited);
        }
        waited = rough_since(start);
    }
    None
}

/// Makes looks at a lock rarer each time another thread has had a turn since the last. The more
/// waiters there are the more often that happens, so their looks together stay about as frequent.
pub struct Backoff<'a> {
    turns: &'a Turns,
    remembered_gap: Option<&'a AtomicU16>,
    seen: Option<u16>,
    gap: u64,
    last_look: u64,
}

impl<'a> Backoff<'a> {
    const SHORTEST_GAP: u64 = MICROSECOND / 4;
    const LONGEST_GAP: u64 = 8 * MICROSECOND;

    /// For a thread whose turn it is, however many the holder has.
    #[inline(always)]
    pub fn after_burst(turns: &'a Turns) -> Self {
        Self {
            turns,
            remembered_gap: None,
            seen: None,
            gap: 0,
            last_look: 0,
        }
    }

    /// Starts at half of the gap with which the thread's last wait ended.
    #[inline(always)]
    pub fn resume(turns: &'a Turns, remembered_gap: &'a AtomicU16) -> Self {
        let gap = u64::from(remembered_gap.load(Relaxed)) / 2;
        let gap = if gap < Self::SHORTEST_GAP { 0 } else { gap };
        remembered_gap.store(gap as u16, Relaxed);
        Self {
            turns,
            remembered_gap: Some(remembered_gap),
            seen: None,
            gap,
            last_look: if gap > 0 { rough_now() } else { 0 },
        }
    }

    pub fn is_waiting(&self) -> bool {
        self.gap > 0
    }

    /// Calls `ready`, if it is time to.
    #[inline(always)]
    pub fn look(&mut self, ready: &mut impl FnMut() -> bool) -> bool {
        if self.gap > 0 {
            if rough_since(self.last_look) < self.gap {
                return false;
            }
            // The lock is often free, and taking it would fetch the line a second time.
            prepare_to_write(self.turns);
        }
        let turns = self.turns.so_far();
        if ready() {
            return true;
        }
        if self.seen.replace(turns).is_some_and(|seen| seen != turns) {
            self.gap = match self.remembered_gap {
                None => Self::SHORTEST_GAP,
                Some(remembered) => {
                    let gap = (4 * self.gap).clamp(2 * Self::SHORTEST_GAP, Self::LONGEST_GAP);
                    remembered.store(gap as u16, Relaxed);
                    gap
                }
            };
        }
        self.last_look = rough_now();
        false
    }
}
