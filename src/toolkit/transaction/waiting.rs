//! Waiting for other threads. The end of a commit or of a run wakes nobody, which keeps unlocking
//! and leaving plain stores, so a long wait for one of those naps.

use super::{Exit, Step, Transaction};
use crate::sys::atomic::Ordering::Relaxed;
use crate::sys::{Errno, Result};
use crate::wait::{Awaited, Deadline, busy_wait, poll};
use crate::watch::{self, Kind};

#[derive(Clone, Copy)]
pub enum Event<'a> {
    /// One commit gives up the lock of the word at `address`.
    Unlock { address: usize, stamp: u64 },
    /// A thread is in no run that began before `snapshot`.
    EndOfRun {
        thread: &'a Transaction,
        snapshot: u64,
    },
    /// Something that the last run read is no longer current.
    Change,
}

impl Transaction {
    #[cold]
    pub(super) fn await_unlock(&self, address: usize, stamp: u64) -> Step {
        self.count_setback()?;
        let unlock = Event::Unlock { address, stamp };
        (self.wait_for(unlock, self.deadline.get().as_ref())).map_err(Exit::GiveUp)
    }

    /// Without a deadline it never sleeps.
    #[inline(never)]
    pub(super) fn wait_for(&self, event: Event, deadline: Option<&Deadline>) -> Result {
        self.finish_orphans();
        let has_happened = || self.has_happened(&event);
        if has_happened() {
            return Ok(());
        }
        let object = match event {
            Event::Unlock { address, .. } => address,
            Event::EndOfRun { .. } => self.domain.address(),
            Event::Change => self.last_read.get(),
        };
        let limit = deadline.unwrap_or(&Deadline::NEVER);
        watch::begin_wait!(Kind::Transaction, object, limit.is_set());
        let result = if busy_wait(object, Awaited::Event, limit, has_happened) {
            Ok(())
        } else if deadline.is_none() {
            Err(Errno::EBUSY)
        } else if let Event::Change = event {
            self.sleep_until_change(limit)
        } else {
            let has_happened = poll(object, Awaited::Event, limit, has_happened);
            has_happened.then_some(()).ok_or(Errno::ETIMEDOUT)
        };
        watch::end_wait();
        result
    }

    #[inline(never)]
    fn has_happened(&self, event: &Event) -> bool {
        match *event {
            // Relaxed: the caller reads the lock again.
            Event::Unlock { address, stamp } => self.table.lock(address).load(Relaxed) != stamp,
            Event::EndOfRun { thread, snapshot } => thread.since().is_none_or(|it| it >= snapshot),
            Event::Change => !self.are_reads_current(),
        }
    }
}
