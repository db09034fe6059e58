//! The blocks that a thread has freed, until no run can reach them.

use super::domain::Domain;
use super::exit::Step;
use super::log::Log;
use core::cell::Cell;
use core::ffi::c_void;

#[cfg(all(test, loom))]
use super::models::release;
#[cfg(not(all(test, loom)))]
use libc::free as release;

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

    /// # Safety
    /// As for `Transaction::free`.
    pub unsafe fn add(&self, start: *mut c_void) -> Step {
        self.progress.update(|progress| progress + 1);
        self.blocks.push(Block { start, version: 0 })
    }

    /// Counts a transaction.
    #[inline(always)]
    pub fn is_due(&self) -> bool {
        self.len() != 0 && self.progress.replace(self.progress.get() + 1) >= RECLAIM_PERIOD
    }

    pub fn shrink_if_empty(&self) {
        if self.len() == 0 {
            self.blocks.release();
        }
    }

    /// Between runs. No run that began before `snapshot` is left.
    pub fn release_up_to(&self, snapshot: u64) {
        self.progress.set(0);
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
