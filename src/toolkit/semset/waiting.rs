//! Lists that have to wait, and applying them on their callers' behalf.

use super::operations::{List, Operation, Verdict, is_feasible};
use super::state::{Locked, QueuedList, SemaphoreSet};
use crate::sys::futex::Wake;
use crate::sys::{Errno, Result, process};
use crate::toolkit::shared::{Decider, Place, Sleep, ensure};
use crate::wait::Deadline;
use crate::watch::{self, Kind};
use core::sync::atomic::{AtomicU32, AtomicU64, Ordering::Relaxed};
use rsync_posix_formats::toolkit::Process;
use rsync_posix_formats::toolkit::queue::WAITING;
use rsync_posix_formats::toolkit::semset::MAX_OPERATIONS;

/// A waiter's phase once its list has been dealt with: this plus the error number, if any.
const SETTLED: u32 = WAITING + 1;

impl Default for QueuedList {
    fn default() -> Self {
        Self {
            process: AtomicU64::new(0),
            length: AtomicU32::new(0),
            decider: Decider::default(),
            operations: core::array::from_fn(|_| AtomicU64::new(0)),
        }
    }
}

impl QueuedList {
    fn fill(&self, operations: &[Operation], process: Process) {
        self.process.store(process.0, Relaxed);
        self.decider.reset();
        self.length.store(operations.len() as u32, Relaxed);
        for (slot, operation) in self.operations.iter().zip(operations) {
            slot.store(operation.pack(), Relaxed);
        }
    }

    fn is_sound(&self) -> bool {
        (1..=MAX_OPERATIONS).contains(&(self.length.load(Relaxed) as usize))
            && self.decider.is_sound()
            && self.iter().all(Operation::has_known_flags)
    }

    fn iter(&self) -> impl List {
        let slots = self.operations.iter();
        let slots = slots.take(self.length.load(Relaxed) as usize);
        slots.map(|slot| Operation::unpack(slot.load(Relaxed)))
    }
}

impl SemaphoreSet {
    /// Applies the whole list at one instant. Without a deadline, gives `EAGAIN` rather than wait.
    pub fn apply(&self, operations: &[Operation], deadline: Option<&Deadline>) -> Result {
        self.validate(operations)?;
        let list = operations.iter().copied();
        let undone = list.clone().any(Operation::is_undone);
        let process = if undone {
            process::current()
        } else {
            Process(0)
        };
        watch::using(Kind::SemaphoreSet, self.address());
        let set = self.lock(deadline)?;
        if undone {
            self.processes.take(&self.state.processes_used, process);
        }
        match set.judge(list.clone(), process)? {
            Verdict::Ready => {
                set.perform(list, process)?;
                set.serve_waiters();
                Ok(())
            }
            _ if !is_feasible(operations) => Err(Errno::ERANGE),
            Verdict::Refused => Err(Errno::EAGAIN),
            Verdict::Blocked(request) => {
                let deadline = deadline.ok_or(Errno::EAGAIN)?;
                let place = set.enqueue(operations, process, request)?;
                watch::begin_wait!(Kind::SemaphoreSet, self.address(), deadline.is_set());
                let result = self.wait(set, place, deadline);
                watch::end_wait();
                result
            }
        }
    }

    fn validate(&self, operations: &[Operation]) -> Result {
        if operations.len() > MAX_OPERATIONS {
            Err(Errno::E2BIG)
        } else if operations.is_empty() || !operations.iter().all(|one| one.has_known_flags()) {
            Err(Errno::EINVAL)
        } else if (operations.iter()).any(|one| usize::from(one.index) >= self.len()) {
            Err(Errno::EFBIG)
        } else {
            Ok(())
        }
    }

