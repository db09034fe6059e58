//! Read-write locks.
//!
//! Exclusion rests on `state`, and under a [bias] also on the readers' slots.
//!
//! Who goes next rests on three hints, each of which expires: `claim` keeps new writers out for a
//! starving waiter, `holdoff` keeps new readers out for a waiting writer, and `ranks` orders real-time
//! waiters and those of a writer-preferring lock.

mod bias;
mod credit;
mod holdoff;
mod ranks;
mod slots;
mod state;
mod throttle;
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
use credit::Credit;
use holdoff::Holdoff;
use ranks::Ranks;
use slots::Entry;
pub use state::Access;
use state::{
    ANYONE_ASLEEP, FEW_READERS, MOST_READERS, READERS_ASLEEP, WRITE_LOCKED, WRITERS_ASLEEP,
    counted_readers, is_biased, is_free, is_full, is_write_locked, uses_slots, without_one_reader,
};
#[cfg(loom)]
pub use throttle::waits_until_nap;

const CLAIMING_WRITER_QUEUE: Queues = Queues(1);
const WRITER_QUEUE: Queues = Queues(2);
const READER_QUEUE: Queues = Queues(4);

/// glibc's `PTHREAD_RWLOCK_PREFER_WRITER_NONRECURSIVE_NP`. Its other two kinds act alike, as there.
pub const PREFERS_WRITERS: u8 = 2;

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
    holdoff: Holdoff,
    /// Where glibc's static initialisers put it.
    kind: u8,
    credit: Credit,
    /// 0 when private, otherwise the version of the shared format, which is 1.
    shared: u16,
}

#[cfg(not(loom))]
const _: () = {
    use core::mem::offset_of;
    use rsync_posix_formats::watch::objects::{RwLockView, prefers_writers};
    assert!(size_of::<libc::pthread_rwlock_t>() == size_of::<RwLockView>());
    assert!(offset_of!(RwLock, writer) == offset_of!(RwLockView, writer));
    assert!(offset_of!(RwLock, kind) == offset_of!(RwLockView, kind));
    assert!(prefers_writers(PREFERS_WRITERS as u32));
    // The serial number follows the last field.
    assert!(offset_of!(RwLock, shared) + size_of::<u16>() == offset_of!(RwLockView, serial));
    assert!(size_of::<RwLock>() <= size_of::<RwLockView>());
};

per_thread! {
    /// How many read locks the thread holds, on any locks.
    fn read_locks_held() -> Cell<u32>
}

#[inline(always)]
fn note_read_lock() {
    read_locks_held().update(|held| held.wrapping_add(1));
}

