//! Allocating and freeing inside a transaction, and waiting until other runs cannot reach a block.
//!
//! A run that began before a block was unlinked may still read it, even if it is doomed, or be
//! writing back to it. So a freed block is *retired* with a version that is beyond all such runs'
//! first snapshots, and is released once no thread's `Status::since` is below that.

use super::domain::Domain;
use super::log::{Log, reallocate};
use super::{IDLE, Step, Transaction, Undo};
use crate::sys::Result;
use crate::sys::atomic::Ordering::{Acquire, Relaxed, Release};
use crate::wait::Deadline;
use core::cell::Cell;
use core::ffi::c_void;

/// Looking at every thread takes their cache lines, so a thread with retired blocks does it after
/// this many transactions and blocks together.
const RECLAIM_PERIOD: usize = if cfg!(loom) { 1 } else { 128 };

#[derive(Clone, Copy)]
struct Block {
    start: *mut c_void,
    version: u64,
}

pub struct Retired {
    /// By version, and then those of the present run.
    blocks: Log<Block>,
    committed: Cell<usize>,
    /// Towards `RECLAIM_PERIOD`.
    progress: Cell<usize>,
}

impl Retired {
    pub fn new() -> Self {
        Self {
            blocks: Log::new(),
            committed: Cell::new(0),
            progress: Cell::new(0),
        }
    }

    pub fn len(&self) -> usize {
        self.blocks.len()
    }

    pub fn committed(&self) -> usize {
        self.committed.get()
    }

    pub fn truncate(&self, length: usize) {
        self.blocks.truncate(length);
    }

    /// After the run's writes have taken effect.
    #[inline(always)]
    pub fn commit(&self, domain: &Domain) {
        while let Some(block) = self.blocks.get(self.committed()) {
            let version = domain.next_version();
            (self.blocks).set(self.committed(), Block { version, ..block });
            self.committed.set(self.committed() + 1);
        }
    }

    /// Between runs.
    fn release_up_to(&self, snapshot: u64) {
        let mut released = 0;
        for block in self.blocks.iter().take_while(|it| it.version <= snapshot) {
            // SAFETY: the program gave it up, and every run that could reach it has ended.
            unsafe { release(block.start) };
            released += 1;
        }
        if released > 0 {
            for (index, block) in self.blocks.iter().skip(released).enumerate() {
                self.blocks.set(index, block);
            }
            self.blocks.truncate(self.len() - released);
            self.committed.set(self.len());
        }
    }
}

#[cfg(all(test, loom))]
use super::models::release;
#[cfg(not(all(test, loom)))]
use libc::free as release;

impl Transaction {
    pub fn allocate(&self, size: usize) -> Step<*mut c_void> {
        self.undo.make_room()?;
        // SAFETY: a new block.
        let block = unsafe { reallocate(core::ptr::null_mut(), size.max(1)) }?;
        self.undo.push_if_room(Undo::Allocation(block));
        Ok(block)
    }

    /// # Safety
    /// `start` is from `malloc`, and no run that begins after this one commits can reach it.
    pub unsafe fn free(&self, start: *mut c_void) -> Step {
        self.retired.progress.update(|progress| progress + 1);
        self.retired.blocks.push(Block { start, version: 0 })
    }

    #[inline(always)]
    pub(super) fn reclaim_if_due(&self) {
        if self.retired.len() != 0 {
            self.retired.progress.update(|progress| progress + 1);
            if self.retired.progress.get() >= RECLAIM_PERIOD {
                self.reclaim();
            }
        }
    }

    /// Releases the retired blocks that no run can reach. Never waits.
    #[cold]
    #[inline(never)]
    fn reclaim(&self) {
        self.finish_orphans();
        let now = self.domain.advance_past_commits();
        let starts = self.domain.threads().filter_map(Transaction::since);
        self.retired.release_up_to(starts.fold(now, u64::min));
        self.retired.progress.set(0);
    }

    /// Waits for every run that has begun to end. Then releases this thread's retired blocks, and
    /// those that ended threads left. Without a deadline (not even `NEVER`) this is a try.
    pub fn quiesce(&self, deadline: Option<&Deadline>) -> Result {
        let now = self.domain.advance_past_commits();
        for thread in self.domain.threads() {
            let has_left = || thread.since().is_none_or(|since| since >= now);
            if !has_left() {
                self.await_other(self.domain.address(), deadline.copied(), &has_left)?;
            }
        }
        self.retired.release_up_to(now);
        for thread in self.domain.threads().filter(|thread| thread.claim()) {
            thread.retired.release_up_to(now);
            thread.unclaim();
        }
        Ok(())
    }

    /// Acquire pairs with `leave_run` and `begin`, which end the accesses of earlier runs.
    fn since(&self) -> Option<u64> {
        Some(self.status.since.load(Acquire)).filter(|&since| since != IDLE)
    }

    /// Takes over from a thread that has ended.
    pub(super) fn claim(&self) -> bool {
        let is_claimed = &self.entry.is_claimed;
        // Acquire pairs with `unclaim`.
        !is_claimed.load(Relaxed) && !is_claimed.swap(true, Acquire)
    }

    /// The thread is ending. Blocks that cannot be released yet pass to whoever claims this next.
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
        if self.retired.len() == 0 {
            self.retired.blocks.release();
        }
        self.entry.is_claimed.store(false, Release);
    }
}
