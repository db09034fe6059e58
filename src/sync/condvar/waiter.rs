//! One thread's wait on a private condition variable. It lives on that thread's stack.
//!
//! | `state` | meaning | set by |
//! |---|---|---|
//! | `AWAKE` or `ASLEEP` | in the list | the waiter |
//! | `LEAVING` | in the list, which it will leave by itself; signals pass it by | the waiter |
//! | `DEFERRED` | the same, but only once it has its inheriting mutex; a broadcast or `destroy` takes it out sooner | the waiter; or, with `ASLEEP` and `PINNED`, the one who signalled it there |
//! | `CHOSEN`, perhaps with `ASLEEP` and `PINNED` | taken from the list by a signaller, who still needs it | that signaller; the waiter may add `ASLEEP` |
//! | `RELEASED`, perhaps with `PINNED`, `REQUEUED` and `IN_BATCH` | free to go | that signaller, when it has done with the variable |
//! | `GONE` | has seen that, so that no late requeue can match | the waiter |

use super::list::{Linked, Links};
use crate::sync::mutex::{Mutex, Requeue};
use crate::sys::Errno;
use crate::sys::atomic::AtomicU32;
use crate::sys::atomic::Ordering::{self, Acquire, Relaxed};
use crate::sys::clock::{MICROSECOND, MILLISECOND, rough_now, rough_since};
use crate::sys::futex::{self, Address, InheritingQueue, Scope, Word};
use crate::wait::{
    Acknowledgement, Deadline, LONGEST_BUSY_WAIT, queue_without_claim, recent_priority,
};
use core::cell::Cell;
use core::sync::atomic::AtomicUsize;

const AWAKE: u32 = 0;
const ASLEEP: u32 = 1;
const CHOSEN: u32 = 2;
const LEAVING: u32 = 4;
const GONE: u32 = 8;
/// The waiter has one of the variable's pins.
const PINNED: u32 = 16;
/// The waiter may have been moved to the mutex's queue.
const REQUEUED: u32 = 32;
/// And others with it.
const IN_BATCH: u32 = 64;
const DEFERRED: u32 = 128;
const SIGNALLED_IN_PLACE: u32 = DEFERRED | ASLEEP | PINNED;
/// Unusual, since the kernel compares with it after the waiter's stack may have been reused.
const RELEASED: u32 = 0x7273_6300;

/// A waiter that still counts as awake after this long is not running.
const STALE: u64 = 2 * LONGEST_BUSY_WAIT;

/// One that has not got to sleep after this long may be in a signal handler.
const STALLED: u64 = MILLISECOND;

/// How long a sleeper that is not in the kernel gets to notice its release: if it is running, and if
/// it is just waking. A real-time signaller waits only for the first.
const QUICK_RESPONSE: u64 = 5 * MICROSECOND;
const SLOW_RESPONSE: u64 = 100 * MICROSECOND;
/// Up to this age a waiter may have been preempted on its way to sleep.
const LONGEST_PREEMPTION: u64 = 20 * MILLISECOND;

/// On a cache line of its own, which is all that a busy waiter reads.
#[repr(C, align(64))]
pub(super) struct Waiter {
    state: AtomicU32,
    pub priority: u8,
    means_to_busy_wait: bool,
    /// It sleeps ready to be moved to its inheriting mutex.
    pub inherits: bool,
    /// Such a sleep may have ended with the mutex's word. Only the waiter uses this.
    pub may_have_mutex: Cell<bool>,
    /// The word of the next such waiter in its batch, or 0. The release orders it.
    successor: AtomicUsize,
    pub links: Links<Self>,
    pub mutex: *const Mutex,
    pub arrival: u64,
    acknowledgement: Acknowledgement,
}

/// What a signaller is left with, since a released waiter may vanish at once.
#[derive(Clone, Copy)]
pub(super) struct Sleeper {
    address: Address,
    state: u32,
    arrival: u64,
    acknowledgement: Acknowledgement,
}

/// With the value to sleep on.
pub(super) enum Status {
    Listed(u32),
    Chosen(u32),
    Released,
}

