//! A set's memory.

use crate::sys::{Errno, Result};
use crate::toolkit::shared::{
    Cell, Decider, ProcessSlots, Queue, Region, Shared, Table, Transaction, assert_layout, ensure,
};
use core::ops::Deref;
use core::sync::atomic::{AtomicU32, AtomicU64, Ordering::Relaxed};
use rsync_posix_formats::toolkit::queue;
use rsync_posix_formats::toolkit::semset::MAX_OPERATIONS;
use rsync_posix_formats::toolkit::semset::{self as format, MAX_VALUE};

#[derive(Default)]
#[repr(C)]
pub struct State {
    pub(super) removed: Cell,
    /// Adjustments from here on are all zero.
    pub(super) adjustment_limit: Cell,
    /// How many entries of each table have had their memory reserved.
    pub(super) adjustments_used: AtomicU32,
    pub(super) processes_used: AtomicU32,
    pub(super) lists_used: AtomicU32,
}

assert_layout!(State, queue::STATE.stride, removed at format::REMOVED,
    adjustment_limit at format::ADJUSTMENT_LIMIT);

impl State {
    #[inline]
    pub fn is_sound(&self) -> bool {
        let adjustments_used = self.adjustments_used.load(Relaxed);
        self.removed.get() <= 1
            && self.adjustment_limit.get() <= adjustments_used
            && adjustments_used as usize <= format::MAX_ADJUSTMENTS
            && self.processes_used.load(Relaxed) as usize <= queue::PROCESSES.count
            && self.lists_used.load(Relaxed) as usize <= queue::WAITERS.count
    }
}

/// An entry whose amount is zero is free.
#[derive(Default)]
#[repr(C)]
pub struct Adjustment {
    pub amount: Cell,
    pub(super) process: AtomicU64,
    pub(super) semaphore: AtomicU32,
    /// Where the process's slot was last seen.
    pub(super) slot: AtomicU32,
}

assert_layout!(Adjustment, 32, process at format::ADJUSTMENT_PROCESS,
    semaphore at format::ADJUSTMENT_SEMAPHORE);

/// Guarded by the set's lock, except for `decider`.
#[repr(C)]
pub struct QueuedList {
    pub(super) process: AtomicU64,
    pub(super) length: AtomicU32,
    pub(super) decider: Decider,
    pub(super) operations: [AtomicU64; MAX_OPERATIONS],
}

assert_layout!(QueuedList, 16 + 8 * MAX_OPERATIONS);

pub struct SemaphoreSet {
    pub(super) queue: Queue,
    pub(super) state: Shared<State>,
    pub(super) values: Table<Cell>,
    pub(super) adjustments: Table<Adjustment>,
    pub(super) processes: ProcessSlots,
    pub(super) lists: Table<QueuedList>,
    pub(super) region: Region,
}

impl SemaphoreSet {
    pub fn len(&self) -> usize {
        self.values.len()
    }

    pub fn address(&self) -> usize {
        self.region.address()
    }

    pub fn value(&self, index: usize) -> Result<&Cell> {
        self.values.get(index).ok_or(Errno::EINVAL)
    }

    #[inline]
    pub fn checked_value(&self, index: usize) -> Result<u32> {
        let value = self.value(index)?.get();
        ensure(value <= MAX_VALUE).map(|()| value)
    }
}

/// A set inside a transaction, with the undo of every ended process applied.
pub struct Locked<'a> {
    pub(super) set: &'a SemaphoreSet,
    pub(super) transaction: Transaction<'a>,
}

impl Locked<'_> {
    pub fn is_removed(&self) -> bool {
        self.state.removed.get() != 0
    }
}

impl Deref for Locked<'_> {
    type Target = SemaphoreSet;

    fn deref(&self) -> &SemaphoreSet {
        self.set
    }
}
