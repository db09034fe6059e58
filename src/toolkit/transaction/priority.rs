//! Freedom from starvation. A transaction that keeps losing takes *priority*, which one has at a
//! time.
//!
//! Its holder reserves the lock of each word before it uses the word, and a commit that has taken a
//! reserved lock backs out. Both write and then read with SeqCst, so one sees the other. The holder
//! therefore never loses, and waits at most once for each other thread. A commit that backed out
//! queues for priority itself, so the mutex's bounded waiting serves it. Reads, and commits to
//! other words, go on meanwhile.

use super::domain::{Domain, Lock, Priority, keep_order_in_models};
use super::{Exit, Step, Transaction};
use crate::sys::Result;
use crate::sys::atomic::Ordering::{Relaxed, SeqCst};
use crate::wait::pause_after_conflict;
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
        if self.count_setback().is_err() {
            return self.take_priority();
        }
        pause_after_conflict(self.setbacks.get());
        Ok(())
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

    pub(super) fn reserve(&self, lock: &Lock) {
        let mark = self.domain.priority.last_mark.load(Relaxed);
        self.table.reservation(lock).store(mark as _, SeqCst);
        keep_order_in_models();
    }

    #[cold]
    pub(super) fn reserve_writes(&self) {
        (self.writes.iter()).for_each(|write| self.reserve(write.lock));
    }

    /// Whether a commit that has its locks must back out, and queue for priority.
    #[inline(always)]
    pub(super) fn must_defer(&self) -> bool {
        match self.domain.reserving.load(SeqCst) {
            0 => false,
            mark => !self.has_priority.get() && self.meets_reservation(mark),
        }
    }

    #[cold]
    fn meets_reservation(&self, mark: u32) -> bool {
        let is_reserved = |lock| u32::from(self.table.reservation(lock).load(SeqCst)) == mark;
        let meets = self.writes.iter().any(|write| is_reserved(write.lock));
        if meets {
            self.setbacks.set(MOST_SETBACKS);
        }
        meets
    }
}
