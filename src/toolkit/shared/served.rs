//! Waits whose request another thread carries out: the server, which is whoever made it possible.
//!
//! No server runs when a process ends, so waiters that depend on one take naps and look.

use super::queue::{Place, Queue, Waiter};
use crate::sys::clock::MILLISECOND;
use crate::sys::futex::{Queues, Scope, Wake};
use crate::sys::{Errno, Result, sched};
use crate::wait::{Awaited, Deadline, busy_wait};
use core::sync::atomic::{AtomicU32, Ordering::Relaxed};

/// The first waiter's nap. The second's is twice as long, and so on: one look serves them all.
const SHORTEST_NAP: u64 = 10 * MILLISECOND;
const MOST_NAPS_IN_ONE: u64 = 32;

/// Any timeout makes the kernel report a signal in spite of `SA_RESTART`, as it does in `semop`.
const LONGEST_SLEEP: u64 = 3_600_000 * MILLISECOND;

const UNDECIDED: u32 = 0;
const SERVER_DECIDES: u32 = 1;
const WITHDRAWN: u32 = 2;

/// Who decides about a queued request. A waiter that cannot get the lock by its deadline leaves
/// without it, unless the holder may be carrying out its request. Relaxed: one word decides, and it
/// guards no data.
#[derive(Default)]
#[repr(transparent)]
pub struct Decider(AtomicU32);

impl Decider {
    /// For the waiter, under the lock.
    pub fn reset(&self) {
        self.0.store(UNDECIDED, Relaxed);
    }

    pub fn is_sound(&self) -> bool {
        self.0.load(Relaxed) <= WITHDRAWN
    }

    /// False if the waiter has withdrawn.
    pub fn claim_for_server(&self) -> bool {
        self.claim(SERVER_DECIDES)
    }

    fn claim(&self, decider: u32) -> bool {
        let found = (self.0).compare_exchange(UNDECIDED, decider, Relaxed, Relaxed);
        found.is_ok() || found == Err(decider)
    }

    /// Takes the lock after a sleep. Fails only if the object is damaged, or the request is sure
    /// never to be carried out. The waiter has then left as a dead one would.
    pub fn relock<T>(
        &self,
        waiter: &Waiter,
        mut deadline: &Deadline,
        lock: impl Fn(Option<&Deadline>) -> Result<T>,
    ) -> Result<T> {
        loop {
            match lock(Some(deadline)) {
                Err(error) if error != Errno::EBADMSG && !self.claim(WITHDRAWN) => {}
                result => return result.inspect_err(|_| _ = waiter.liveness.release()),
            }
            deadline = &Deadline::NEVER;
            // The kernel may be refusing to let this thread sleep.
            sched::yield_cpu();
        }
    }
}

/// One sleep, planned under the lock and taken without it.
pub struct Sleep<'a> {
    waiter: &'a Waiter,
    key: u32,
    limit: Option<u64>,
}

impl<'a> Sleep<'a> {
    pub fn plan(queue: &Queue, place: Place<'a>, napping: bool) -> Self {
        place.napping.store(napping.into(), Relaxed);
        let ahead = || queue.waiting().take_while(|one| *one != place).count() as u64;
        let nap = napping.then(|| SHORTEST_NAP * (1 + ahead()).min(MOST_NAPS_IN_ONE));
        Self {
            waiter: place.waiter(),
            key: place.events.key(),
            // In a model, a limit would hide lost wake-ups.
            limit: (!cfg!(loom)).then_some(nap.unwrap_or(LONGEST_SLEEP)),
        }
    }

    /// `last` is how the sleep before this one ended.
    pub fn take(self, address: usize, deadline: &Deadline, last: Wake) -> Wake {
        let events = &self.waiter.events;
        let notified = || events.has_advanced(self.key);
        // After a nap, a wake is no likelier now than at any other time.
        if last != Wake::NapOver && busy_wait(address, Awaited::Event, deadline, notified) {
            return Wake::Woken;
        }
        let word = events.announce_sleep();
        let wake = deadline.sleep(word, self.key, Scope::Shared, Queues::ALL, self.limit);
        events.end_sleep();
        wake
    }
}

impl Waiter {
    /// Has the waiter plan its sleep again, unless it naps already.
    pub fn start_napping(&self) {
        if self.napping.load(Relaxed) == 0 {
            self.events.notify();
        }
    }
}
