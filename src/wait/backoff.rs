//! Back-off for a lock that counts its turns.

use super::burst::Turns;
use crate::sys::clock::{MICROSECOND, rough_now, rough_since};
use crate::sys::hint::prepare_to_write;
use core::sync::atomic::{AtomicU16, Ordering::Relaxed};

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
            remembered_gap: Some(remembered_gap),
            gap,
            last_look: if gap > 0 { rough_now() } else { 0 },
            ..Self::after_burst(turns)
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
