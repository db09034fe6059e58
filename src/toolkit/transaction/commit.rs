//! Making a run's writes take effect.

use super::domain::{LOCKED, WATCHED, keep_order_in_models};
use super::write_set::Write;
use super::{Exit, Step, Transaction, Word, retry};
use crate::sys::atomic::Ordering::{Relaxed, Release, SeqCst};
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

/// Why a commit has not got all its locks.
enum Obstacle {
    Held { address: usize, stamp: u64 },
    Exit(Exit),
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
        let (version, watched) = loop {
            match self.prepare() {
                Ok(prepared) => break prepared,
                Err(obstacle) => self.back_out(obstacle)?,
            }
        };
        self.enter(Phase::Writing);
        self.writes.iter().for_each(write_back);
        self.unlock(version);
        self.enter(Phase::Outside);
        self.writes.truncate(0);
        if watched != 0 {
            self.threads.wake_watchers(watched);
        }
        Ok(())
    }

    /// Takes the locks and checks the run. Gives its version, and a filter of the watched locks.
    #[inline(always)]
    fn prepare(&self) -> Result<(u64, u64), Obstacle> {
        // The count tells this commit from the thread's next, which a waiter might otherwise wait out.
        let count = (self.stamp.get() as u32).wrapping_add(1);
        let stamp = LOCKED | u64::from(self.entry.number) << 32 | u64::from(count);
        self.stamp.set(stamp);
        self.enter(Phase::Locking);
        let mut watched = 0;
        for (index, Write { address, .. }) in self.writes.iter().enumerate() {
            let displaced = self.lock(address, stamp)?;
            self.writes.set_displaced(index, displaced);
            if displaced & (LOCKED | WATCHED) == WATCHED {
                watched |= retry::filter(address);
            }
        }
        keep_order_in_models();
        // Before the check, so that whoever overwrites what this run read has no older version.
        let version = self.domain.next_version();
        self.defer_to_priority().map_err(Obstacle::Exit)?;
        self.validate().map_err(Obstacle::Exit)?;
        Ok((version, watched))
    }

    /// Gives what the lock held: `stamp` itself if an earlier word shares it.
    #[inline(always)]
    fn lock(&self, address: usize, stamp: u64) -> Result<u64, Obstacle> {
        let lock = self.table.lock(address);
        let mut word = lock.load(Relaxed);
        while word != stamp {
            if word > self.snapshot.get() {
                self.catch_up(address, word)?;
            }
            // Pairs with `unlock`, and with the mark of a thread that is going to sleep.
            match lock.compare_exchange(word, stamp, SeqCst, Relaxed) {
                Ok(_) => break,
                Err(newer) => word = newer,
            }
        }
        Ok(word)
    }

    /// For a lock that is held, or newer than the snapshot. The run need not have read its word.
    #[cold]
    fn catch_up(&self, address: usize, word: u64) -> Result<(), Obstacle> {
        match word {
            stamp @ LOCKED.. => Err(Obstacle::Held { address, stamp }),
            version => self.extend_snapshot(version).map_err(Obstacle::Exit),
        }
    }

    #[inline(always)]
    fn unlock(&self, version: u64) {
        for write in self.writes.iter().filter(|write| write.displaced < LOCKED) {
            // Release pairs with the first load in `load_within_snapshot`, and with `lock`.
            self.table.lock(write.address).store(version, Release);
        }
    }

    /// Puts the locks back as they were. Succeeds if it is worth taking them again.
    #[cold]
    #[inline(never)]
    fn back_out(&self, obstacle: Obstacle) -> Step {
        // The first entry under each lock is the one that took it.
        for write in self.writes.iter() {
            if self.has_locked(write) {
                // Release hands on what `lock` acquired.
                (self.table.lock(write.address)).store(write.displaced, Release);
            }
        }
        self.enter(Phase::Outside);
        match obstacle {
            Obstacle::Held { address, stamp } => self.await_unlock(address, stamp),
            Obstacle::Exit(exit) => Err(exit),
        }
    }

    /// Relaxed: nobody else stores this stamp.
    pub(super) fn has_locked(&self, write: Write) -> bool {
        self.table.lock(write.address).load(Relaxed) == self.stamp.get()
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
