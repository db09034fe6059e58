//! Semaphore sets with System V's rules.
//!
//! Whoever changes a value also applies the queued lists that the change allows, as the kernel
//! does. So a waiter for zero sees even a zero that does not last.

#[cfg(all(test, loom))]
mod models;
mod operations;
mod state;
mod undo;
mod waiting;

pub use operations::Operation;
pub use state::SemaphoreSet;

use super::shared::{FOREVER, Object, ProcessSlots, Queue, Region};
use crate::sys::{Errno, Result};
use crate::watch;
use core::ffi::CStr;
use core::sync::atomic::Ordering::Relaxed;
use rsync_posix_formats::toolkit::semset::{FOR_ZERO, Layout, MAX_VALUE};
use rsync_posix_formats::toolkit::{Family, Shape, queue};

impl Object for SemaphoreSet {
    const FAMILY: Family = Family::SemaphoreSet;

    fn watched_as(&self) -> (watch::Kind, usize) {
        (watch::Kind::SemaphoreSet, self.address())
    }

    fn attach(region: Region) -> Result<Self> {
        let Shape::SemaphoreSet(layout) = region.shape() else {
            return Err(Errno::EBADMSG);
        };
        // SAFETY: the types are made of atomics, the spans are this shape's, and the set owns the
        // region.
        unsafe {
            Ok(Self {
                queue: Queue::attach(&region),
                state: region.single(queue::STATE),
                values: region.table(layout.values()),
                adjustments: region.table(layout.adjustments()),
                processes: ProcessSlots::attach(&region),
                lists: region.table(layout.queued_operations()),
                region,
            })
        }
    }

    fn is_sound(&self) -> bool {
        self.queue.is_sound()
    }

    fn let_go(&self) -> bool {
        // A waiter's list may have been applied, or the set removed, before that waiter has woken.
        let is_in_use = match self.lock_even_if_removed(None) {
            Ok(_set) => self.queue.iter().any(|place| place.liveness.pins_memory()),
            Err(error) => error != Errno::EBADMSG,
        };
        self.processes.let_go(&self.state.processes_used) && !is_in_use
    }
}

impl SemaphoreSet {
    /// Values that `initial` does not give are zero.
    pub fn create(name: Option<&CStr>, mode: u32, count: usize, initial: &[u32]) -> Result<Self> {
        let shape = Shape::SemaphoreSet(Layout::new(count).ok_or(Errno::EINVAL)?);
        check_range(initial)?;
        Region::create(name, mode, shape, |set: &Self| {
            set.queue.initialise();
            set.values.reserve_all()?;
            set.write(0, initial)
        })
    }

    /// Reads the values from `first` on, all at one instant.
    pub fn read(&self, first: usize, values: &mut [u32]) -> Result {
        let _set = self.lock(FOREVER)?;
        for (offset, value) in values.iter_mut().enumerate() {
            *value = self.checked_value(first + offset)?;
        }
        Ok(())
    }

    /// Sets the values from `first` on, and cancels every process's adjustments to them.
    pub fn write(&self, first: usize, values: &[u32]) -> Result {
        let range = first..first.saturating_add(values.len());
        if range.end > self.len() {
            return Err(Errno::EINVAL);
        }
        check_range(values)?;
        let set = self.lock(FOREVER)?;
        for (index, &value) in range.clone().zip(values) {
            set.transaction.set(self.value(index)?, value);
        }
        set.cancel_adjustments(range);
        set.serve_waiters();
        Ok(())
    }

    /// How many threads a semaphore blocks: until it increases, and until it is zero.
    pub fn waiters(&self, index: usize) -> Result<(u32, u32)> {
        let _set = self.lock(FOREVER)?;
        self.value(index)?;
        let count = |request: u32| {
            let living = self.queue.waiting().filter(|one| one.liveness.is_held());
            living
                .filter(|one| one.request.load(Relaxed) == request)
                .count() as u32
        };
        Ok((count(index as u32), count(index as u32 | FOR_ZERO)))
    }

    pub fn remove(&self) -> Result {
        let set = self.lock(FOREVER)?;
        // The name goes first: a remover that is killed must not leave it on a removed set.
        self.region.unlink()?;
        self.queue.notify_all();
        set.transaction.set(&self.state.removed, 1);
        Ok(())
    }
}

fn check_range(values: &[u32]) -> Result {
    let fits = values.iter().all(|&value| value <= MAX_VALUE);
    fits.then_some(()).ok_or(Errno::ERANGE)
}
