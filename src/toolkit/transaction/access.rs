//! Reading and writing words. Each has a form that calls nothing and may decline, and a full one.

use super::domain::LOCKED;
use super::state::Undo;
use super::{Exit, Step, Transaction, Word};
use crate::sys::atomic::AtomicU64;
use crate::sys::atomic::Ordering::{Acquire, Relaxed, SeqCst};
use crate::sys::hint::likely;

fn address(word: &Word) -> usize {
    core::ptr::from_ref(word).expose_provenance()
}

impl Transaction {
    #[inline(always)]
    pub fn read_at_once(&self, word: &Word) -> Option<u64> {
        if self.writes.len() != 0
            && let Some((_, value)) = self.writes.find(address(word))
        {
            return Some(value);
        }
        if !likely(!self.has_priority.get()) {
            return None;
        }
        let value = self.load_within_snapshot(word).ok()?;
        self.reads.push_if_room(address(word)).then_some(value)
    }

    #[inline(never)]
    pub fn read(&self, word: &Word) -> Step<u64> {
        if let Some((_, value)) = self.writes.find(address(word)) {
            return Ok(value);
        }
        if self.has_priority.get() {
            self.reserve(address(word));
        }
        let mut has_extended = false;
        loop {
            match self.load_within_snapshot(word) {
                Ok(value) => return self.reads.push(address(word)).map(|()| value),
                Err(stamp @ LOCKED..) => self.await_unlock(address(word), stamp)?,
                Err(version) => {
                    // A busy word may be newer again by the time a long read set has been checked.
                    if core::mem::replace(&mut has_extended, true) {
                        self.count_setback()?;
                    }
                    self.extend_snapshot(version)?;
                }
            }
        }
    }

    #[inline(always)]
    pub fn write_at_once(&self, word: &Word, value: u64) -> bool {
        match self.writes.find(address(word)) {
            Some((index, _)) if index < self.level.get().first_write => return false,
            Some((index, _)) => self.writes.set_value(index, value),
            None => return self.writes.add_if_room(address(word), value),
        }
        true
    }

    #[inline(never)]
    pub fn write(&self, word: &Word, value: u64) -> Step {
        let Some((index, old)) = self.writes.find(address(word)) else {
            while !self.writes.add_if_room(address(word), value) {
                self.writes.grow()?;
            }
            return Ok(());
        };
        if index < self.level.get().first_write {
            let index = index as u32;
            self.undo.push(Undo::Overwrite { index, value: old })?;
        }
        self.writes.set_value(index, value);
        Ok(())
    }

    /// The word's value, or else the lock word that is in the way.
    #[inline(always)]
    fn load_within_snapshot(&self, word: &Word) -> Result<u64, u64> {
        let lock = self.table.lock(address(word));
        // Pairs with `unlock`, so the value is no older than the version.
        let before = lock.load(SeqCst);
        // Pairs with `write_back`, so a newer value shows in the second look at the lock.
        let value = word.load(Acquire);
        let newest = before.max(lock.load(Relaxed));
        (newest <= self.snapshot.get())
            .then_some(value)
            .ok_or(newest)
    }

    /// Moves the snapshot up to `version`, if nothing that was read has changed.
    #[inline(never)]
    pub(super) fn extend_snapshot(&self, version: u64) -> Step {
        let snapshot = self.domain.advance_to(version);
        self.validate()?;
        self.snapshot.set(snapshot);
        Ok(())
    }

    /// Nobody can commit to what a run with priority has read.
    #[inline(always)]
    pub(super) fn validate(&self) -> Step {
        match self.has_priority.get() || self.are_reads_current() {
            true => Ok(()),
            false => Err(Exit::Conflict),
        }
    }

    #[inline(always)]
    pub(super) fn are_reads_current(&self) -> bool {
        let (snapshot, stamp) = (self.snapshot.get(), self.stamp.get());
        // A commit takes only locks that are within its snapshot.
        let is_current = |word| word <= snapshot || word == stamp;
        self.read_locks().all(|lock| is_current(lock.load(SeqCst)))
    }

    #[inline(always)]
    pub(super) fn read_locks(&self) -> impl Iterator<Item = &AtomicU64> {
        self.reads.iter().map(|address| self.table.lock(address))
    }
}
