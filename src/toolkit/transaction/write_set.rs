//! A run's buffered writes: a stack with one entry for each word.
//!
//! A filter spares most accesses any search. A small set is searched in order, and a larger one
//! through a chained hash table. The newest entry heads its chain, so entries can be popped.

use super::domain::{LOCKED, Lock};
use super::exit::{NO_MEMORY, Step};
use super::log::Log;
use crate::sys::hash;
use core::cell::Cell;

/// Ends a chain. No entry has this index.
const END: u32 = u32::MAX;
const MOST_WITHOUT_TABLE: usize = 16;

#[derive(Clone, Copy)]
pub struct Write {
    pub address: usize,
    pub value: u64,
    pub lock: &'static Lock,
    /// For `commit`: what the lock held before this entry took it.
    pub displaced: u64,
    /// The index of an older entry in the same bucket.
    pub next: u32,
}

impl Write {
    /// Once a commit has all its locks. Otherwise an earlier entry took it.
    #[inline(always)]
    pub fn took_its_lock(&self) -> bool {
        self.displaced < LOCKED
    }
}

pub struct WriteSet {
    /// Has at least the bit of each entry, and every bit while there is a table.
    filter: Cell<u64>,
    entries: Log<Write>,
    /// The table: empty, or a power of two long.
    buckets: Log<u32>,
}

#[inline(always)]
fn bit(address: usize) -> u64 {
    // Fibonacci hashing in 32 bits, which takes half the instructions.
    const FACTOR: u32 = (hash::mix(1) >> 32) as u32;
    1 << ((address as u32).wrapping_mul(FACTOR) >> (u32::BITS - u64::BITS.ilog2()))
}

impl WriteSet {
    pub fn new() -> Self {
        Self {
            filter: Cell::new(0),
            entries: Log::new(),
            buckets: Log::new(),
        }
    }

    #[inline(always)]
    pub fn len(&self) -> usize {
        self.entries.len()
    }

    /// # Safety
    /// No entry is added while the slice lives.
    #[inline(always)]
    pub unsafe fn entries(&self) -> &[Cell<Write>] {
        // SAFETY: the caller's promise.
        unsafe { self.entries.as_slice() }
    }

    pub fn iter(&self) -> impl Iterator<Item = Write> {
        self.entries.iter()
    }

    #[inline(always)]
    pub fn may_have(&self, address: usize) -> bool {
        self.filter.get() & bit(address) != 0
    }

    /// The index and the value of the word's entry.
    #[inline(never)]
    pub fn find(&self, address: usize) -> Option<(usize, u64)> {
        let head = self.buckets.get(self.bucket(address));
        let mut index = head.map_or(0, |head| head as usize);
        loop {
            let entry = self.entries.get(index)?;
            if entry.address == address {
                return Some((index, entry.value));
            }
            index = head.map_or(index + 1, |_| entry.next as usize);
        }
    }

    pub fn set_value(&self, index: usize, value: u64) {
        if let Some(entry) = self.entries.get(index) {
            self.entries.set(index, Write { value, ..entry });
        }
    }

    /// Only if the word is sure to have no entry, and there is room and no table.
    #[inline(always)]
    pub fn add_at_once(&self, address: usize, value: u64, lock: &'static Lock) -> bool {
        !self.may_have(address) && self.push_if_room(address, value, lock)
    }

    /// For a word that has no entry.
    pub fn add(&self, address: usize, value: u64, lock: &'static Lock) -> Step {
        self.entries.make_room()?;
        if self.len() >= MOST_WITHOUT_TABLE.max(self.buckets.len() / 2) {
            self.build_table()?;
        }
        self.push_if_room(address, value, lock);
        self.link(self.len() - 1);
        Ok(())
    }

    #[inline(always)]
    fn push_if_room(&self, address: usize, value: u64, lock: &'static Lock) -> bool {
        self.filter.update(|filter| filter | bit(address));
        self.entries.push_if_room(Write {
            address,
            value,
            lock,
            displaced: 0,
            next: END,
        })
    }

    /// A failure changes nothing.
    #[cold]
    fn build_table(&self) -> Step {
        let count = (8 * self.len()).next_power_of_two();
        if count > END as usize {
            return Err(NO_MEMORY);
        }
        self.buckets.grow_to(count)?;
        self.buckets.clear();
        (0..count).for_each(|_| _ = self.buckets.push_if_room(END));
        (0..self.len()).for_each(|index| _ = self.link(index));
        self.filter.set(u64::MAX);
        Ok(())
    }

    /// Does nothing without a table.
    #[inline(never)]
    fn link(&self, index: usize) -> Option<()> {
        let entry = self.entries.get(index)?;
        let bucket = self.bucket(entry.address);
        let next = self.buckets.get(bucket)?;
        self.entries.set(index, Write { next, ..entry });
        self.buckets.set(bucket, index as u32);
        Some(())
    }

    pub fn truncate(&self, length: usize) {
        if length == 0 {
            self.clear();
        }
        while let Some(entry) = self.entries.pop_above(length) {
            self.buckets.set(self.bucket(entry.address), entry.next);
        }
    }

    #[inline(always)]
    pub fn clear(&self) {
        self.filter.set(0);
        self.entries.clear();
        self.buckets.clear();
    }

    pub fn release(&self) {
        self.entries.release();
        self.buckets.release();
    }

    #[inline(always)]
    fn bucket(&self, address: usize) -> usize {
        (hash::mix(address as u64) >> 32) as usize & self.buckets.len().wrapping_sub(1)
    }
}
