//! Giving a unit straight to a busy waiter, so that no sleeper has to be woken for it.
//!
//! The waiter may be suspended or gone, so the giver waits a moment for an answer, and otherwise
//! takes its offer back. They meet in the waiter's mailbox, since the object may be freed as soon as
//! the waiter has the unit. A mailbox holds a [`Ticket`], which is never used twice, and a state:
//!
//! | state | meaning | set by |
//! |---|---|---|
//! | `CLOSED` | | the waiter, to accept an offer or to leave; the giver, to take one back |
//! | `OPEN` | the ticket's waiter busy-waits | that waiter, over anything but `OFFERED` |
//! | `OFFERED` | and a giver awaits its answer | that giver |

use super::{Deadline, Plan};
use crate::sys::atomic::AtomicU64;
use crate::sys::atomic::Ordering::{Acquire, Relaxed, Release};
use crate::sys::thread::{self, INDICES};

const CLOSED: u64 = 0;
const OPEN: u64 = 1;
const OFFERED: u64 = 2;
const STATE: u64 = 3;
/// In a slot, in place of a ticket.
const WITHDRAWN: u64 = u64::MAX;
const ONE_INDEX: u64 = STATE + 1;
const ONE_USE: u64 = ONE_INDEX * INDICES as u64;

#[repr(align(64))]
struct Mailbox(AtomicU64);

#[cfg(not(loom))]
static MAILBOXES: [Mailbox; INDICES] = [const { Mailbox(AtomicU64::new(0)) }; INDICES];
#[cfg(loom)]
loom::lazy_static! {
    static ref MAILBOXES: [Mailbox; loom::MAX_THREADS + 1] =
        core::array::from_fn(|_| Mailbox(AtomicU64::new(0)));
}

/// A mailbox's index, below the number of times that it has been opened.
#[derive(Clone, Copy)]
pub struct Ticket(u64);

impl Ticket {
    fn mailbox(self) -> &'static AtomicU64 {
        &MAILBOXES[(self.0 / ONE_INDEX) as usize % INDICES].0
    }

    fn is(self, state: u64) -> bool {
        self.mailbox().load(Relaxed) == self.0 | state
    }

    /// Whether a unit was on offer, which is now the caller's.
    pub fn accept(self) -> bool {
        let (mailbox, offered) = (self.mailbox(), self.0 | OFFERED);
        // Acquire pairs with the release in `HandoffSlot::give`.
        self.is(OFFERED)
            && (mailbox.compare_exchange(offered, self.0 | CLOSED, Acquire, Relaxed)).is_ok()
    }

    /// An offer that has just come is left for its giver to take back.
    pub fn close(self) {
        let _ = (self.mailbox()).compare_exchange(self.0 | OPEN, self.0 | CLOSED, Relaxed, Relaxed);
    }
}

/// Where an object of one process names its busy waiter. A hint: a ticket that is over, or any
/// other bytes, open no mailbox.
#[repr(transparent)]
pub struct HandoffSlot(AtomicU64);

impl HandoffSlot {
    pub fn new() -> Self {
        Self(AtomicU64::new(0))
    }

    fn ticket(&self) -> Ticket {
        Ticket(self.0.load(Relaxed) & !STATE)
    }

    pub fn is_taken(&self) -> bool {
        !self.is_withdrawn() && self.ticket().is(OPEN)
    }

    pub fn is_free(&self) -> bool {
        !self.is_withdrawn() && !self.ticket().is(OPEN)
    }

    /// Ends hand-offs for good.
    pub fn withdraw(&self) {
        self.0.store(WITHDRAWN, Relaxed);
    }

    fn is_withdrawn(&self) -> bool {
        self.0.load(Relaxed) == WITHDRAWN
    }

    pub fn take(&self) -> Option<Ticket> {
        let index = thread::index() as u64 * ONE_INDEX;
        let next = |old: u64| Ticket((old & !(ONE_USE - 1)).wrapping_add(ONE_USE) | index);
        let open = |old| (old & STATE != OFFERED).then(|| next(old).0 | OPEN);
        let old = Ticket(index).mailbox().fetch_update(Relaxed, Relaxed, open);
        let ticket = next(old.ok()?);
        let occupy = |slot| (slot != WITHDRAWN).then_some(ticket.0);
        let _ = self.0.fetch_update(Relaxed, Relaxed, occupy);
        Some(ticket)
    }

    /// Whether the waiter in the slot took a unit. If so the slot, at `address`, may have been freed.
    pub fn give(&self, address: usize) -> bool {
        let ticket = self.ticket();
        let (mailbox, offered) = (ticket.mailbox(), ticket.0 | OFFERED);
        let offer = || mailbox.compare_exchange(ticket.0 | OPEN, offered, Release, Relaxed);
        let Some(plan) = Plan::for_answer(address).filter(|_| offer().is_ok()) else {
            return false;
        };
        // A load that is stale only leaves the verdict to the exchange.
        plan.follow(&Deadline::NEVER, || !ticket.is(OFFERED))
            || (mailbox.compare_exchange(offered, ticket.0 | CLOSED, Relaxed, Relaxed)).is_err()
    }
}
