//! Checked reads and all-or-nothing writes of a table's cells.
//!
//! A cell is copied to the journal before it changes, and a commit empties the journal. Whoever
//! finds it not empty puts the copies back. The latch orders all of this between threads. Stores
//! are `Release` only so that a process killed between two of them has made them in order.
//!
//! Unlike the toolkit's journal, this is an undo log of bounded size with checksums, so a rollback
//! need not visit millions of cells.

use crate::record::error::{Error, Result};
use crate::sys::futex::Queues;
use core::sync::atomic::AtomicU64;
use core::sync::atomic::Ordering::{Relaxed, Release};
use rsync_posix_formats::record::{
    self as format, Cell, JOURNAL, JOURNAL_LENGTH, OWNERS, Record, STATE, State, journal_word,
};

pub type Cells = [[AtomicU64; 4]; format::END as usize];

/// The file behind the cells.
pub trait Backing {
    /// Makes `count` cells from `first` on safe to touch.
    fn reserve(&self, first: u32, count: u32) -> Result;
}

pub struct Transaction<'a> {
    cells: &'a Cells,
    pub backing: &'a dyn Backing,
    journal_length: u32,
    /// Written back by `commit`.
    pub state: State,
    /// The waiters to wake when the latch is released.
    pub to_wake: Queues,
}

impl<'a> Transaction<'a> {
    /// The caller must hold the latch.
    #[inline(always)]
    pub fn open(cells: &'a Cells, backing: &'a dyn Backing) -> Result<Self> {
        let mut txn = Self {
            cells,
            backing,
            journal_length: 0,
            state: State::default(),
            to_wake: Queues(0),
        };
        if txn.length_word().load(Relaxed) != journal_word(0) {
            roll_back(cells)?;
        }
        txn.state = txn.read(STATE)?;
        Ok(txn)
    }

    /// Makes an empty table of zeroed cells.
    pub fn format(cells: &Cells, capacity: u32, next_serial: u32) {
        let state = State {
            capacity,
            next_serial,
            ..State::default()
        };
        store(&cells[STATE as usize], format::seal(STATE, state.encode()));
        cells[JOURNAL_LENGTH as usize][0].store(journal_word(0), Release);
    }

    #[inline(always)]
    pub(super) fn cell(&self, index: u32) -> Option<Cell> {
        self.cells.get(index as usize).map(load)
    }

    #[inline(always)]
    pub fn read<R: Record>(&self, index: u32) -> Result<R> {
        let cell = self.cell(index).ok_or(Error::Damaged)?;
        R::from_cell(index, cell).ok_or(Error::Damaged)
    }

    #[inline(always)]
    pub fn write(&mut self, index: u32, record: impl Record) -> Result {
        let place = self.cells.get(index as usize).ok_or(Error::Damaged)?;
        let old = load(place);
        // Otherwise the cell has never been used, and nothing refers to it before the commit.
        if format::index_of(old) == index {
            if self.journal_length == OWNERS - JOURNAL {
                return Err(Error::Full);
            }
            store(&self.cells[(JOURNAL + self.journal_length) as usize], old);
            self.set_journal_length(self.journal_length + 1);
        }
        store(place, format::seal(index, record.encode()));
        Ok(())
    }

    /// Makes the writes so far permanent. More may follow.
    #[inline(never)]
    pub fn commit(&mut self) -> Result {
        self.commit_inline()
    }

    #[inline(always)]
    pub fn commit_inline(&mut self) -> Result {
        let ([a, b, c, _], new) = (load(&self.cells[STATE as usize]), self.state.encode());
        if (a ^ new[0]) | (b ^ new[1]) | (c ^ new[2]) != 0 {
            self.write_state()?;
        }
        self.set_journal_length(0);
        Ok(())
    }

    #[inline(never)]
    fn write_state(&mut self) -> Result {
        self.write(STATE, self.state)
    }

    /// Undoes the writes since the last commit.
    #[cold]
    pub fn undo(&mut self) -> Result {
        roll_back(self.cells)?;
        self.journal_length = 0;
        self.state = self.read(STATE)?;
        Ok(())
    }

    #[inline(always)]
    fn set_journal_length(&mut self, length: u32) {
        self.journal_length = length;
        store_word(self.length_word(), journal_word(length));
    }

    #[inline(always)]
    fn length_word(&self) -> &AtomicU64 {
        &self.cells[JOURNAL_LENGTH as usize][0]
    }
}

#[cold]
fn roll_back(cells: &Cells) -> Result {
    let length_word = &cells[JOURNAL_LENGTH as usize][0];
    let word = length_word.load(Relaxed);
    let length = word as u32;
    if length > OWNERS - JOURNAL || word != journal_word(length) {
        return Err(Error::Damaged);
    }
    for entry in (JOURNAL..JOURNAL + length).rev() {
        let saved = load(&cells[entry as usize]);
        let index = format::index_of(saved);
        let is_record = index == STATE || (OWNERS..format::END).contains(&index);
        if !is_record || format::unseal(index, saved).is_none() {
            return Err(Error::Damaged);
        }
        store(&cells[index as usize], saved);
    }
    store_word(length_word, journal_word(0));
    Ok(())
}

#[inline(always)]
fn load([a, b, c, seal]: &[AtomicU64; 4]) -> Cell {
    [
        a.load(Relaxed),
        b.load(Relaxed),
        c.load(Relaxed),
        seal.load(Relaxed),
    ]
}

#[inline(always)]
fn store(place: &[AtomicU64; 4], cell: Cell) {
    for (word, value) in place.iter().zip(cell) {
        store_word(word, value);
    }
}

#[inline(always)]
fn store_word(word: &AtomicU64, value: u64) {
    #[cfg(test)]
    if STORES_LEFT.replace(STORES_LEFT.get().saturating_sub(1)) == 0 {
        return;
    }
    word.store(value, Release);
}

#[cfg(test)]
thread_local! {
    /// Once a test has used these up, no store reaches the table, as after a kill.
    pub static STORES_LEFT: core::cell::Cell<u64> = const { core::cell::Cell::new(u64::MAX) };
}
