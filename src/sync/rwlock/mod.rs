//! Read-write locks.
//!
//! Exclusion rests on `state` alone. Who goes next rests on three hints, each of which expires:
//! `claim` keeps new writers out for a starving waiter, `hold` keeps new readers out for a waiting
//! writer, and `ranks` orders real-time waiters and those of a writer-preferring lock.

mod hold;
mod ranks;
mod waiter;

use crate::sys::atomic::AtomicU32;
use crate::sys::atomic::Ordering::{Acquire, Relaxed, Release};
use crate::sys::futex::{self, Address, EVERYONE, Queues, Scope, Word};
use crate::sys::hint::{likely, prepare_to_write};
use crate::sys::tls::per_thread;
use crate::sys::{Errno, Result, thread};
use crate::wait::{Claim, Deadline, Turns};
use core::cell::Cell;
use core::sync::atomic::AtomicU32 as Field;
use hold::Hold;
use ranks::Ranks;
use waiter::Waiter;

/// The number of read locks held.
const READERS: u32 = (1 << 29) - 1;
const WRITE_LOCKED: u32 = 1 << 29;
/// Readers or real-time writers may be asleep. A release wakes them all.
const CROWD_ASLEEP: u32 = 1 << 30;
/// Other writers may be asleep. A release wakes one, who then owes the rest this bit.
const WRITERS_ASLEEP: u32 = 1 << 31;
const ANYONE_ASLEEP: u32 = CROWD_ASLEEP | WRITERS_ASLEEP;

const CLAIMING_WRITER_QUEUE: Queues = Queues(1);
const WRITER_QUEUE: Queues = Queues(2);
const CROWD_QUEUE: Queues = Queues(4);

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Access {
    Read,
    Write,
}

/// glibc's `PTHREAD_RWLOCK_PREFER_WRITER_NONRECURSIVE_NP`. Its other two kinds act alike, as there.
pub const PREFERS_WRITERS: u16 = 2;

#[repr(C)]
pub struct RwLock {
    ranks: Ranks,
    /// The write holder's id, where glibc keeps it. Only the holder changes it.
    writer: Field,
    /// Not 0 in a shared lock that glibc initialised.
    glibc_shared: u32,
    state: AtomicU32,
    claim: Claim,
    turns: Turns,
    hold: Hold,
    /// Where glibc's static initialisers put it.
    kind: u16,
    /// 0 when private, otherwise the version of the shared format, which is 1.
    shared: u16,
}

per_thread! {
    /// How many read locks the thread holds, on any locks.
    fn read_locks_held() -> Cell<u32>
}

/// Stops at 0, because a thread may release another's read lock.
#[inline(always)]
fn forget_read_lock() {
    read_locks_held().update(|held| held.saturating_sub(1));
}

fn is_free(state: u32) -> bool {
    state & (READERS | WRITE_LOCKED) == 0
}

fn has_room_for_reader(state: u32) -> bool {
    state & (READERS | WRITE_LOCKED) < READERS
}

impl RwLock {
    pub fn new(kind: u32, scope: Scope) -> Self {
        Self {
            ranks: Ranks::default(),
            writer: Field::new(0),
            glibc_shared: 0,
            state: AtomicU32::new(0),
            claim: Claim::new(),
            shared: (scope == Scope::Shared).into(),
            turns: Turns::new(),
            hold: Hold::default(),
            kind: kind as u16,
        }
    }

    #[inline(always)]
    pub fn is_glibcs(&self) -> bool {
        self.glibc_shared != 0
    }

    #[inline(always)]
    pub fn lock_until(&self, access: Access, deadline: &Deadline) -> Result {
        prepare_to_write(&self.state);
        let taken = self.ranks.are_empty()
            && match access {
                Access::Read => !self.hold.is_set() && self.take_read(),
                Access::Write => {
                    !self.claim.is_raised()
                        && thread::id_if_at_hand().is_some_and(|id| self.take_unawaited(id))
                }
            };
        if taken {
            Ok(())
        } else {
            self.contend(access, deadline)
        }
    }

