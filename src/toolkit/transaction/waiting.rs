//! Waiting for another thread to get through a commit or a run. That wakes nobody, which keeps
//! unlocking and leaving plain stores, so a long wait naps.

use super::{Exit, Step, Transaction};
use crate::sys::atomic::Ordering::Relaxed;
use crate::sys::{Errno, Result};
use crate::wait::{Awaited, Deadline, busy_wait, poll};
use crate::watch::{self, Kind};

/// The waiting policy is inlined into its callers, so all here share this one.
#[inline(never)]
pub fn stay_awake(object: usize, deadline: &Deadline, is_over: &dyn Fn() -> bool) -> bool {
    busy_wait(object, Awaited::Event, deadline, is_over)
}

impl Transaction {
    /// Waits for one commit to give up a lock.
    #[cold]
    #[inline(never)]
    pub(super) fn await_unlock(&self, address: usize, stamp: u64) -> Step {
        self.count_setback()?;
        let lock = self.table.lock(address);
        let is_over = || lock.load(Relaxed) != stamp;
        (self.await_other(address, self.deadline.get(), &is_over)).map_err(Exit::GiveUp)
    }

    /// Without a deadline it never sleeps.
    #[inline(never)]
    pub(super) fn await_other(
        &self,
        object: usize,
        deadline: Option<Deadline>,
        is_over: &dyn Fn() -> bool,
    ) -> Result {
        self.finish_orphans();
        let limit = deadline.unwrap_or(Deadline::NEVER);
        if is_over() || stay_awake(object, &limit, is_over) {
            return Ok(());
        }
        deadline.ok_or(Errno::EBUSY)?;
        watch::begin_wait!(Kind::Transaction, object, limit.is_set());
        let is_over = poll(object, Awaited::Event, &limit, is_over);
        watch::end_wait();
        is_over.then_some(()).ok_or(Errno::ETIMEDOUT)
    }
}