/// Stops at 0, because a thread may release another's read lock.
#[inline(always)]
fn forget_read_lock() {
    read_locks_held().update(|held| held.saturating_sub(1));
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
            holdoff: Holdoff::default(),
            kind: kind as u8,
            credit: Credit::default(),
        }
    }

    #[inline(always)]
    pub fn is_glibcs(&self) -> bool {
        self.glibc_shared != 0
    }

    #[inline(always)]
    pub fn lock_until(&self, access: Access, deadline: &Deadline) -> Result {
        match access {
            Access::Read => self.read_until(deadline),
            Access::Write => self.write_until(deadline),
        }
    }

    /// Must not ask for the line in order to write it: the readers of a biased lock share it.
    #[inline(always)]
    fn read_until(&self, deadline: &Deadline) -> Result {
        let state = self.state.load(Relaxed);
        if likely(state == 0 && self.admits_readers()) {
            if likely(self.state.compare_exchange(0, 1, Acquire, Relaxed).is_ok()) {
                self.turns.count();
                note_read_lock();
                return Ok(());
            }
        } else if is_biased(state) {
            return self.read_biased(deadline);
        }
        self.read_among_others(deadline)
    }

    #[inline(never)]
    fn read_biased(&self, deadline: &Deadline) -> Result {
        if likely(self.announce()) {
            note_read_lock();
            return Ok(());
        }
        self.read_among_others(deadline)
    }

    #[inline(never)]
    fn read_among_others(&self, deadline: &Deadline) -> Result {
        if self.admits_readers() && self.take_counted() {
            return Ok(());
        }
        self.contend(Access::Read, deadline)
    }

    #[inline(always)]
    fn admits_readers(&self) -> bool {
        self.ranks.are_empty() && !self.holdoff.is_set()
    }

    #[inline(always)]
    fn admits_writers(&self) -> bool {
        self.ranks.are_empty() && !self.claim.is_raised()
    }

    #[inline(always)]
    fn write_until(&self, deadline: &Deadline) -> Result {
        prepare_to_write(&self.state);
        if self.admits_writers()
            && thread::id_if_at_hand().is_some_and(|id| self.take_unawaited(id))
        {
            return Ok(());
        }
        self.write_among_others(deadline)
    }

    /// A lock that is merely biased is not contended.
    #[inline(never)]
    fn write_among_others(&self, deadline: &Deadline) -> Result {
        if uses_slots(self.state.load(Relaxed)) && self.admits_writers() && self.try_write() {
            return Ok(());
        }
        self.contend(Access::Write, deadline)
    }

    /// Ignores the hints, except that a reader does not join others ahead of a ranked writer.
    #[inline]
    pub fn try_lock(&self, access: Access) -> Result {
        match access {
            Access::Write if self.try_write() => Ok(()),
            Access::Write => Err(Errno::EBUSY),
            Access::Read if !self.ranks.are_empty() && self.bars_readers() => Err(Errno::EBUSY),
            Access::Read if self.take_read() => Ok(()),
            Access::Read if is_full(self.state.load(Relaxed)) => Err(Errno::EAGAIN),
            Access::Read => Err(Errno::EBUSY),
        }
    }

    #[inline]
    fn try_write(&self) -> bool {
        is_free(self.settled_state()) && self.take_write(0)
    }

    /// Any thread may release the write lock, as a child of `fork` needs to. Unlocking a free lock
    /// does nothing.
    #[inline(always)]
    pub fn unlock(&self) -> Result {
        let state = self.state.load(Relaxed);
        // Every release pairs with the acquires in the `take` functions.
        if likely((1..=MOST_READERS).contains(&state) && self.scope() == Scope::Private) {
            forget_read_lock();
            return self.subtract_reader();
        } else if state == WRITE_LOCKED && self.credit.is_zero() {
            self.writer.store(0, Relaxed);
            let exchange = self.state.compare_exchange(state, 0, Release, Relaxed);
            if likely(exchange.is_ok()) {
                return Ok(());
            }
        } else if uses_slots(state) {
            return self.unlock_biased();
        }
        self.unlock_among_others()
    }

    /// For a private lock that had a counted reader and no sleeper just now. Sleepers that have come
    /// since keep their bits, which costs the next release a needless wake.
    #[inline(always)]
    fn subtract_reader(&self) -> Result {
        #[cold]
        #[inline(never)]
        fn wake_if_last(address: Address, before: u32) -> Result {
            if counted_readers(before) <= 1 {
                let sleepers = Sleepers {
                    address,
                    scope: Scope::Private,
                    is_claimed: true,
                };
                sleepers.wake(before);
            }
            Ok(())
        }
        let address = self.state.address();
        match self.state.fetch_sub(1, Release) {
            before if likely(before & ANYONE_ASLEEP == 0) => Ok(()),
            before => wake_if_last(address, before),
        }
    }

    #[inline(never)]
    fn unlock_biased(&self) -> Result {
        let column = self.column();
        if likely(column.leave(column.own_slot()) == Entry::Present) {
            forget_read_lock();
            return Ok(());
        }
        self.unlock_among_others()
    }

    #[inline(never)]
    fn unlock_among_others(&self) -> Result {
        if is_write_locked(self.state.load(Relaxed)) {
            self.release_write();
        } else {
            self.release_read();
            forget_read_lock();
        }
        Ok(())
    }

    fn release_write(&self) {
        self.writer.store(0, Relaxed);
        if self.credit.note_write() && !self.has_waiters() && self.grant_bias() {
            return;
        }
        let sleepers = self.sleepers();
        sleepers.wake(self.state.swap(0, Release));
    }

    fn release_read(&self) {
        let sleepers = self.sleepers();
        sleepers.wake(self.give_up_read_lock());
    }

    /// Returns the sleepers' bits that it took.
    fn give_up_read_lock(&self) -> u32 {
        let (column, mut taken) = (self.column(), 0);
        loop {
            let state = self.state.load(Relaxed);
            let slot = if uses_slots(state) && column.is_in_slot(column.own_slot()) {
                Some(column.own_slot())
            } else if counted_readers(state) > 0 {
                if state & ANYONE_ASLEEP == 0 && self.scope() == Scope::Private {
                    let _ = self.subtract_reader();
                    return taken;
                }
                let leave = |state| (counted_readers(state) > 0).then(|| without_one_reader(state));
                match self.state.fetch_update(Release, Relaxed, leave) {
                    Ok(before) if counted_readers(before) == 1 => return taken | before,
                    Ok(_) => return taken,
                    Err(_) => None,
                }
            } else if uses_slots(state) {
                self.revoke_bias()
            } else {
                return taken;
            };
            match slot.map(|slot| (slot, column.leave(slot))) {
                Some((_, Entry::Present)) => return taken,
                Some((slot, Entry::Awaited)) => {
                    column.unmark(slot);
                    taken |= self.state.fetch_and(!ANYONE_ASLEEP, Relaxed);
                }
                Some((_, Entry::Absent)) | None => {}
            }
        }
    }

    #[inline]
    fn sleepers(&self) -> Sleepers {
        Sleepers {
            address: self.state.address(),
            scope: self.scope(),
            is_claimed: self.claim.is_raised(),
        }
    }

    /// Has one writer look at the lock again, and the readers too if their bit is among `bits`.
    fn wake_waiters(&self, bits: u32) {
        let state = self.state.fetch_and(!bits, Release) & bits | WRITERS_ASLEEP;
        self.sleepers().wake(state);
    }

    #[inline(always)]
    fn scope(&self) -> Scope {
        Scope::shared_if(self.shared != 0)
    }

    #[inline]
    fn take_read(&self) -> bool {
        if is_biased(self.state.load(Relaxed)) && self.announce() {
            note_read_lock();
            return true;
        }
        self.take_counted()
    }

    #[inline]
    fn take_counted(&self) -> bool {
        let scope = self.scope();
        let Some(before) = self.join_count() else {
            return false;
        };
        self.turns.count();
        if i64::from(counted_readers(before)) > read_locks_held().get().into()
            && scope == Scope::Private
        {
            self.note_overlap(before);
        }
        note_read_lock();
        true
    }

    /// Adds a counted read lock, and returns the state before.
    #[inline(always)]
    fn join_count(&self) -> Option<u32> {
        let has_room = |state| !is_write_locked(state) && !is_full(state);
        let state = self.state.load(Relaxed);
        if self.scope() == Scope::Shared || counted_readers(state) >= FEW_READERS {
            let join = |state| has_room(state).then(|| state + 1);
            return self.state.fetch_update(Acquire, Relaxed, join).ok();
        }
        // An addition that comes after a writer is not undone: the writer's release drops it.
        let before = has_room(state).then(|| self.state.fetch_add(1, Acquire))?;
        (!is_write_locked(before)).then_some(before)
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
}

/// What a wake needs. It is read before the release, after which the lock may be freed.
#[derive(Clone, Copy)]
struct Sleepers {
    address: Address,
    scope: Scope,
    is_claimed: bool,
}

impl Sleepers {
    /// Wakes those whose bits, just taken from the word, are in `state`.
    #[inline(always)]
    fn wake(self, state: u32) {
        if !likely(state & ANYONE_ASLEEP == 0) {
            self.call_kernel(state);
        }
    }

    #[cold]
    #[inline(never)]
    fn call_kernel(self, state: u32) {
        let Self { address, scope, .. } = self;
        let writers = Queues(CLAIMING_WRITER_QUEUE.0 | WRITER_QUEUE.0);
        if state & READERS_ASLEEP != 0 {
            futex::wake_in(address, EVERYONE, scope, READER_QUEUE);
        }
        if state & WRITERS_ASLEEP != 0
            && (!self.is_claimed || futex::wake_in(address, 1, scope, CLAIMING_WRITER_QUEUE) == 0)
        {
            futex::wake_in(address, 1, scope, writers);
        }
    }
}