    /// Ignores the hints, except that a reader does not join others ahead of a ranked writer.
    #[inline]
    pub fn try_lock(&self, access: Access) -> Result {
        match access {
            Access::Write if self.take_write(0) => Ok(()),
            Access::Write => Err(Errno::EBUSY),
            Access::Read if !self.ranks.are_empty() && Waiter::is_barred_reader(self) => {
                Err(Errno::EBUSY)
            }
            Access::Read if self.take_read() => Ok(()),
            Access::Read if self.state.load(Relaxed) & READERS == READERS => Err(Errno::EAGAIN),
            Access::Read => Err(Errno::EBUSY),
        }
    }

    /// Any thread may release the write lock, as a child of `fork` needs to. Unlocking a free lock
    /// does nothing.
    #[inline(always)]
    pub fn unlock(&self) -> Result {
        prepare_to_write(&self.state);
        let state = self.state.load(Relaxed);
        // Every release pairs with the acquires in the `take` functions.
        let release_to = |left| self.state.compare_exchange(state, left, Release, Relaxed);
        if likely((1..=READERS).contains(&state)) {
            if likely(release_to(state - 1).is_ok()) {
                forget_read_lock();
                return Ok(());
            }
        } else if state == WRITE_LOCKED {
            self.writer.store(0, Relaxed);
            if likely(release_to(0).is_ok()) {
                return Ok(());
            }
        }
        self.unlock_among_others()
    }

    #[inline(never)]
    fn unlock_among_others(&self) -> Result {
        // The lock may be freed the moment it is released.
        let (address, scope, claimed) =
            (self.state.address(), self.scope(), self.claim.is_raised());
        let mut state = self.state.load(Relaxed);
        let before = loop {
            if state & READERS == 0 {
                if state & WRITE_LOCKED == 0 {
                    return Ok(());
                }
                self.writer.store(0, Relaxed);
                break self.state.swap(0, Release);
            }
            let left = if state & READERS == 1 { 0 } else { state - 1 };
            match self.state.compare_exchange(state, left, Release, Relaxed) {
                Ok(_) => {
                    forget_read_lock();
                    break state;
                }
                Err(now) => state = now,
            }
        };
        if !likely(before & ANYONE_ASLEEP == 0) && before & READERS <= 1 {
            wake(address, scope, before, claimed);
        }
        Ok(())
    }

    #[inline(always)]
    fn scope(&self) -> Scope {
        Scope::shared_if(self.shared != 0)
    }

    #[inline(always)]
    fn take_read(&self) -> bool {
        let join = |state| has_room_for_reader(state).then(|| state + 1);
        let taken = self.state.fetch_update(Acquire, Relaxed, join).is_ok();
        if taken {
            self.turns.count();
            read_locks_held().update(|held| held.wrapping_add(1));
        }
        taken
    }

    #[inline(always)]
    fn take_unawaited(&self, id: u32) -> bool {
        let exchange = self
            .state
            .compare_exchange(0, WRITE_LOCKED, Acquire, Relaxed);
        exchange.inspect(|_| self.writer.store(id, Relaxed)).is_ok()
    }

    #[inline]
    fn take_write(&self, owed: u32) -> bool {
        let take = |state| is_free(state).then_some(state | WRITE_LOCKED | owed);
        let taken = self.state.fetch_update(Acquire, Relaxed, take).is_ok();
        if taken {
            self.writer.store(thread::id(), Relaxed);
        }
        taken
    }

    #[cold]
    #[inline(never)]
    fn contend(&self, access: Access, deadline: &Deadline) -> Result {
        if self.writer.load(Relaxed) == thread::id() {
            return Err(Errno::EDEADLK);
        }
        Waiter::new(self, access).wait(deadline)
    }
}

/// Wakes the sleepers whose bits were just cleared from `state`.
#[cold]
#[inline(never)]
fn wake(address: Address, scope: Scope, state: u32, claimed: bool) {
    let writers = Queues(CLAIMING_WRITER_QUEUE.0 | WRITER_QUEUE.0);
    if state & CROWD_ASLEEP != 0 {
        futex::wake_in(address, EVERYONE, scope, CROWD_QUEUE);
    }
    if state & WRITERS_ASLEEP != 0
        && (!claimed || futex::wake_in(address, 1, scope, CLAIMING_WRITER_QUEUE) == 0)
    {
        futex::wake_in(address, 1, scope, writers);
    }
}
