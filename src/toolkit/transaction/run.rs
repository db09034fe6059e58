//! Running a transaction until it commits, nesting, and undoing what does not.

use super::domain::keep_order_in_models;
use super::state::{IDLE, Level, Savepoint, Undo};
use super::{Exit, Step, Transaction};
use crate::sys::Result;
use crate::sys::atomic::Ordering::{Relaxed, Release, SeqCst};
use crate::wait::Deadline;
use crate::wait::cancel::with_cleanup;

impl Transaction {
    /// Runs `body` until a run of it commits or is cancelled. Without a deadline (not even `NEVER`)
    /// this is a try.
    #[inline]
    pub fn run(&self, deadline: Option<&Deadline>, body: impl Fn() -> Step) -> Result {
        self.deadline.set(deadline.copied());
        self.setbacks.set(0);
        let run_until_done = move || loop {
            self.begin();
            match body().and_then(|()| self.commit()) {
                Ok(()) => return Ok(()),
                Err(exit) => self.recover(exit)?,
            }
        };
        let result = with_cleanup(move || self.abandon(), run_until_done);
        self.end();
        result
    }

    /// Runs `body` as part of the present run. Unless it succeeds, what it did is undone. What it
    /// read stays in the read set, since the outcome depended on that.
    pub(super) fn nest(&self, body: impl FnOnce() -> Step) -> Step {
        let (outer, savepoint) = (self.level.get(), self.savepoint());
        let undo = || {
            self.roll_back(savepoint);
            self.level.set(outer);
        };
        self.level.set(Level {
            first_write: savepoint.writes,
            ..outer
        });
        let step = with_cleanup(undo, body);
        match step {
            Ok(()) => self.level.set(outer),
            Err(_) => undo(),
        }
        step
    }

    #[inline]
    fn begin(&self) {
        let snapshot = self.domain.now();
        self.snapshot.set(snapshot);
        self.alarm.set(Deadline::NEVER);
        // SeqCst with the fence in `Domain::advance_past_commits`: that thread sees this run, or
        // this run sees all that was committed before.
        self.status.since.store(snapshot, SeqCst);
        keep_order_in_models();
    }

    /// Undoes a run that ended early, and waits until the next is worth starting.
    #[cold]
    #[inline(never)]
    fn recover(&self, exit: Exit) -> Result {
        self.discard_run();
        match exit {
            Exit::Conflict => self.resolve_conflict()?,
            Exit::Retry => {
                self.give_up_priority();
                self.await_change()?;
                self.setbacks.set(0);
            }
            Exit::Cancel(error) | Exit::GiveUp(error) => return Err(error),
        }
        self.reads.clear();
        Ok(())
    }

    /// Keeps the read set.
    fn discard_run(&self) {
        self.roll_back(Savepoint {
            writes: 0,
            undo: 0,
            retired: self.retired.committed(),
        });
        self.leave_run();
    }

    #[inline]
    pub(super) fn leave_run(&self) {
        // Release pairs with `since`: the run's accesses come before any block is freed.
        self.status.since.store(IDLE, Release);
    }

    #[inline]
    fn end(&self) {
        self.reads.clear();
        self.runner.store(0, Relaxed);
        if self.has_priority.get() {
            self.give_up_priority();
        }
        if self.retired.is_due() {
            self.reclaim();
        }
    }

    /// The thread is leaving by cancellation, an exception or a jump, from its function or a wait.
    #[cold]
    fn abandon(&self) {
        crate::watch::end_wait();
        self.entry.interest.store(0, Relaxed);
        self.level.set(Level::default());
        self.discard_run();
        self.end();
    }

    fn savepoint(&self) -> Savepoint {
        Savepoint {
            writes: self.writes.len(),
            undo: self.undo.len(),
            retired: self.retired.len(),
        }
    }

    #[inline(never)]
    fn roll_back(&self, savepoint: Savepoint) {
        while let Some(undo) = self.undo.pop_above(savepoint.undo) {
            match undo {
                Undo::Overwrite { index, value } => self.writes.set_value(index as usize, value),
                // SAFETY: from `malloc`, and its address never left the run.
                Undo::Allocation(block) => unsafe { libc::free(block) },
            }
        }
        self.writes.truncate(savepoint.writes);
        self.retired.truncate(savepoint.retired);
    }
}
