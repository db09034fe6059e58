//! What all transactions share: the clock, the table of versioned locks and the list of threads.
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
//! four are SeqCst. So a commit whose version is within a snapshot had all its locks before that was
//! taken, and one that takes a lock after a run has read it gets a version beyond the run's snapshot.

use super::priority::Priority;
use super::{Transaction, Word};
use crate::sys::atomic::{AtomicU32, AtomicU64, Ordering::*, fence};
use core::sync::atomic::{AtomicBool, AtomicPtr};

pub const WATCHED: u64 = 1;
pub const LOCKED: u64 = 1 << 63;

pub const LOCKS: usize = if cfg!(loom) { 4 } else { 1 << 18 };

#[cfg(not(loom))]
type Reservation = core::sync::atomic::AtomicU8;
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
    locks: [AtomicU64; LOCKS],
    /// For `priority`.
    pub reservations: [Reservation; LOCKS],
}

impl Table {
    /// Neighbours get neighbouring locks. The higher bits shift the whole, since threads' heaps and
    /// stacks lie a power of two apart.
    #[inline(always)]
    pub fn index(address: usize) -> usize {
        const SHIFT_PER_LAP: usize = if cfg!(loom) { 0 } else { 0x9e38 };
        let word = address / size_of::<Word>();
        word.wrapping_add((word / LOCKS).wrapping_mul(SHIFT_PER_LAP)) % LOCKS
    }

    #[inline(always)]
    pub fn lock(&self, address: usize) -> &AtomicU64 {
        &self.locks[Self::index(address)]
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
    /// The newest of a list that only grows.
    threads: AtomicPtr<Transaction>,
    /// Spares a process that has none the search. Set while the process has one thread.
    pub has_orphans: AtomicBool,
}

impl Domain {
    pub fn new(table: &'static Table) -> Self {
        Self {
            clock: AtomicU64::new(0),
            reserving: AtomicU32::new(0),
            table,
            priority: Priority::new(),
            threads: AtomicPtr::default(),
            has_orphans: AtomicBool::new(false),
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

    pub fn threads(&self) -> impl Iterator<Item = &'static Transaction> {
        // SAFETY: null, or a transaction that `enlist` published and that is never freed.
        let newest = unsafe { self.threads.load(SeqCst).as_ref() };
        core::iter::successors(newest, |thread| thread.entry.next)
    }

    /// # Safety
    /// `thread` is the caller's alone, and is never freed.
    pub unsafe fn enlist(&self, thread: *mut Transaction) -> &'static Transaction {
        // SAFETY: the caller's promise, and as in `threads`.
        unsafe {
            let link = |newest: *mut Transaction| {
                (*thread).entry.next = newest.as_ref();
                (*thread).entry.number = newest.as_ref().map_or(0, |it| it.entry.number + 1);
                Some(thread)
            };
            // SeqCst, as the thread's first store to `Status::since` is.
            _ = self.threads.fetch_update(SeqCst, Acquire, link);
            &*thread
        }
    }
}
