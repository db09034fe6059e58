//! Telling that a process lives without asking the kernel.
//!
//! The object's lock guards the table, so accesses are relaxed. Each method takes the object's
//! count of the slots whose memory has been reserved.

use super::checks::assert_layout;
use super::liveness::LivenessLock;
use super::region::Region;
use super::table::Table;
use crate::sys::liveness;
use core::sync::atomic::{AtomicBool, AtomicU32, AtomicU64, Ordering::Relaxed};
use rsync_posix_formats::toolkit::Process;
use rsync_posix_formats::toolkit::queue::PROCESSES;

/// Proof that a process lives: a liveness lock that one of its threads holds. The thread's end or
/// an `exec` breaks the liveness lock too, so a broken one proves nothing.
#[derive(Default)]
#[repr(C)]
struct Slot {
    liveness: LivenessLock,
    process: AtomicU64,
}
assert_layout!(Slot, PROCESSES.stride);

impl Slot {
    fn proves_alive(&self, process: Process) -> bool {
        self.process.load(Relaxed) == process.0 && self.liveness.is_held()
    }
}

/// A share of the limit on process slots. The kernel reads only 2,048 entries of a dying thread's
/// robust list, and most of those must be left for real locks.
#[derive(Default)]
struct Quota(AtomicBool);

static QUOTA_LEFT: AtomicU32 = AtomicU32::new(256);

impl Quota {
    fn obtain(&self) -> bool {
        if !self.0.load(Relaxed) {
            let taken = QUOTA_LEFT.fetch_update(Relaxed, Relaxed, |left| left.checked_sub(1));
            self.0.store(taken.is_ok(), Relaxed);
        }
        self.0.load(Relaxed)
    }
}

impl Drop for Quota {
    fn drop(&mut self) {
        QUOTA_LEFT.fetch_add(self.0.load(Relaxed).into(), Relaxed);
    }
}

pub struct ProcessSlots {
    slots: Table<Slot>,
    /// Where this process's slot was last seen.
    own: AtomicU32,
    /// Taken when this handle first holds a slot.
    quota: Quota,
}

impl ProcessSlots {
    /// # Safety
    /// The region is a semaphore set's or an allocator's, and outlives the slots.
    pub unsafe fn attach(region: &Region) -> Self {
        Self {
            // SAFETY: a slot is made of atomics, and both families have the span.
            slots: unsafe { region.table(PROCESSES) },
            own: AtomicU32::new(u32::MAX),
            quota: Quota::default(),
        }
    }

    /// `hint` remembers where the process's slot was last seen.
    #[inline]
    pub fn has_ended(&self, used: &AtomicU32, process: Process, hint: &AtomicU32) -> bool {
        !self.has_slot(used, process, hint) && liveness::has_ended(process)
    }

    #[inline]
    fn has_slot(&self, used: &AtomicU32, process: Process, hint: &AtomicU32) -> bool {
        let (index, used) = (hint.load(Relaxed), used.load(Relaxed));
        let hinted = self.slots.get(index as usize).filter(|_| index < used);
        if hinted.is_some_and(|slot| slot.proves_alive(process)) {
            return true;
        }
        let found = (self.slots.first(used)).position(|slot| slot.proves_alive(process));
        found
            .inspect(|&index| hint.store(index as u32, Relaxed))
            .is_some()
    }

    /// Gives the calling process a slot if it can. Without one the others are only slower.
    #[inline]
    pub fn take(&self, used: &AtomicU32, process: Process) {
        if self.has_slot(used, process, &self.own) || !self.quota.obtain() {
            return;
        }
        let count = used.load(Relaxed);
        let vacant = self.slots.first(count).find(|one| !one.liveness.is_held());
        let vacant = vacant.or_else(|| {
            let fresh = self.slots.reserve(count as usize).ok()?;
            used.store(count + 1, Relaxed);
            Some(fresh)
        });
        if let Some(slot) = vacant {
            slot.process.store(process.0, Relaxed);
            slot.liveness.try_hold();
        }
    }

    /// False if another thread holds one through this handle.
    pub fn let_go(&self, used: &AtomicU32) -> bool {
        (self.slots.first(used.load(Relaxed))).all(|slot| slot.liveness.let_go())
    }
}
