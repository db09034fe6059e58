//! Keeps few waiters awake on a lock that writers queue for.
//!
//! Each look takes the lock's cache line from its holders, so only waiters with a seat linger. The
//! rest cannot simply sleep on the word: it changes so often that the kernel refuses them. Once the
//! seats have been full for a while they nap instead, which costs the holders nothing. All of this
//! is a hint, so relaxed.

use super::Access;
use super::slots::{Apart, hash};
use crate::sys::clock::{MICROSECOND, rough_now};
use crate::wait::LONGEST_STAY;
use core::sync::atomic::{AtomicU64, Ordering::Relaxed};

/// For each of readers and writers.
const SEATS: usize = 2;
const ROWS: usize = 64;

/// A seat that is never given up, as in a child of `fork`, is free again after this.
const SEAT_LIFE: u64 = 2 * LONGEST_STAY;
/// A seat holds the time at which it was taken, above this many bits of its lock's address.
const TAG_BITS: u32 = 16;

/// An overload has ended if nobody was turned away for this long.
const LULL: u64 = 100 * MICROSECOND;
/// The overload may end during a nap, so a nap lasts this fraction of it.
const NAP_SHARE: u64 = 8;
/// The kernel adds about this much to a nap anyway.
const SHORTEST_NAP: u64 = 50 * MICROSECOND;
const LONGEST_NAP: u64 = 200 * MICROSECOND;

struct Row {
    readers: [AtomicU64; SEATS],
    writers: [AtomicU64; SEATS],
    overloaded_since: AtomicU64,
    last_refusal: AtomicU64,
}

static TABLE: [Apart<Row>; ROWS] = [const {
    Apart(Row {
        readers: [const { AtomicU64::new(0) }; SEATS],
        writers: [const { AtomicU64::new(0) }; SEATS],
        overloaded_since: AtomicU64::new(0),
        last_refusal: AtomicU64::new(0),
    })
}; ROWS];

pub enum Stay {
    GotLock,
    Sleep,
    /// For this many nanoseconds.
    Nap(u64),
}

#[cfg(loom)]
crate::sys::tls::per_thread! {
    /// Set to n, it makes a modelled thread's nth stay a nap that lasts until its deadline.
    pub fn stays_until_nap() -> core::cell::Cell<u8>
}

/// Runs `linger`, which says whether it got the lock, unless enough waiters are awake.
pub fn linger_if_seated(lock: usize, access: Access, linger: impl FnOnce() -> bool) -> Stay {
    let stay = || if linger() { Stay::GotLock } else { Stay::Sleep };
    #[cfg(loom)]
    if stays_until_nap().replace(stays_until_nap().get().saturating_sub(1)) == 1 {
        return Stay::Nap(u64::MAX);
    }
    if cfg!(loom) {
        return stay();
    }
    let (row, now) = (&TABLE[hash(lock, ROWS)].0, rough_now());
    let mark = now << TAG_BITS | u64::from((lock / 8) as u16);
    let is_live = |found: u64| found != 0 && found.abs_diff(mark) >> TAG_BITS < SEAT_LIFE;
    // Waiters for another lock in this row turn nobody away.
    let are_full = |seats: &[AtomicU64]| {
        let mut marks = seats.iter().map(|seat| seat.load(Relaxed));
        marks.all(|found| is_live(found) && found as u16 == mark as u16)
    };
    let seats = match access {
        Access::Write => &row.writers,
        Access::Read if are_full(&row.writers) => &row.readers,
        // They will all get in together.
        Access::Read => return stay(),
    };
    let take = |seat: &&AtomicU64| {
        let sit = |found| (!is_live(found)).then_some(mark);
        seat.fetch_update(Relaxed, Relaxed, sit).is_ok()
    };
    match seats.iter().find(take) {
        Some(seat) => {
            let outcome = stay();
            seat.store(0, Relaxed);
            outcome
        }
        None if are_full(seats) => row.turn_away(now),
        None => stay(),
    }
}

impl Row {
    fn turn_away(&self, now: u64) -> Stay {
        if now.abs_diff(self.last_refusal.swap(now, Relaxed)) > LULL {
            self.overloaded_since.store(now, Relaxed);
        }
        match now.saturating_sub(self.overloaded_since.load(Relaxed)) / NAP_SHARE {
            ..SHORTEST_NAP => Stay::Sleep,
            nap => Stay::Nap(nap.min(LONGEST_NAP)),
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
            Stay::Nap(nap) => nap / MICROSECOND,
            Stay::GotLock | Stay::Sleep => 0,
        };
        let naps: Vec<_> = (0..=25).map(|step| nap_at(1000 + 80 * step)).collect();
        assert_eq!([4, 5, 10, 25].map(|step| naps[step]), [0, 50, 100, 200]);
        assert_eq!(nap_at(3200), 0);
    }
}
