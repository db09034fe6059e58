//! One thread's wait for a read-write lock.

use super::holdoff::Period;
use super::ranks::Rank;
use super::state::{
    ANYONE_ASLEEP, READERS_ASLEEP, WRITERS_ASLEEP, is_free, is_full, is_write_locked,
    may_have_readers,
};
use super::throttle::{Outcome, busy_wait_if_room};
use super::{
    Access, CLAIMING_WRITER_QUEUE, PREFERS_WRITERS, READER_QUEUE, RwLock, WRITER_QUEUE,
    read_locks_held,
};
use crate::sync::identity;
use crate::sys::atomic::Ordering::{Acquire, Relaxed, Release};
use crate::sys::clock::{MILLISECOND, rough_now, rough_since};
use crate::sys::futex::Wake;
use crate::sys::{Errno, Result, thread};
use crate::wait::{
    Aging, Awaited, CLAIM_TIMEOUT, Deadline, Recheck, busy_wait_inline, fresh_priority,
};
use crate::watch;

/// How long a free lock is left to a higher-ranked waiter, who may be suspended or gone. One that merely
/// waits for a CPU, or for the next period of a CPU quota, is back sooner.
const RANK_TIMEOUT: u64 = 250 * MILLISECOND;

enum Turn {
    Now,
    /// After the holders have left, which wakes the waiter.
    AfterRelease,
    /// After someone else, or at the latest in this many nanoseconds.
    Within(u64),
}

impl RwLock {
    #[cold]
    #[inline(never)]
    pub(super) fn contend(&self, access: Access, deadline: &Deadline) -> Result {
        if self.writer.load(Relaxed) == thread::id() {
            return Err(Errno::EDEADLK);
        }
        Waiter::new(self, access).wait(deadline)
    }

    #[cold]
    pub(super) fn bars_readers(&self) -> bool {
        Waiter::new(self, Access::Read).waits_behind_writer() && !is_free(self.settled_state())
    }
}

struct Waiter<'a> {
    lock: &'a RwLock,
    access: Access,
    aging: Aging,
    recheck: Recheck,
    priority: Option<u8>,
    is_listed: bool,
    outranked_since: Option<u64>,
    /// The one hold-off that a reader gives way to.
    holdoff: Option<Period>,
    has_slept: bool,
    has_met_readers: bool,
}

impl<'a> Waiter<'a> {
    fn new(lock: &'a RwLock, access: Access) -> Self {
        Self {
            lock,
            access,
            aging: Aging::start(),
            recheck: Recheck::default(),
            priority: None,
            is_listed: false,
            outranked_since: None,
            holdoff: None,
            has_slept: false,
            has_met_readers: false,
        }
    }

    fn wait(mut self, deadline: &Deadline) -> Result {
        let kind = match self.access {
            Access::Read => watch::Kind::ReadLock,
            Access::Write => watch::Kind::WriteLock,
        };
        watch::begin_wait!(kind, identity(self.lock), deadline.is_set());
        let result = self.take_until(deadline);
        self.leave(result.is_ok());
        watch::end_wait();
        result
    }

    fn take_until(&mut self, deadline: &Deadline) -> Result {
        let lock = self.lock;
        loop {
            if self.has_slept && self.attempt() {
                return Ok(());
            }
            let outcome = self.busy_wait(deadline);
            if matches!(outcome, Outcome::GotLock) || self.attempt() {
                return Ok(());
            }
            if self.access == Access::Read && is_full(lock.state.load(Relaxed)) {
                return Err(Errno::EAGAIN);
            }
            let wake = match outcome {
                Outcome::Nap(time) if self.may_nap() => deadline.nap(time),
                _ => self.sleep(deadline),
            };
            match wake {
                Wake::TimedOut => return self.take_out_of_turn(),
                Wake::Failed(error) => return Err(error),
                Wake::Woken => self.outranked_since = None,
                Wake::Changed | Wake::Interrupted | Wake::NapOver => {}
            }
        }
    }

    fn busy_wait(&mut self, deadline: &Deadline) -> Outcome {
        let (object, awaited) = (identity(self.lock), Awaited::CountingLock(&self.lock.turns));
        busy_wait_if_room(object, self.access, || {
            busy_wait_inline(object, awaited, deadline, || self.attempt())
        })
    }

    /// Those who are served in order have to be where a release can wake them.
    fn may_nap(&mut self) -> bool {
        !self.aging.is_starving() && !self.is_ranked()
    }

    fn attempt(&mut self) -> bool {
        // A reader needs to know whether the lock is free only to follow the ranks.
        let state = match self.access {
            Access::Read if self.lock.ranks.are_empty() => self.lock.state.load(Relaxed),
            _ => self.lock.settled_state(),
        };
        matches!(self.turn(state), Turn::Now) && self.take()
    }

    fn take(&self) -> bool {
        match self.access {
            Access::Read => self.lock.take_read(),
            Access::Write if self.has_slept => self.lock.take_write(WRITERS_ASLEEP),
            Access::Write => self.lock.take_write(0),
        }
    }

    /// POSIX lets no call time out on a lock that it could have had at once.
    fn take_out_of_turn(&mut self) -> Result {
        let barred = match self.access {
            Access::Read => self.lock.bars_readers(),
            Access::Write => !is_free(self.lock.settled_state()),
        };
        (!barred && self.take())
            .then_some(())
            .ok_or(Errno::ETIMEDOUT)
    }

