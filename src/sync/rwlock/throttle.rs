//! Keeps few waiters awake on a lock that writers queue for.
//!
//! Each look takes the lock's cache line from its holders, so only waiters with a permit busy-wait. The
//! rest cannot simply sleep on the word: it changes so often that the kernel refuses them. Once the
//! permits have all been taken for a while they nap instead, which costs the holders nothing. All of this
//! is a hint, so relaxed.

use super::slots::CachePadded;
use super::state::Access;
use crate::sys::clock::{MICROSECOND, rough_now};
use crate::sys::hash;
use crate::wait::LONGEST_BUSY_WAIT;
use core::sync::atomic::{AtomicU64, Ordering::Relaxed};

/// For each of readers and writers.
const PERMITS: usize = 2;
const ROWS: usize = 64;

/// A permit that is never given up, as in a child of `fork`, is free again after this.
const PERMIT_LIFE: u64 = 2 * LONGEST_BUSY_WAIT;
/// A permit holds the time at which it was taken, above this many bits of its lock's address.
const TAG_BITS: u32 = 16;

/// An overload has ended if nobody was turned away for this long.
const LULL: u64 = 100 * MICROSECOND;
/// The overload may end during a nap, so a nap lasts this fraction of it.
const NAP_SHARE: u64 = 8;
/// The kernel adds about this much to a nap anyway.
const SHORTEST_NAP: u64 = 50 * MICROSECOND;
const LONGEST_NAP: u64 = 200 * MICROSECOND;

struct Row {
    readers: [AtomicU64; PERMITS],
    writers: [AtomicU64; PERMITS],
    overloaded_since: AtomicU64,
    last_refusal: AtomicU64,
}

static TABLE: [CachePadded<Row>; ROWS] = [const {
    CachePadded(Row {
        readers: [const { AtomicU64::new(0) }; PERMITS],
        writers: [const { AtomicU64::new(0) }; PERMITS],
        overloaded_since: AtomicU64::new(0),
        last_refusal: AtomicU64::new(0),
    })
}; ROWS];

pub enum Outcome {
    GotLock,
    Sleep,
    /// For this many nanoseconds.
    Nap(u64),
}

#[cfg(loom)]
crate::sys::tls::per_thread! {
    /// Set to n, it makes a modelled thread's nth busy-wait a nap that lasts until its deadline.
    pub fn waits_until_nap() -> core::cell::Cell<u8>
}

/// Runs `busy_wait`, which says whether it got the lock, unless enough waiters are awake.
pub fn busy_wait_if_room(lock: usize, access: Access, busy_wait: impl FnOnce() -> bool) -> Outcome {
    let run = || {
        if busy_wait() {
            Outcome::GotLock
        } else {
            Outcome::Sleep
        }
    };
    #[cfg(loom)]
    if waits_until_nap().replace(waits_until_nap().get().saturating_sub(1)) == 1 {
        return Outcome::Nap(u64::MAX);
    }
    if cfg!(loom) {
        return run();
    }
    let (row, now) = (&TABLE[hash::slot(lock, ROWS)].0, rough_now());
    let mark = now << TAG_BITS | u64::from((lock / 8) as u16);
    let is_live = |found: u64| found != 0 && found.abs_diff(mark) >> TAG_BITS < PERMIT_LIFE;
    // Waiters for another lock in this row turn nobody away.
    let are_full = |permits: &[AtomicU64]| {
        let mut marks = permits.iter().map(|permit| permit.load(Relaxed));
        marks.all(|found| is_live(found) && found as u16 == mark as u16)
    };
    let permits = match access {
        Access::Write => &row.writers,
        Access::Read if are_full(&row.writers) => &row.readers,
        // They will all get in together.
        Access::Read => return run(),
    };
    let take = |permit: &&AtomicU64| {
        let occupy = |found| (!is_live(found)).then_some(mark);
        permit.fetch_update(Relaxed, Relaxed, occupy).is_ok()
    };
    match permits.iter().find(take) {
        Some(permit) => {
            let outcome = run();
            permit.store(0, Relaxed);
            outcome
        }
        None if are_full(permits) => row.turn_away(now),
        None => run(),
    }
}

impl Row {
    fn turn_away(&self, now: u64) -> Outcome {
        if now.abs_diff(self.last_refusal.swap(now, Relaxed)) > LULL {
            self.overloaded_since.store(now, Relaxed);
        }
        match now.saturating_sub(self.overloaded_since.load(Relaxed)) / NAP_SHARE {
            ..SHORTEST_NAP => Outcome::Sleep,
            nap => Outcome::Nap(nap.min(LONGEST_NAP)),
        }
    }
}

#[cfg(all(test, not(loom)))]
mod tests {
    use super::*;

    #[test]
    fn naps_start_and_grow_with_an_overload_and_end_with_a_lull() {
        let row = &TABLE[0].0;
        let nap_at = |microseconds: u64| match row.turn_away(microseconds * MICROSECOND) {
            Outcome::Nap(nap) => nap / MICROSECOND,
            Outcome::GotLock | Outcome::Sleep => 0,
        };
        let naps: Vec<_> = (0..=25).map(|step| nap_at(1000 + 80 * step)).collect();
        assert_eq!([4, 5, 10, 25].map(|step| naps[step]), [0, 50, 100, 200]);
        assert_eq!(nap_at(3200), 0);
    }
}
