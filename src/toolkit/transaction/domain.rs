//! What all transactions share: the clock and the table of versioned locks.
//!
//! | lock word | meaning | set by |
//! |---|---|---|
//! | an even number | free; the version of the last commit to its words | that commit |
//! | the same with `WATCHED` | and a thread may be asleep until the next | a retry |
//! | a stamp, which has `LOCKED` | a commit has it | that commit |
//!
//! A snapshot is odd, so a lock is free and old enough exactly if its word is at most the snapshot.
//!
//! A commit takes its locks and then reads the clock; a run reads the clock and then the locks. All
//! four are SeqCst. So a commit whose version is within a snapshot had all its locks before that
//! was taken, and one that takes a lock after a run has read it gets a version beyond the run's
//! snapshot.

use crate::sync::mutex::{self, Mutex};
use crate::sys::atomic::{AtomicU32, AtomicU64, Ordering::SeqCst, fence};
use core::sync::atomic::AtomicU8;

/// A word of the program's.
pub type Word = AtomicU64;

pub type Lock = AtomicU64;

pub const WATCHED: u64 = 1;
pub const LOCKED: u64 = 1 << 63;

const LOCKS: usize = if cfg!(loom) { 4 } else { 1 << 18 };

#[cfg(not(loom))]
type Reservation = AtomicU8;
#[cfg(loom)]
type Reservation = crate::sys::atomic::AtomicU16;

/// Loom knows sequential consistency only in fences.
#[inline(always)]
pub fn keep_order_in_models() {
    if cfg!(loom) {
        fence(SeqCst);
    }
}

/// Starts as zero bytes.
#[cfg_attr(loom, derive(Default))]
pub struct Table {
    locks: [Lock; LOCKS],
    reservations: [Reservation; LOCKS],
}

impl Table {
    /// Neighbours get neighbouring locks. The higher bits shift the whole, since threads' heaps and
    /// stacks lie a power of two apart.
    #[inline(always)]
    pub fn lock(&self, address: usize) -> &Lock {
        const SHIFT_PER_LAP: usize = if cfg!(loom) { 0 } else { 0x9e38 };
        let word = address / size_of::<Word>();
        &self.locks[word.wrapping_add((word / LOCKS).wrapping_mul(SHIFT_PER_LAP)) % LOCKS]
    }

    /// For `priority`.
    pub fn reservation(&self, lock: &Lock) -> &Reservation {
        &self.reservations[lock_number(lock) % LOCKS]
    }
}

/// Neighbouring locks have consecutive numbers.
#[inline(always)]
pub fn lock_number(lock: &Lock) -> usize {
    core::ptr::from_ref(lock).addr() / size_of::<Lock>()
}

/// For `priority`.
#[repr(align(128))]
pub struct Priority {
    pub mutex: Mutex,
    /// The last holder's mark, from 1 to 255. Reservations are never cleared, so an old one can
    /// look like a new one, and only makes a commit queue. The mutex guards it.
    pub last_mark: AtomicU8,
}

impl Priority {
    pub fn new() -> Self {
        Self {
            mutex: Mutex::new(mutex::Kind::NORMAL),
            last_mark: AtomicU8::new(0),
        }
    }
}

/// Every commit reads the first two fields, so they share a cache line, and nothing else does.
#[repr(C, align(128))]
pub struct Domain {
    clock: AtomicU64,
    /// For `priority`: what its holder puts in a reservation, or 0.
    pub reserving: AtomicU32,
    pub table: &'static Table,
    pub priority: Priority,
}

impl Domain {
    pub fn new(table: &'static Table) -> Self {
        Self {
            clock: AtomicU64::new(0),
            reserving: AtomicU32::new(0),
            table,
            priority: Priority::new(),
        }
    }

    /// What syncscope shows for a wait that is for no word in particular.
    pub fn address(&self) -> usize {
        core::ptr::from_ref(self).addr()
    }

    /// A snapshot.
    #[inline(always)]
    pub fn now(&self) -> u64 {
        self.clock.load(SeqCst) | 1
    }

    /// The lowest version that no snapshot includes yet.
    #[inline(always)]
    pub fn next_version(&self) -> u64 {
        self.now() + 1
    }

    /// A snapshot that includes `version`, which may have `WATCHED`.
    pub fn advance_to(&self, version: u64) -> u64 {
        let mut now = self.now();
        if now < version {
            now = self.clock.fetch_max(version, SeqCst).max(version) | 1;
        }
        keep_order_in_models();
        now
    }

    /// A snapshot that includes every commit so far. Any run that a later look at `Status::since`
    /// misses has that one, or a newer one.
    pub fn advance_past_commits(&self) -> u64 {
        let snapshot = self.advance_to(self.next_version());
        fence(SeqCst);
        snapshot
    }
}
