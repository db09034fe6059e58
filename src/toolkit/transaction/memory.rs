//! Allocating and freeing inside a transaction, and waiting until other runs cannot reach a block.
//!
//! A run that began before a block was unlinked may still read it, even if it is doomed, or be
//! writing back to it. So a freed block is *retired* with a version that is beyond all such runs'
//! first snapshots, and is released once no thread's `Status::since` is below that.

use super::exit::NO_MEMORY;
use super::state::{IDLE, Undo};
use super::waiting::Event;
use super::{Step, Transaction};
use crate::sys::atomic::Ordering::{Acquire, Relaxed, Release};
use crate::sys::{Result, keeping_errno};
use crate::wait::Deadline;
use core::ffi::c_void;

impl Transaction {
    pub fn allocate(&self, size: usize) -> Step<*mut c_void> {
        self.undo.make_room()?;
        // SAFETY: any size will do.
        let block = keeping_errno(|| unsafe { libc::malloc(size.max(1)) });
        if block.is_null() {
            return Err(NO_MEMORY);
        }
        self.undo.push_if_room(Undo::Allocation(block));
        Ok(block)
    }

    /// # Safety
    /// `start` is from `malloc`, and no run that begins after this one commits can reach it.
    pub unsafe fn free(&self, start: *mut c_void) -> Step {
        // SAFETY: the caller's promise.
        unsafe { self.retired.add(start) }
    }

    /// Releases the retired blocks that no run can reach. Never waits.
    #[cold]
    #[inline(never)]
    pub(super) fn reclaim(&self) {
        self.finish_orphans();
        let now = self.domain.advance_past_commits();
        let starts = self.threads.iter().filter_map(Transaction::since);
        self.release_up_to(starts.fold(now, u64::min));
    }

    /// Waits for every run that has begun to end. Then releases retired blocks. Without a deadline
    /// (not even `NEVER`) this is a try.
    pub fn quiesce(&self, deadline: Option<&Deadline>) -> Result {
        let now = self.domain.advance_past_commits();
        for thread in self.threads.iter() {
            self.wait_for(
                Event::EndOfRun {
                    thread,
                    snapshot: now,
                },
                deadline,
            )?;
        }
        self.release_up_to(now);
        Ok(())
    }

    /// This thread's blocks, and those that ended threads left.
    fn release_up_to(&self, snapshot: u64) {
        self.retired.release_up_to(snapshot);
        let has_leftovers = |thread: &&Self| thread.entry.has_leftovers.load(Relaxed);
        for thread in self.threads.iter().filter(has_leftovers) {
            if thread.claim() {
                thread.retired.release_up_to(snapshot);
                thread.unclaim();
            }
        }
    }

    /// Acquire pairs with `leave_run` and `begin`, which end the accesses of earlier runs.
    pub(super) fn since(&self) -> Option<u64> {
        Some(self.status.since.load(Acquire)).filter(|&since| since != IDLE)
    }

    /// Takes over from a thread that has ended.
    pub(super) fn claim(&self) -> bool {
        let is_claimed = &self.entry.is_claimed;
        // Acquire pairs with `unclaim`.
        !is_claimed.load(Relaxed) && !is_claimed.swap(true, Acquire)
    }

    /// The thread is ending. Blocks that cannot be released yet are left to the other threads.
    pub(super) fn resign(&self) {
        if self.retired.len() != 0 {
            self.reclaim();
        }
        self.reads.release();
        self.writes.release();
        self.undo.release();
        self.unclaim();
    }

    fn unclaim(&self) {
        self.retired.shrink_if_empty();
        (self.entry.has_leftovers).store(self.retired.len() != 0, Relaxed);
        self.entry.is_claimed.store(false, Release);
    }
}
