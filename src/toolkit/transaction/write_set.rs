//! A run's buffered writes: a stack with one entry for each word, and a chained hash table over it.
//! The newest entry heads its chain, so entries can be popped.

use super::exit::{NO_MEMORY, Step};
use super::log::Log;
use crate::sys::hash;

/// Ends a chain. No entry has this index.
const END: u32 = u32::MAX;
const FIRST_BUCKETS: usize = 256;
/// Keeps most reads from finding any chain.
const BUCKETS_PER_WRITE: usize = 4;

#[derive(Clone, Copy)]
pub struct Write {
    pub address: usize,
    pub value: u64,
    /// For `commit`: what the word's lock held before this entry took it.
    pub displaced: u64,
    bucket: u32,
    next: u32,
}

pub struct WriteSet {
    entries: Log<Write>,
    /// Empty or a power of two long. `entries` has room for a quarter as many, or for fewer.
    buckets: Log<u32>,
}

impl WriteSet {
    pub fn new() -> Self {
        Self {
            entries: Log::new(),
            buckets: Log::new(),
        }
    }

    #[inline(always)]
    pub fn len(&self) -> usize {
        self.entries.len()
    }

    #[inline(always)]
    pub fn iter(&self) -> impl Iterator<Item = Write> {
        self.entries.iter()
    }

    /// The index and the value of the word's entry.
    #[inline(always)]
    pub fn find(&self, address: usize) -> Option<(usize, u64)> {
        let mut index = self.buckets.get(self.bucket(address))? as usize;
        loop {
            let entry = self.entries.get(index)?;
            if entry.address == address {
                return Some((index, entry.value));
            }
            index = entry.next as usize;
        }
    }

    #[inline(always)]
    pub fn set_value(&self, index: usize, value: u64) {
        if let Some(entry) = self.entries.get(index) {
            self.entries.set(index, Write { value, ..entry });
        }
    }

    #[inline(always)]
    pub fn set_displaced(&self, index: usize, displaced: u64) {
        if let Some(entry) = self.entries.get(index) {
            self.entries.set(index, Write { displaced, ..entry });
        }
    }

    /// For a word that has no entry.
    #[inline(always)]
    pub fn add_if_room(&self, address: usize, value: u64) -> bool {
        let (bucket, index) = (self.bucket(address), self.len());
        let Some(next) = self.buckets.get(bucket) else {
            return false;
        };
        let is_added = self.entries.push_if_room(Write {
            address,
            value,
            displaced: 0,
            bucket: bucket as u32,
            next,
        });
        if is_added {
            self.buckets.set(bucket, index as u32);
        }
        is_added
    }

    /// Doubles the room. A failure loses no entry.
    #[cold]
    pub fn grow(&self) -> Step {
        let count = FIRST_BUCKETS.max(2 * self.len() * BUCKETS_PER_WRITE);
        if count > END as usize {
            return Err(NO_MEMORY);
        }
        self.buckets.grow_to(count)?;
        self.entries.grow_to(count / BUCKETS_PER_WRITE)?;
        self.buckets.clear();
        while self.buckets.push_if_room(END) {}
        for (index, entry) in self.iter().enumerate() {
            let bucket = self.bucket(entry.address);
            let next = self.buckets.get(bucket).unwrap_or(END);
            self.buckets.set(bucket, index as u32);
            let bucket = bucket as u32;
            (self.entries).set(
                index,
                Write {
                    bucket,
                    next,
                    ..entry
                },
            );
        }
        Ok(())
    }

    #[inline(always)]
    pub fn truncate(&self, length: usize) {
        while let Some(entry) = self.entries.pop_above(length) {
            self.buckets.set(entry.bucket as usize, entry.next);
        }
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
