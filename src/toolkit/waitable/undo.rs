//! Makes a wait for all take everything or nothing, even if its process is killed.
//!
//! Each object commits by itself, and a survivor may have only one of them. But the kernel sees
//! them all: the taker puts a record in each on its robust list, commits them all, and then takes
//! every record off the list with one store. If it dies before that, the kernel marks every record,
//! and each object's next user puts the unit back.
//!
//! The object's lock guards a record, and the kernel marks it before it frees that lock. The
//! release stores only keep the compiler from reordering what a kill can interrupt.

use super::state::Record;
use super::units::Locked;
use crate::sys::robust::{Links, List};
use crate::sys::{Result, thread};
use core::sync::atomic::Ordering::{Relaxed, Release};
use rsync_posix_formats::toolkit::waitable::Kind;

/// What the kernel puts in place of a dead thread's id.
const TAKER_DIED: u32 = 1 << 30;

/// The records of one wait, which lie side by side on the calling thread's robust list.
pub struct Records<'a> {
    list: &'a List,
    oldest_and_newest: Option<(&'a Links, &'a Links)>,
}

impl<'a> Records<'a> {
    /// The thread must take and release no lock until this is dropped.
    pub fn new() -> Result<Self> {
        Ok(Self {
            list: List::own()?,
            oldest_and_newest: None,
        })
    }

    /// Commits the taking of a unit from `object`, subject to the thread's surviving the drop.
    pub fn commit(&mut self, record: &'a Record, object: &mut Locked, was_abandoned: bool) {
        record.was_abandoned.store(was_abandoned.into(), Release);
        (record.transaction).store(object.transaction.number_after_checkpoint(), Release);
        self.list.add(&record.links, false);
        record.taker.store(thread::id(), Release);
        object.transaction.checkpoint();
        let oldest = self
            .oldest_and_newest
            .map_or(&record.links, |(oldest, _)| oldest);
        self.oldest_and_newest = Some((oldest, &record.links));
    }
}

impl Drop for Records<'_> {
    fn drop(&mut self) {
        if let Some((oldest, newest)) = self.oldest_and_newest {
            self.list.remove_run(oldest, newest);
        }
    }
}

impl Locked<'_> {
    /// For the first to get the lock after its holder has died.
    #[cold]
    pub fn undo_partial_take(&self) {
        let record = &*self.undo;
        if record.transaction.load(Relaxed) != self.transaction.number() {
            record.taker.store(0, Relaxed);
        } else if record.taker.load(Relaxed) == TAKER_DIED {
            if self.kind == Kind::Mutex {
                let was_abandoned = record.was_abandoned.load(Relaxed).min(1);
                self.transaction.set(&self.state.depth, 0);
                self.transaction.set(&self.state.abandoned, was_abandoned);
            }
            self.add_units(1);
        }
    }
}
