//! Undo: what a process's operations owe the set when that process ends.
//!
//! No code of ours runs when a process is killed, or after it has executed another program. So
//! every call on the set first looks for processes that have ended. A process slot makes that one
//! load per adjustment; without one, the kernel has to be asked. The set's lock guards all of this,
//! so accesses are relaxed.

use super::state::{Adjustment, Locked, SemaphoreSet};
use crate::sys::{Errno, Result, process};
use crate::toolkit::shared::ensure;
use crate::wait::Deadline;
use core::ops::Range;
use core::sync::atomic::Ordering::Relaxed;
use rsync_posix_formats::toolkit::Process;
use rsync_posix_formats::toolkit::semset::{self as format, MAX_VALUE};

impl Adjustment {
    fn process(&self) -> Process {
        Process(self.process.load(Relaxed))
    }

    fn semaphore(&self) -> usize {
        self.semaphore.load(Relaxed) as usize
    }

    fn decode(&self) -> format::Adjustment {
        format::Adjustment {
            process: self.process(),
            semaphore: self.semaphore.load(Relaxed),
            amount: self.amount.get() as i32,
        }
    }

    fn is_owed(&self) -> bool {
        self.amount.get() != 0
    }
}

impl SemaphoreSet {
    #[inline]
    pub(super) fn lock(&self, deadline: Option<&Deadline>) -> Result<Locked<'_>> {
        let set = self.lock_even_if_removed(deadline)?;
        if set.is_removed() {
            return Err(Errno::EIDRM);
        }
        Ok(set)
    }

    #[inline]
    pub(super) fn lock_even_if_removed(&self, deadline: Option<&Deadline>) -> Result<Locked<'_>> {
        let transaction = self.queue.begin(deadline, |visit| {
            visit(&self.state.removed);
            visit(&self.state.adjustment_limit);
            self.values.first(u32::MAX).for_each(visit);
            let used = self.state.adjustments_used.load(Relaxed);
            (self.adjustments.first(used)).for_each(|adjustment| visit(&adjustment.amount));
        })?;
        ensure(self.state.is_sound())?;
        let set = Locked {
            set: self,
            transaction,
        };
        if set.has_adjustments() && !set.is_removed() {
            set.undo_for_ended_processes()?;
        }
        Ok(set)
    }
}

impl Locked<'_> {
    pub(super) fn has_adjustments(&self) -> bool {
        self.state.adjustment_limit.get() != 0
    }

    fn entries(&self) -> impl Iterator<Item = &Adjustment> {
        self.adjustments.first(self.state.adjustment_limit.get())
    }

    fn entry(&self, process: Process, semaphore: u16) -> Option<&Adjustment> {
        let mut entries = self.entries();
        entries
            .find(|entry| entry.semaphore() == semaphore.into() && entry.process().may_be(process))
    }

    pub(super) fn adjustment(&self, process: Process, semaphore: u16) -> i32 {
        let entry = self.entry(process, semaphore);
        entry.map_or(0, |entry| entry.amount.get() as i32)
    }

    /// The entry is the process's for the rest of the transaction, even if its amount is zero.
    pub(super) fn adjust(&self, process: Process, semaphore: u16, by: i32) -> Result {
        let entry = match self.entry(process, semaphore) {
            Some(entry) => entry,
            None => {
                let entry = self.free_entry()?;
                entry.process.store(process.0, Relaxed);
                entry.semaphore.store(semaphore.into(), Relaxed);
                entry
            }
        };
        let amount = entry.amount.get().wrapping_add_signed(by);
        self.transaction.set(&entry.amount, amount);
        Ok(())
    }

    /// An entry that this transaction emptied keeps its key, which a rollback would need.
    fn free_entry(&self) -> Result<&Adjustment> {
        let used = self.state.adjustments_used.load(Relaxed);
        let free = (0..)
            .zip(self.adjustments.first(used))
            .find(|(_, entry)| !entry.is_owed() && !self.transaction.has_changed(&entry.amount));
        let (index, entry) = match free {
            Some(found) => found,
            None => {
                let entry = self.adjustments.reserve(used as usize)?;
                self.state.adjustments_used.store(used + 1, Relaxed);
                (used, entry)
            }
        };
        let limit = &self.state.adjustment_limit;
        self.transaction.set(limit, limit.get().max(index + 1));
        Ok(entry)
    }

    pub(super) fn trim_adjustments(&self) {
        let limit = &self.state.adjustment_limit;
        while let Some(last) = limit.get().checked_sub(1)
            && let Some(entry) = self.adjustments.get(last as usize)
            && !entry.is_owed()
        {
            self.transaction.set(limit, last);
        }
    }

    pub(super) fn cancel_adjustments(&self, semaphores: Range<usize>) {
        for entry in self.entries() {
            if semaphores.contains(&entry.semaphore()) {
                self.transaction.set(&entry.amount, 0);
            }
        }
        self.trim_adjustments();
    }

    pub(super) fn undo_for_ended_processes(&self) -> Result {
        let mut living = process::current();
        for entry in self.entries().filter(|entry| entry.is_owed()) {
            let process = entry.process();
            ensure(process.pid() != 0 && entry.decode().is_possible(self.len() as u32))?;
            let used = &self.state.processes_used;
            if process == living || !self.processes.has_ended(used, process, &entry.slot) {
                living = process;
            } else {
                self.undo(process)?;
            }
        }
        Ok(())
    }

    #[cold]
    fn undo(&self, process: Process) -> Result {
        let entries = || self.entries().filter(|entry| entry.process() == process);
        // Limiting the result below would pass damage off as a value.
        for entry in entries().filter(|entry| entry.is_owed()) {
            ensure(entry.decode().is_possible(self.len() as u32))?;
            self.checked_value(entry.semaphore())?;
        }
        for entry in entries().filter(|entry| entry.is_owed()) {
            if let Ok(value) = self.value(entry.semaphore()) {
                // As in Linux, an undo that does not fit goes as far as it can.
                let undone = value.get().saturating_add_signed(entry.amount.get() as i32);
                self.transaction.set(value, undone.min(MAX_VALUE));
            }
            self.transaction.set(&entry.amount, 0);
        }
        self.trim_adjustments();
        self.serve_waiters();
        Ok(())
    }
}
