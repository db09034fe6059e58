//! Making a run's writes take effect.

use super::domain::{LOCKED, WATCHED, keep_order_in_models};
use super::write_set::Write;
use super::{Exit, Step, Transaction, Word, retry};
use crate::sys::atomic::Ordering::{Relaxed, Release, SeqCst};
use crate::sys::hint::rarely;
use core::cell::Cell;
use core::mem::replace;
use core::sync::atomic::compiler_fence;

/// How far a commit has come. Only the child of a `fork` asks, which sees its parent's threads as a
/// signal handler would.
#[derive(Clone, Copy)]
pub enum Phase {
    Outside = 0,
    Locking,
    /// The commit is certain.
    Writing,
}

/// Why a commit cannot go on.
enum Obstacle {
    Held { address: usize, stamp: u64 },
    Conflict,
}

impl Transaction {
    /// Ends the run, unless it fails.
    #[inline]
    pub(super) fn commit(&self) -> Step {
        if self.writes.len() != 0 {
            self.commit_writes()?;
        }
        self.leave_run();
        self.undo.clear();
        self.retired.commit(self.domain);
        Ok(())
    }

    #[inline(never)]
    fn commit_writes(&self) -> Step {
        if self.has_priority.get() {
            self.reserve_writes();
        }
        // SAFETY: the function has returned.
        let writes = unsafe { self.writes.entries() };
        let version = loop {
            match self.prepare(writes) {
                Ok(version) => break version,
                Err(obstacle) => self.back_out(obstacle)?,
            }
        };
        self.enter(Phase::Writing);
        writes.iter().map(Cell::get).for_each(write_back);
        let mut watched = 0;
        for write in writes.iter().map(Cell::get) {
            if write.displaced < LOCKED {
                // Release pairs with the first load in `load_within_snapshot`, and with `lock`.
                write.lock.store(version, Release);
                if write.displaced & WATCHED != 0 {
                    watched |= retry::filter(write.lock);
                }
            }
        }
        self.enter(Phase::Outside);
        self.writes.clear();
        if watched != 0 {
            self.threads.wake_watchers(watched);
        }
        Ok(())
    }

    /// Takes the locks, checks the run, and gives its version.
    #[inline(always)]
    fn prepare(&self, writes: &[Cell<Write>]) -> Result<u64, Obstacle> {
        // The count tells this commit from the thread's next, which a waiter might otherwise wait
        // out.
        let count = (self.stamp.get() as u32).wrapping_add(1);
        let stamp = LOCKED | u64::from(self.entry.number) << 32 | u64::from(count);
        self.stamp.set(stamp);
        self.enter(Phase::Locking);
        for write in writes {
            let displaced = self.lock(write, stamp)?;
            write.update(|write| Write { displaced, ..write });
        }
        keep_order_in_models();
        // Before the check, so that whoever overwrites what this run read has no older version.
        let version = self.domain.next_version();
        match !self.must_defer() && self.validate().is_ok() {
            true => Ok(version),
            false => Err(Obstacle::Conflict),
        }
    }

    /// Gives what the lock held: `stamp` itself if an earlier word shares it.
    #[inline(always)]
    fn lock(&self, write: &Cell<Write>, stamp: u64) -> Result<u64, Obstacle> {
        let lock = write.get().lock;
        let (mut word, mut has_extended) = (lock.load(Relaxed), false);
        loop {
            if word > self.snapshot.get() {
                rarely();
                let address = write.get().address;
                match word {
                    _ if word == stamp => return Ok(word),
                    stamp @ LOCKED.. => return Err(Obstacle::Held { address, stamp }),
                    // The run need not have read the word.
                    _ => (self.extend_snapshot(word, replace(&mut has_extended, true)))
                        .or(Err(Obstacle::Conflict))?,
                }
            }
            // Pairs with the last unlocking, and with the mark of a thread that is going to sleep.
            match lock.compare_exchange(word, stamp, SeqCst, Relaxed) {
                Ok(_) => return Ok(word),
                Err(newer) => word = newer,
            }
        }
    }

    /// Puts the locks back as they were. Succeeds if it is worth taking them again.
    #[cold]
    #[inline(never)]
    fn back_out(&self, obstacle: Obstacle) -> Step {
        // The first entry under each lock is the one that took it.
        for write in self.writes.iter().filter(|&write| self.has_locked(write)) {
            // Release hands on what `lock` acquired.
            write.lock.store(write.displaced, Release);
        }
        self.enter(Phase::Outside);
        match obstacle {
            Obstacle::Held { address, stamp } => self.await_unlock(address, stamp),
            Obstacle::Conflict => Err(Exit::Conflict),
        }
    }

    /// Relaxed: nobody else stores this stamp.
    pub(super) fn has_locked(&self, write: Write) -> bool {
        write.lock.load(Relaxed) == self.stamp.get()
    }

    #[inline(always)]
    pub(super) fn enter(&self, phase: Phase) {
        compiler_fence(SeqCst);
        self.phase.store(phase as u8, Relaxed);
        compiler_fence(SeqCst);
    }
}

#[inline(always)]
pub fn write_back(write: Write) {
    // SAFETY: the program keeps a word alive until the runs that use it have ended.
    let word = unsafe { &*core::ptr::with_exposed_provenance::<Word>(write.address) };
    // Release pairs with the load in `load_within_snapshot`, which then sees the lock taken.
    word.store(write.value, Release);
}
