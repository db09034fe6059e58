//! Reading and writing words. Each has a form that calls nothing and may decline, and a full one.

use super::domain::{LOCKED, Lock};
use super::state::Undo;
use super::{Exit, Step, Transaction, Word};
use crate::sys::atomic::Ordering::{Acquire, Relaxed, SeqCst};
use core::mem::replace;

fn address(word: &Word) -> usize {
    core::ptr::from_ref(word).expose_provenance()
}

impl Transaction {
    #[inline(always)]
    pub fn read_at_once(&self, word: &Word) -> Option<u64> {
        if self.writes.may_have(address(word)) || self.has_priority.get() {
            return None;
        }
        let lock = self.table.lock(address(word));
        let value = self.load_within_snapshot(word, lock).ok()?;
        self.last_read.set(address(word));
        self.reads.push_if_room(lock).then_some(value)
    }

    #[inline(always)]
    pub fn read(&self, word: &Word) -> Step<u64> {
        if let Some((_, value)) = self.writes.find(address(word)) {
            return Ok(value);
        }
        let lock = self.table.lock(address(word));
        self.last_read.set(address(word));
        if self.has_priority.get() {
            self.reserve(lock);
        }
        let mut has_extended = false;
        loop {
            match self.load_within_snapshot(word, lock) {
                Ok(value) => return self.reads.push(lock).map(|()| value),
                Err(stamp @ LOCKED..) => self.await_unlock(address(word), stamp)?,
                Err(version) => self.extend_snapshot(version, replace(&mut has_extended, true))?,
            }
        }
    }

    #[inline(always)]
    pub fn write_at_once(&self, word: &Word, value: u64) -> bool {
        (self.writes).add_at_once(address(word), value, self.table.lock(address(word)))
    }

    #[inline(always)]
    pub fn write(&self, word: &Word, value: u64) -> Step {
        let Some((index, old)) = self.writes.find(address(word)) else {
            return (self.writes).add(address(word), value, self.table.lock(address(word)));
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
    fn load_within_snapshot(&self, word: &Word, lock: &Lock) -> Result<u64, u64> {
        // Pairs with the unlocking in `commit_writes`, so the value is no older than the version.
        let before = lock.load(SeqCst);
        // Pairs with `write_back`, so a newer value shows in the second look at the lock.
        let value = word.load(Acquire);
        match before.max(lock.load(Relaxed)) {
            newest if newest > self.snapshot.get() => Err(newest),
            _ => Ok(value),
        }
    }

    /// Moves the snapshot up to `version`, if nothing that was read has changed. A busy word may be
    /// newer again by the time a long read set has been checked, so a repeat for it is a setback.
    #[inline(never)]
    pub(super) fn extend_snapshot(&self, version: u64, is_repeat: bool) -> Step {
        if is_repeat {
            self.count_setback()?;
        }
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
        // SAFETY: nothing is read meanwhile.
        let locks = unsafe { self.reads.as_slice() };
        locks.iter().all(|lock| is_current(lock.get().load(SeqCst)))
    }
}
