//! Making a run's writes take effect, and finishing that for a thread that `fork` left behind.

use super::domain::{LOCKED, WATCHED, keep_order_in_models};
use super::write_set::Write;
use super::{Exit, Step, Transaction, Word, retry};
use crate::sys::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};
use crate::sys::{Errno, fork};
use crate::wait::{Awaited, Deadline, busy_wait, poll};
use crate::watch::{self, Kind};
use core::sync::atomic::compiler_fence;

/// How far a commit has come. Only the child of a `fork` asks, which sees its parent's threads as a
/// signal handler would.
#[derive(Clone, Copy)]
enum Phase {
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
            self.domain.wake_watchers(watched);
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
    fn has_locked(&self, write: Write) -> bool {
        self.table.lock(write.address).load(Relaxed) == self.stamp.get()
    }

    #[inline(always)]
    fn enter(&self, phase: Phase) {
        compiler_fence(SeqCst);
        self.phase.store(phase as u8, Relaxed);
        compiler_fence(SeqCst);
    }

    /// Waits for one commit to give up a lock. That wakes nobody, which keeps unlocking a plain store.
    #[cold]
    #[inline(never)]
    pub(super) fn await_unlock(&self, address: usize, stamp: u64) -> Step {
        self.count_setback()?;
        let lock = self.table.lock(address);
        let is_over = || lock.load(Relaxed) != stamp;
        (self.await_other(address, self.deadline.get(), &is_over)).map_err(Exit::GiveUp)
    }

    /// Waits for another thread to get through a commit or a run. Without a deadline it never sleeps.
    #[inline(never)]
    pub(super) fn await_other(
        &self,
        object: usize,
        deadline: Option<Deadline>,
        is_over: &dyn Fn() -> bool,
    ) -> crate::sys::Result {
        self.finish_orphans();
        let limit = deadline.unwrap_or(Deadline::NEVER);
        if is_over() || busy_wait(object, Awaited::Event, &limit, is_over) {
            return Ok(());
        }
        deadline.ok_or(Errno::EBUSY)?;
        watch::begin_wait!(Kind::Transaction, object, limit.is_set());
        let is_over = poll(object, Awaited::Event, &limit, is_over);
        watch::end_wait();
        is_over.then_some(()).ok_or(Errno::ETIMEDOUT)
    }

    /// In the child of a `fork`, for a thread that is not there. A commit that was certain waits for
    /// `finish_orphans`: a child that only calls `exec` must not write to the program's memory, which
    /// may be unmapped in it, or shared with its parent.
    pub(super) fn orphan(&self) {
        let phase = self.phase.load(Relaxed);
        self.entry.interest.store(0, Relaxed);
        self.runner.store(0, Relaxed);
        if phase == Phase::Writing as u8 {
            self.entry.is_orphan.store(true, Relaxed);
            self.domain.has_orphans.store(true, Relaxed);
            return;
        }
        if phase == Phase::Locking as u8 {
            self.unlock_leftovers();
        }
        self.leave_run();
    }

    pub(super) fn finish_orphans(&self) {
        // Has `orphan` called, should this be an earlier fork handler.
        fork::generation();
        if !self.domain.has_orphans.load(Relaxed) {
            return;
        }
        for thread in self.domain.threads() {
            if thread.entry.is_orphan.load(Relaxed) && thread.entry.is_orphan.swap(false, Acquire) {
                // A word whose lock has gone was written, and may have been written again since.
                let unfinished = |&write: &Write| thread.has_locked(write);
                thread.writes.iter().filter(unfinished).for_each(write_back);
                thread.unlock_leftovers();
                thread.leave_run();
            }
        }
    }

    /// What a lock displaced may not have been noted yet, but a newer version is always safe.
    #[inline(never)]
    fn unlock_leftovers(&self) {
        let version = self.domain.next_version();
        for write in self.writes.iter().filter(|&write| self.has_locked(write)) {
            self.table.lock(write.address).store(version, Release);
        }
        self.enter(Phase::Outside);
    }
}

#[inline(always)]
fn write_back(write: Write) {
    // SAFETY: the program keeps a word alive until the runs that use it have ended.
    let word = unsafe { &*core::ptr::with_exposed_provenance::<Word>(write.address) };
    // Release pairs with the load in `load_within_snapshot`, which then sees the lock taken.
    word.store(write.value, Release);
}
