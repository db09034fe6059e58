//! Changes that a killed process either made in full or did not make.
//!
//! Unlike a record table's undo log, each cell keeps its own earlier value, so a transaction may be
//! of any size. These are the processor's atomics even in a model: the lock guards them, and their
//! release stores only keep the compiler from reordering what a kill can interrupt.

use super::checks::assert_layout;
use super::lock::Lock;
use crate::sys::Result;
use crate::wait::Deadline;
use core::sync::atomic::Ordering::{Relaxed, Release};
use core::sync::atomic::{AtomicU32, AtomicU64};

#[derive(Default)]
#[repr(C)]
pub struct Cell {
    value: AtomicU32,
    /// The value before the transaction numbered `changed_in`.
    before: AtomicU32,
    changed_in: AtomicU64,
}
assert_layout!(Cell, 16, before at 4, changed_in at 8);

impl Cell {
    /// Only meaningful inside a transaction.
    pub fn get(&self) -> u32 {
        self.value.load(Relaxed)
    }

    /// A hint that changes with each transaction that sets the cell, even to the same value.
    pub fn version(&self) -> u16 {
        self.changed_in.load(Relaxed) as u16
    }
}

#[derive(Default)]
#[repr(C)]
pub struct Journal {
    lock: Lock,
    /// The number of the transaction that has not been committed.
    open: AtomicU64,
}
assert_layout!(Journal, 48, open at 40);

impl Journal {
    pub fn initialise(&self) {
        self.lock.initialise();
        self.open.store(1, Relaxed);
    }

    pub fn is_sound(&self) -> bool {
        self.lock.is_sound() && self.open.load(Relaxed) != 0
    }

    /// If the last transaction was cut short, `cells` is asked to show every cell to its argument.
    #[inline]
    pub fn begin(
        &self,
        deadline: Option<&Deadline>,
        cells: impl FnOnce(&dyn Fn(&Cell)),
    ) -> Result<Transaction<'_>> {
        let holder_died = self.lock.acquire(deadline)?;
        let transaction = Transaction {
            journal: self,
            number: self.open.load(Relaxed),
        };
        if holder_died {
            // The number stays in use, so dying in here or later rolls back to the same values.
            cells(&|cell| {
                if transaction.has_changed(cell) {
                    cell.value.store(cell.before.load(Relaxed), Release);
                }
            });
        }
        Ok(transaction)
    }
}

/// Holds the lock. Dropping it commits.
pub struct Transaction<'a> {
    journal: &'a Journal,
    number: u64,
}

impl Transaction<'_> {
    /// So far ahead that a rollback, which takes the next number, is never mistaken for a
    /// checkpoint.
    const CHECKPOINT_STEP: u64 = 1 << 20;

    pub fn number(&self) -> u64 {
        self.number
    }

    pub fn number_after_checkpoint(&self) -> u64 {
        self.number.wrapping_add(Self::CHECKPOINT_STEP)
    }

    /// Commits the changes so far, and keeps the lock.
    pub fn checkpoint(&mut self) {
        self.number = self.number_after_checkpoint();
        self.journal.open.store(self.number, Release);
    }

    #[inline]
    pub fn set(&self, cell: &Cell, value: u32) {
        if !self.has_changed(cell) {
            cell.before.store(cell.get(), Release);
            cell.changed_in.store(self.number, Release);
        }
        cell.value.store(value, Release);
    }

    #[inline]
    pub fn has_changed(&self, cell: &Cell) -> bool {
        cell.changed_in.load(Relaxed) == self.number
    }
}

impl Drop for Transaction<'_> {
    #[inline]
    fn drop(&mut self) {
        let next = self.number.wrapping_add(1);
        self.journal.open.store(next, Release);
        self.journal.lock.release();
    }
}
