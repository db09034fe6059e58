//! Freedom from starvation. A transaction that keeps losing takes *priority*, which one has at a time.
//!
//! Its holder reserves the lock of each word before it uses the word, and a commit that has taken a
//! reserved lock backs out. Both write and then read with SeqCst, so one sees the other. The holder
//! therefore never loses, and waits at most once for each other thread. A commit that backed out
//! queues for priority itself, so the mutex's bounded waiting serves it. Reads, and commits to other
//! words, go on meanwhile.

use super::domain::{Domain, Priority, Table, keep_order_in_models};
use super::{Exit, Step, Transaction};
use crate::sys::Result;
use crate::sys::atomic::Ordering::{Relaxed, SeqCst};
use crate::watch::Kind;

/// How many a transaction takes before it asks for priority.
const MOST_SETBACKS: u32 = if cfg!(loom) { 1 } else { 4 };

impl Domain {
    /// Whoever has it, if anyone.
    pub(super) fn end_priority(&self) {
        // A commit that sees this comes after the holder's.
        self.reserving.store(0, SeqCst);
        _ = self.priority.mutex.unlock();
    }
}

impl Transaction {
    /// Ends the run if the transaction has lost too often.
    pub(super) fn count_setback(&self) -> Step {
        self.setbacks.set(self.setbacks.get().saturating_add(1));
        match self.has_priority.get() || self.setbacks.get() <= MOST_SETBACKS {
            true => Ok(()),
            false => Err(Exit::Conflict),
        }
    }

    /// Between a run that met a conflict and the next.
    pub(super) fn resolve_conflict(&self) -> Result {
        self.count_setback().or_else(|_| self.take_priority())
    }

    pub(super) fn take_priority(&self) -> Result {
        let Priority { mutex, last_mark } = &self.domain.priority;
        self.finish_orphans();
        match self.deadline.get() {
            Some(deadline) => mutex.lock_as(Kind::Transaction, self.domain.address(), &deadline)?,
            None => mutex.try_lock()?,
        }
        self.has_priority.set(true);
        let mark = last_mark.load(Relaxed) % u8::MAX + 1;
        last_mark.store(mark, Relaxed);
        self.domain.reserving.store(mark.into(), SeqCst);
        Ok(())
    }

    #[inline(never)]
    pub(super) fn give_up_priority(&self) {
        if self.has_priority.replace(false) {
            self.domain.end_priority();
        }
    }

    pub(super) fn reserve(&self, address: usize) {
        let mark = self.domain.priority.last_mark.load(Relaxed);
        self.table.reservations[Table::index(address)].store(mark as _, SeqCst);
        keep_order_in_models();
    }

    #[cold]
    pub(super) fn reserve_writes(&self) {
        (self.writes.iter()).for_each(|write| self.reserve(write.address));
    }

    /// For a commit that has its locks.
    #[inline(always)]
    pub(super) fn defer_to_priority(&self) -> Step {
        match self.domain.reserving.load(SeqCst) {
            0 => Ok(()),
            mark => self.check_reservations(mark),
        }
    }

    #[cold]
    fn check_reservations(&self, mark: u32) -> Step {
        let reservation = |address| self.table.reservations[Table::index(address)].load(SeqCst);
        let is_reserved = |address| u32::from(reservation(address)) == mark;
        if self.has_priority.get() || !self.writes.iter().any(|write| is_reserved(write.address)) {
            return Ok(());
        }
        self.setbacks.set(MOST_SETBACKS);
        Err(Exit::Conflict)
    }
}