    fn turn(&mut self, state: u32) -> Turn {
        let excluded = match self.access {
            Access::Read => is_write_locked(state),
            Access::Write => !is_free(state),
        };
        if excluded {
            self.outranked_since = None;
            self.aging.lost(&self.lock.claim);
            if may_have_readers(state) && !core::mem::replace(&mut self.has_met_readers, true) {
                self.lock.holdoff.start_brief();
            }
            return Turn::AfterRelease;
        }
        if !is_free(state) && self.waits_behind_writer() {
            self.outranked_since = None;
            return Turn::AfterRelease;
        }
        if is_free(state) && self.defers_to_rank() {
            return Turn::Within(RANK_TIMEOUT);
        }
        match self.access {
            Access::Read => self.time_held_back().map_or(Turn::Now, Turn::Within),
            Access::Write if self.aging.defers_to(&self.lock.claim) => Turn::Within(CLAIM_TIMEOUT),
            Access::Write => Turn::Now,
        }
    }

    fn priority(&mut self) -> u8 {
        *self.priority.get_or_insert_with(fresh_priority)
    }

    fn rank(&mut self) -> Rank {
        Rank::new(self.priority(), self.access)
    }

    fn is_ranked(&mut self) -> bool {
        self.is_preferred_writer() || self.priority() > 0
    }

    fn is_preferred_writer(&self) -> bool {
        self.access == Access::Write && self.lock.kind == PREFERS_WRITERS
    }

    /// A preferred writer's rank keeps new readers out without one.
    fn needs_holdoff(&self) -> bool {
        self.access == Access::Write && !(self.is_listed && self.is_preferred_writer())
    }

    fn is_outranked(&mut self) -> bool {
        let ranks = &self.lock.ranks;
        !ranks.are_empty() && ranks.outrank(self.rank())
    }

    /// Whether a reader must wait for a writer however long the present readers stay. Under default
    /// attributes only a real-time thread does, and not if it may be one of those readers.
    fn waits_behind_writer(&mut self) -> bool {
        self.is_outranked()
            && (self.lock.kind == PREFERS_WRITERS
                || self.priority() > 0 && read_locks_held().get() == 0)
    }

    fn defers_to_rank(&mut self) -> bool {
        if !self.is_outranked() {
            return false;
        }
        let expired =
            rough_since(*self.outranked_since.get_or_insert_with(rough_now)) >= RANK_TIMEOUT;
        if expired {
            self.lock.ranks.evict_above(self.rank());
        }
        !expired
    }

    fn time_held_back(&mut self) -> Option<u64> {
        let current = self.lock.holdoff.current();
        let left = current.time_left()?;
        // Learning the priority takes a system call, which a brief hold-off is not worth.
        let gives_way = *self.holdoff.get_or_insert(current) == current
            && !self.aging.is_claimant()
            && (current.is_brief() || self.priority() == 0);
        gives_way.then_some(left)
    }

    fn sleep(&mut self, deadline: &Deadline) -> Wake {
        let lock = self.lock;
        self.enlist();
        let (asleep, queue) = if self.access == Access::Read || self.priority() > 0 {
            (READERS_ASLEEP, READER_QUEUE)
        } else if self.aging.is_claimant() {
            (WRITERS_ASLEEP, CLAIMING_WRITER_QUEUE)
        } else {
            (WRITERS_ASLEEP, WRITER_QUEUE)
        };
        // The bit goes up before the hints are read. Acquire pairs with the release in `leave`:
        // either this thread sees a hint withdrawn, or whoever withdraws it sees the bit.
        let state = lock.state.fetch_or(asleep, Acquire) | asleep;
        if !lock.await_slots(state) {
            return Wake::Changed;
        }
        let longest = match self.turn(state) {
            Turn::Now => return Wake::Changed,
            Turn::Within(time) => Some(time),
            Turn::AfterRelease if self.needs_holdoff() && may_have_readers(state) => {
                let until_next = lock.holdoff.renew(self.aging.waited());
                // In a model a limit would hide lost wake-ups.
                Some(until_next).filter(|_| !cfg!(loom))
            }
            Turn::AfterRelease => self.recheck.next_limit(),
        };
        self.has_slept = true;
        deadline.sleep(&lock.state, state, lock.scope(), queue, longest)
    }

    /// Lists a waiter whose rank matters, again if it was evicted.
    fn enlist(&mut self) {
        let (ranks, rank) = (&self.lock.ranks, self.rank());
        if self.is_ranked() && !(self.is_listed && ranks.contain(rank)) {
            self.is_listed = ranks.add(rank);
        }
    }

    fn leave(&mut self, has_lock: bool) {
        let lock = self.lock;
        self.aging.leave(&lock.claim);
        let leaves_an_equal = self.is_listed && lock.ranks.remove(self.rank());
        if self.access == Access::Write {
            lock.holdoff.clear();
        }
        if !has_lock && self.may_be_relied_on() {
            // Behind a writer nobody could go on, so its release is left to wake them. This release
            // and that of `wake_waiters` pair with the acquire in `sleep`.
            let defer = |state| is_write_locked(state).then_some(state | WRITERS_ASLEEP);
            if lock.state.fetch_update(Release, Relaxed, defer).is_err() {
                // Nor could those whom an equal keeps out. The last of them wakes the readers.
                lock.wake_waiters(match leaves_an_equal && self.is_preferred_writer() {
                    true => WRITERS_ASLEEP,
                    false => ANYONE_ASLEEP,
                });
            }
        }
    }

    /// Whether others may be asleep only for this waiter's sake, or owed a wake that it used up.
    /// Readers are woken together, so one owes nothing.
    fn may_be_relied_on(&self) -> bool {
        self.access == Access::Write || self.is_listed || self.aging.is_claimant()
    }
}
