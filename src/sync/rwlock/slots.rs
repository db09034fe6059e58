//! The table in which readers of biased locks announce themselves.
//!
//! A thread has a row, which is on cache lines of its own, and a lock has a column. A slot is empty
//! or holds a lock's address. Every change to one is an exchange that acquires and releases, so
//! whoever sees a slot empty comes after all the readers that have left it.

use crate::sys::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release, SeqCst};
use crate::sys::atomic::{AtomicU32, AtomicU64, const_unless_loom};
use crate::sys::{hash, thread};
use core::sync::atomic::AtomicU32 as Hint;

/// In a model the first and third threads share a slot.
const ROWS: usize = if cfg!(loom) { 2 } else { thread::INDICES };
const COLUMNS: usize = if cfg!(loom) { 1 } else { 16 };
const VISITOR_COUNTS: usize = if cfg!(loom) { 1 } else { 64 };

/// Added to an address: a waiter may be asleep until the slot is emptied.
const AWAITED: u64 = 1 << 63;

pub struct Slot {
    lock: AtomicU64,
    /// Announcements since the last scan. Updates may race.
    uses: Hint,
}

/// Processors fetch cache lines in pairs.
#[repr(align(128))]
pub struct CachePadded<T>(pub T);

struct Table {
    rows: [CachePadded<[Slot; COLUMNS]>; ROWS],
    /// The rows from here on have never been used.
    rows_used: CachePadded<AtomicU32>,
    visitors: [CachePadded<AtomicU32>; VISITOR_COUNTS],
}

#[cfg(not(loom))]
static TABLE: Table = Table {
    rows: [const { CachePadded([const { Slot::new() }; COLUMNS]) }; ROWS],
    rows_used: CachePadded(AtomicU32::new(0)),
    visitors: [const { CachePadded(AtomicU32::new(0)) }; VISITOR_COUNTS],
};

#[cfg(loom)]
loom::lazy_static! {
    static ref TABLE: Table = Table {
        rows: core::array::from_fn(|_| CachePadded(core::array::from_fn(|_| Slot::new()))),
        rows_used: CachePadded(AtomicU32::new(0)),
        visitors: core::array::from_fn(|_| CachePadded(AtomicU32::new(0))),
    };
}

/// What stood in a slot.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Entry {
    Absent,
    Present,
    Awaited,
}

impl Slot {
    const_unless_loom! {
        fn new() -> Self {
            Self {
                lock: AtomicU64::new(0),
                uses: Hint::new(0),
            }
        }
    }
}

/// One lock's view of the table.
#[derive(Clone, Copy)]
pub struct Column(u64);

/// What a scan saw.
#[derive(Default)]
pub struct Scan {
    /// The first slot that holds the lock. The scan ended there.
    pub occupied: Option<&'static Slot>,
    pub rows: u32,
    /// The slots that were used since the last scan, and how often in all.
    pub active: u32,
    pub uses: u32,
}

impl Column {
    #[inline(always)]
    pub fn of(lock: usize) -> Self {
        Self(lock as u64)
    }

    #[inline(always)]
    fn slot(self, row: usize) -> &'static Slot {
        &TABLE.rows[row].0[hash::slot(self.0 as usize, COLUMNS)]
    }

    #[inline(always)]
    pub fn own_slot(self) -> &'static Slot {
        self.slot(thread::index() % ROWS)
    }

    #[inline]
    fn slots(self) -> impl Iterator<Item = &'static Slot> {
        let rows = TABLE.rows_used.0.load(SeqCst) as usize;
        (0..rows.min(ROWS)).map(move |row| self.slot(row))
    }

    /// Puts the lock in the thread's slot, if that is empty.
    #[inline(always)]
    pub fn enter(self) -> Option<&'static Slot> {
        let row = thread::index() % ROWS;
        if TABLE.rows_used.0.load(SeqCst) <= row as u32 {
            TABLE.rows_used.0.fetch_max(row as u32 + 1, SeqCst);
        }
        let slot = self.slot(row);
        slot.lock
            .compare_exchange(0, self.0, SeqCst, Relaxed)
            .ok()?;
        slot.uses
            .store(slot.uses.load(Relaxed).wrapping_add(1), Relaxed);
        Some(slot)
    }

    /// Empties `slot` if it holds the lock and is not awaited.
    #[inline(always)]
    pub fn leave(self, slot: &Slot) -> Entry {
        match slot.lock.compare_exchange(self.0, 0, AcqRel, Acquire) {
            Ok(_) => Entry::Present,
            Err(found) if found == self.0 | AWAITED => Entry::Awaited,
            Err(_) => Entry::Absent,
        }
    }

    /// Empties `slot` if it holds the lock.
    pub fn clear(self, slot: &Slot) -> Entry {
        let clear = |found| self.is_in(found).then_some(0);
        match slot.lock.fetch_update(AcqRel, Acquire, clear) {
            Ok(found) if found & AWAITED != 0 => Entry::Awaited,
            Ok(_) => Entry::Present,
            Err(_) => Entry::Absent,
        }
    }

    /// The caller then owes the sleepers a wake.
    pub fn unmark(self, slot: &Slot) {
        let _ = (slot.lock).compare_exchange(self.0 | AWAITED, self.0, AcqRel, Relaxed);
    }

    /// False if `slot` no longer holds the lock.
    pub fn mark_awaited(self, slot: &Slot) -> bool {
        let mark = |found| self.is_in(found).then_some(found | AWAITED);
        slot.lock.fetch_update(AcqRel, Relaxed, mark).is_ok()
    }

    #[inline]
    fn is_in(self, content: u64) -> bool {
        content & !AWAITED == self.0
    }

    #[inline]
    pub fn is_in_slot(self, slot: &Slot) -> bool {
        self.is_in(slot.lock.load(SeqCst))
    }

    pub fn is_empty(self) -> bool {
        !self.slots().any(|slot| self.is_in_slot(slot))
    }

    pub fn scan(self) -> Scan {
        let mut scan = Scan::default();
        for slot in self.slots() {
            if self.is_in_slot(slot) {
                scan.occupied = Some(slot);
                break;
            }
            scan.rows += 1;
            let uses = slot.uses.load(Relaxed);
            if uses != 0 {
                slot.uses.store(0, Relaxed);
                scan.active += 1;
                scan.uses = scan.uses.saturating_add(uses);
            }
        }
        scan
    }

    #[inline]
    pub fn visit(self) -> Visit {
        let visitors = &TABLE.visitors[hash::slot(self.0 as usize, VISITOR_COUNTS)].0;
        // Acquire pairs with the end of earlier visits.
        let is_first = visitors.fetch_add(1, Acquire) == 0;
        Visit { visitors, is_first }
    }
}

/// A thread's presence while it grants or revokes a bias. Nobody waits for a visit to end: one that
/// is suspended, or left behind by `fork`, only keeps some locks from being biased.
pub struct Visit {
    visitors: &'static AtomicU32,
    is_first: bool,
}

impl Visit {
    /// Whether no other visit was under way when this one began, and none is now.
    #[inline]
    pub fn is_alone(&self) -> bool {
        self.is_first && self.visitors.load(Acquire) == 1
    }

    #[inline]
    pub fn end(self) {
        self.visitors.fetch_sub(1, Release);
    }
}