/// What a signaller makes of a waiter.
#[derive(PartialEq)]
pub(super) enum Choice {
    Leaving,
    Pinned,
    Unpinned,
    InPlace,
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Manner {
    /// The signal will not have to be repeated.
    Final,
    /// A sleeper may be cancelled, and must then be able to pass the signal on.
    Pinning,
    /// The same for a sleeper that `inherits`.
    InPlace,
    Broadcast,
    /// Takes only a waiter that has deferred its leaving.
    Eviction,
}

#[derive(PartialEq)]
pub(super) enum Deferral {
    Signalled,
    Unsignalled,
    /// It has been taken from the list.
    TooLate,
}

/// What a waiter still has to do.
pub(super) struct Release {
    pub is_pinned: bool,
    pub requeue: Requeue,
}

fn is_released(state: u32) -> bool {
    state & RELEASED == RELEASED
}

impl Linked for Waiter {
    fn links(&self) -> &Links<Self> {
        &self.links
    }
}

impl Waiter {
    pub fn new(mutex: &Mutex, means_to_busy_wait: bool) -> Self {
        let priority = recent_priority();
        Self {
            state: AtomicU32::new(AWAKE),
            means_to_busy_wait,
            priority,
            inherits: priority > 0 && mutex.can_be_handed_over(),
            may_have_mutex: Cell::new(false),
            successor: AtomicUsize::new(0),
            links: Links::new(),
            mutex,
            arrival: rough_now(),
            acknowledgement: Acknowledgement::own(),
        }
    }

    pub fn word(&self) -> &AtomicU32 {
        &self.state
    }

    /// A hint, which may be wrong either way.
    pub fn is_awake(&self, now: u64) -> bool {
        self.means_to_busy_wait
            && self.state.load(Relaxed) == AWAKE
            && now.saturating_sub(self.arrival) < STALE
    }

    /// A hint.
    pub fn is_asleep(&self) -> bool {
        self.state.load(Relaxed) & ASLEEP != 0
    }

    /// A hint. A real-time waiter keeps its place whatever it does.
    pub fn is_stalled(&self) -> bool {
        self.priority == 0
            && self.state.load(Relaxed) == AWAKE
            && rough_now().saturating_sub(self.arrival) >= STALLED
    }

    #[inline]
    pub fn is_released(&self) -> bool {
        // Acquire pairs with `release`, after which the stack is the waiter's again.
        is_released(self.state.load(Acquire))
    }

    /// For the waiter: whether it has called `finish`.
    pub fn is_gone(&self) -> bool {
        self.state.load(Relaxed) == GONE
    }

    pub fn prepare_to_sleep(&self) -> Status {
        let mark = |state| (!is_released(state)).then_some(state | ASLEEP);
        // Acquire as in `is_released`.
        match self.state.fetch_update(Acquire, Acquire, mark) {
            Ok(AWAKE | ASLEEP) => Status::Listed(ASLEEP),
            Ok(state) => Status::Chosen(state | ASLEEP),
            Err(_) => Status::Released,
        }
    }

    /// False if a signal came first. If true, the waiter keeps the variable alive until it unlinks.
    /// Relaxed, here and below: this only settles who goes first.
    pub fn begin_to_leave(&self) -> bool {
        let leave = |state| (state & CHOSEN == 0 && !is_released(state)).then_some(LEAVING);
        self.state.fetch_update(Relaxed, Relaxed, leave).is_ok()
    }

    /// Has signals pass the waiter by, while it stays in the list to wait for its mutex.
    pub fn defer_leaving(&self) -> Deferral {
        self.acknowledgement.give(self.arrival);
        let defer = |state| matches!(state, AWAKE | ASLEEP).then_some(DEFERRED);
        match self.state.fetch_update(Relaxed, Relaxed, defer) {
            Ok(_) => Deferral::Unsignalled,
            Err(SIGNALLED_IN_PLACE) => Deferral::Signalled,
            Err(_) => Deferral::TooLate,
        }
    }

    pub fn choose(&self, manner: Manner) -> Choice {
        let choose = |state| match (state, manner) {
            (AWAKE | ASLEEP, Manner::Eviction) => None,
            (ASLEEP, Manner::Pinning) => Some(CHOSEN | ASLEEP | PINNED),
            (ASLEEP, Manner::InPlace) => Some(SIGNALLED_IN_PLACE),
            (AWAKE | ASLEEP, _)
            | (DEFERRED | SIGNALLED_IN_PLACE, Manner::Broadcast | Manner::Eviction) => {
                Some(CHOSEN | state & ASLEEP)
            }
            _ => None,
        };
        match (self.state.fetch_update(Relaxed, Relaxed, choose), manner) {
            (Err(_), _) => Choice::Leaving,
            (Ok(ASLEEP), Manner::Pinning) => Choice::Pinned,
            (Ok(ASLEEP), Manner::InPlace) => Choice::InPlace,
            _ => Choice::Unpinned,
        }
    }