    #[cold]
    fn wait<'a>(&'a self, mut set: Locked<'a>, place: Place, deadline: &Deadline) -> Result {
        let list = self.lists.get(place.index()).ok_or(Errno::EBADMSG)?;
        let mut wake = Wake::Woken;
        loop {
            if let Some(outcome) = set.outcome(place, wake) {
                self.queue.leave(&set.transaction, place);
                return outcome;
            }
            list.decider.reset();
            let sleep = Sleep::plan(&self.queue, place, set.has_adjustments());
            drop(set);
            wake = sleep.take(self.address(), deadline, wake);
            set = (list.decider).relock(&place, deadline, |by| self.lock_even_if_removed(by))?;
        }
    }
}

impl<'a> Locked<'a> {
    fn enqueue(
        &self,
        operations: &[Operation],
        process: Process,
        request: u32,
    ) -> Result<Place<'a>> {
        self.queue.remove_dead(&self.transaction);
        let place = self.set.queue.join(&self.transaction, request)?;
        let (index, used) = (place.index(), &self.state.lists_used);
        let list = match self.lists.get(index) {
            Some(list) if (index as u32) < used.load(Relaxed) => list,
            _ => (self.lists.reserve(index))
                .inspect(|_| used.store(index as u32 + 1, Relaxed))
                .inspect_err(|_| self.queue.leave(&self.transaction, place))?,
        };
        list.fill(operations, process);
        Ok(place)
    }

    fn outcome(&self, place: Place, wake: Wake) -> Option<Result> {
        if place.resume() && wake != Wake::Interrupted && !self.is_removed() {
            self.serve_waiters();
        }
        Some(Err(match (place.phase.get().checked_sub(SETTLED), wake) {
            (Some(0), _) => return Some(Ok(())),
            (Some(error), _) => [Errno::EAGAIN, Errno::ERANGE, Errno::ENOSPC]
                .into_iter()
                .find(|known| known.code() as u32 == error)
                .unwrap_or(Errno::EBADMSG),
            _ if !place.is_waiting() || !place.liveness.is_mine() => Errno::EBADMSG,
            _ if self.is_removed() => Errno::EIDRM,
            (None, Wake::TimedOut) => Errno::ETIMEDOUT,
            (None, Wake::Interrupted) => Errno::EINTR,
            (None, Wake::Failed(error)) => error,
            (None, _) => return None,
        }))
    }

    /// To be called after every change to the values.
    #[inline]
    pub(super) fn serve_waiters(&self) {
        if !self.queue.is_empty() {
            self.serve_queue();
        }
    }

    fn serve_queue(&self) {
        watch::signalling(Kind::SemaphoreSet, self.address());
        self.queue.remove_dead(&self.transaction);
        loop {
            // Lists that only wait for zero go first: any other list might end that zero.
            for place in self.queue.waiting() {
                self.serve(place, false);
            }
            if !self.queue.waiting().any(|place| self.serve(place, true)) {
                break;
            }
        }
        if self.has_adjustments() {
            self.queue.waiting().for_each(|one| one.start_napping());
        }
    }

    /// Settles the waiter if it can, provided that `altering` describes its list.
    fn serve(&self, place: Place, altering: bool) -> bool {
        let Some(list) = self.lists.get(place.index()) else {
            return false;
        };
        if list.iter().any(|operation| operation.change != 0) != altering {
            return false;
        }
        let process = Process(list.process.load(Relaxed));
        let verdict = ensure(list.is_sound()).and_then(|()| self.judge(list.iter(), process));
        let result = match verdict {
            Ok(Verdict::Blocked(request)) => {
                place.request.store(request, Relaxed);
                return false;
            }
            Ok(Verdict::Ready) if altering => {
                if !(place.try_notify() && list.decider.claim_for_server()) {
                    return false;
                }
                self.perform(list.iter(), process)
            }
            verdict => {
                place.events.notify();
                match verdict {
                    Ok(Verdict::Refused) => Err(Errno::EAGAIN),
                    verdict => verdict.map(drop),
                }
            }
        };
        let error = result.err().map_or(0, |error| error.code() as u32);
        self.transaction.set(&place.phase, SETTLED + error);
        true
    }
}
