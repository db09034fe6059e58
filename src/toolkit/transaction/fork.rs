//! What the child of a `fork` does about the transactions of the threads that it lacks.

use super::Transaction;
use super::commit::{Phase, write_back};
use super::write_set::Write;
use crate::sys::atomic::Ordering::{Acquire, Relaxed, Release};
use crate::sys::fork;

impl Transaction {
    /// For a thread that is not there. A commit that was certain waits for `finish_orphans`: a
    /// child that only calls `exec` must not write to the program's memory, which may be unmapped
    /// in it, or shared with its parent.
    pub(super) fn orphan(&self) {
        let phase = self.phase.load(Relaxed);
        self.entry.interest.store(0, Relaxed);
        self.runner.store(0, Relaxed);
        if phase == Phase::Writing as u8 {
            self.entry.is_orphan.store(true, Relaxed);
            self.threads.has_orphans.store(true, Relaxed);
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
        if !self.threads.has_orphans.load(Relaxed) {
            return;
        }
        for thread in self.threads.iter() {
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
            write.lock.store(version, Release);
        }
        self.enter(Phase::Outside);
    }
}