    /// For the holder of the list, after [`Choice::InPlace`].
    pub fn as_signalled_in_place(&self) -> Sleeper {
        Sleeper {
            address: self.state.address(),
            state: SIGNALLED_IN_PLACE,
            arrival: self.arrival,
            acknowledgement: self.acknowledgement,
        }
    }

    /// For the thread that is about to release both.
    pub fn precede(&self, successor: &Self) {
        self.successor.store(successor.state.address().0, Relaxed);
    }

    /// Moves the next of the batch to the mutex, in case this thread has taken the signaller's CPU.
    pub fn help_successor(&self, mutex: &Mutex) {
        if let word @ 1.. = self.successor.load(Relaxed) {
            futex::requeue_inheriting(Address(word), RELEASED, mutex.inheriting_queue());
        }
    }

    /// For a waiter that has been chosen. No cancellation point.
    pub fn await_release(&self) {
        while let Status::Chosen(state) = self.prepare_to_sleep() {
            let queue = queue_without_claim();
            futex::wait_in(&self.state, state, Scope::Private, queue, None);
        }
    }

    /// For a waiter that has been released, or has left the list.
    pub fn finish(&self) -> Release {
        let state = self.state.load(Relaxed);
        self.state.store(GONE, Relaxed);
        // Stands for the stack being used again.
        #[cfg(loom)]
        self.links.overwrite();
        if state & PINNED != 0 {
            self.acknowledgement.give(self.arrival);
        }
        Release {
            is_pinned: state & PINNED != 0,
            requeue: match state & (REQUEUED | IN_BATCH) {
                0 => Requeue::None,
                REQUEUED => Requeue::Alone,
                _ => Requeue::InBatch,
            },
        }
    }

    /// Lets a chosen waiter go, and returns it if it needs a wake.
    ///
    /// # Safety
    /// The caller chose `waiter`, and does not touch it again.
    pub unsafe fn release(waiter: *const Self, requeue: Requeue) -> Option<Sleeper> {
        // SAFETY: a chosen waiter stays until the swap.
        let (word, arrival, acknowledgement) = unsafe {
            (
                &(*waiter).state,
                (*waiter).arrival,
                (*waiter).acknowledgement,
            )
        };
        let requeued = match requeue {
            Requeue::None | Requeue::Inheriting => 0,
            Requeue::Alone => REQUEUED,
            Requeue::InBatch => REQUEUED | IN_BATCH,
        };
        let (address, state) = (
            word.address(),
            RELEASED | requeued | word.load(Relaxed) & PINNED,
        );
        let before = word.swap(state, Ordering::Release);
        (before & ASLEEP != 0).then_some(Sleeper {
            address,
            state,
            arrival,
            acknowledgement,
        })
    }
}

impl Sleeper {
    pub fn is_pinned(self) -> bool {
        self.state & PINNED != 0
    }

    /// False if it was not in the kernel's queue.
    pub fn wake(self) -> bool {
        futex::wake(self.address, 1, Scope::Private) > 0
    }

    /// Moves it to another futex word, or failing that wakes it. False as for `wake`.
    pub fn move_to(self, queue: Address) -> bool {
        match futex::requeue_all(self.address, self.state, queue) {
            Some(Ok(count)) => count > 0,
            Some(Err(Errno::EAGAIN)) => false,
            _ => self.wake(),
        }
    }

    /// The same for a waiter that `inherits`. It may have fallen back on an ordinary sleep.
    pub fn move_to_inheriting(self, queue: InheritingQueue) -> bool {
        match futex::requeue_inheriting(self.address, self.state, queue) {
            Some(Ok(true)) => true,
            Some(Err(Errno::EAGAIN)) => false,
            _ => self.wake(),
        }
    }

    /// After a wake that missed a pinned waiter: whether it keeps the signal from others, because it
    /// is held up, say in a signal handler, rather than on its way into or out of the kernel.
    #[cold]
    pub fn is_held_up(self) -> bool {
        let start = rough_now();
        if cfg!(loom) {
            return rough_since(start) > 0;
        }
        let age = start.saturating_sub(self.arrival);
        let limit = LONGEST_PREEMPTION.saturating_sub(age).max(SLOW_RESPONSE);
        while !self.acknowledgement.covers(self.arrival) {
            let waited = rough_since(start);
            if waited >= QUICK_RESPONSE {
                if waited >= limit || recent_priority() > 0 {
                    return true;
                }
                Deadline::NEVER.nap(waited / 4);
            }
        }
        false
    }
}
