//! Waitable objects with Windows' rules: mutexes, semaphores, events and timers.
//!
//! Every kind is a number of units that waits take. Whoever adds one hands it to the first waiter
//! at once, so two quick sets of an event release two threads, and a reset takes nothing back.

mod claim;
#[cfg(all(test, loom))]
mod models;
mod sleep;
mod undo;
mod units;
mod wait;

pub use rsync_posix_formats::toolkit::waitable::Kind;
pub use wait::{MAX_OBJECTS, WaitFor, wait};

use super::shared::{Cell, FOREVER, LivenessLock, Object, Queue, Region, Shared, assert_layout};
use crate::sys::{Errno, Result, futex_many};
use crate::watch;
use core::ffi::CStr;
use core::time::Duration;
use rsync_posix_formats::toolkit::{Family, Shape, queue, waitable as format};
use rsync_posix_formats::watch::objects::TOOLKIT_OWNER;

#[derive(Default)]
#[repr(C)]
struct State {
    owner: LivenessLock,
    _padding: u64,
    /// Units that have been handed to waiters are not counted.
    units: Cell,
    /// How many times the owner has taken a mutex.
    depth: Cell,
    abandoned: Cell,
    /// Nanoseconds on the monotonic clock, low half first; 0 unless a timer is armed.
    due: [Cell; 2],
    period: [Cell; 2],
}
assert_layout!(State, queue::STATE.stride, units at format::UNITS, depth at format::DEPTH,
    abandoned at format::ABANDONED, due at format::DUE, period at format::PERIOD);

pub struct Waitable {
    kind: Kind,
    queue: Queue,
    state: Shared<State>,
    undo: Shared<undo::Record>,
    region: Region,
}

impl Object for Waitable {
    const FAMILY: Family = Family::Waitable;

    fn watched_as(&self) -> (watch::Kind, usize) {
        match self.kind {
            // As a lock, a mutex takes part in the search for deadlocks.
            Kind::Mutex => (watch::Kind::Lock, as_lock(self.state.owner.address())),
            _ => (watch::Kind::Waitable, self.address()),
        }
    }

    fn attach(region: Region) -> Result<Self> {
        let Shape::Waitable(kind) = region.shape() else {
            return Err(Errno::EBADMSG);
        };
        futex_many::require()?;
        // SAFETY: the types are made of atomics, and the object owns the region.
        unsafe {
            Ok(Self {
                kind,
                queue: Queue::attach(&region),
                state: region.single(queue::STATE),
                undo: region.single(format::UNDO_RECORD),
                region,
            })
        }
    }

    fn is_sound(&self) -> bool {
        self.queue.is_sound()
    }

    /// Closing a mutex does not unlock it.
    fn let_go(&self) -> bool {
        !self.state.owner.pins_memory()
    }
}

impl Drop for Waitable {
    /// For a mutex that was created owned, and then could not get its name.
    fn drop(&mut self) {
        if !cfg!(loom) {
            self.state.owner.let_go();
        }
    }
}

impl Waitable {
    /// A mutex with no units is created owned.
    pub fn create(name: Option<&CStr>, mode: u32, kind: Kind, units: u32) -> Result<Self> {
        if let Kind::Semaphore { maximum } = kind
            && (maximum == 0 || units > maximum)
        {
            return Err(Errno::EINVAL);
        }
        let is_owned = kind == Kind::Mutex && units == 0;
        let object = Region::create(name, mode, Shape::Waitable(kind), |object: &Self| {
            object.queue.initialise();
            let (locked, _) = object.begin(FOREVER)?;
            locked.set_units(units);
            if is_owned {
                locked.become_owner()?;
            }
            Ok(())
        })?;
        if is_owned {
            object.note_taken(false);
        }
        Ok(object)
    }

    pub fn address(&self) -> usize {
        self.region.address()
    }

    /// For a mutex's owner: one address for it, whichever handles it takes and unlocks it through.
    fn held_address(&self) -> usize {
        as_lock(self.state.owner.held_at())
    }

    /// Tells the diagnostics that the calling thread has taken the object.
    fn note_taken(&self, blocking: bool) {
        match self.kind {
            Kind::Mutex => watch::acquired(watch::Kind::Lock, self.held_address(), blocking),
            _ => watch::using(watch::Kind::Waitable, self.address()),
        }
    }

    pub fn unlock(&self) -> Result {
        require(self.kind == Kind::Mutex)?;
        if self.state.owner.is_mine() {
            watch::releasing(watch::Kind::Lock, self.held_address());
        }
        self.lock(FOREVER)?.give_up_ownership()
    }

    /// Returns the earlier count.
    pub fn release(&self, count: u32) -> Result<u32> {
        let Kind::Semaphore { maximum } = self.kind else {
            return Err(Errno::EINVAL);
        };
        require(count != 0)?;
        watch::signalling(watch::Kind::Waitable, self.address());
        let locked = self.lock(FOREVER)?;
        let earlier = (self.state.units.get()).saturating_add(locked.claimed_units());
        if count > maximum.saturating_sub(earlier) {
            return Err(Errno::EOVERFLOW);
        }
        locked.add_units(count);
        Ok(earlier)
    }

    pub fn set(&self) -> Result {
        require(matches!(self.kind, Kind::Event { .. }))?;
        watch::signalling(watch::Kind::Waitable, self.address());
        self.lock(FOREVER)?.add_units(1);
        Ok(())
    }

    pub fn reset(&self) -> Result {
        require(matches!(self.kind, Kind::Event { .. }))?;
        self.lock(FOREVER)?.clear();
        Ok(())
    }

    /// A zero period makes a one-shot timer.
    pub fn arm(&self, delay: Duration, period: Duration) -> Result {
        require(matches!(self.kind, Kind::Timer { .. }))?;
        let nanoseconds = |time: Duration| u64::try_from(time.as_nanos()).unwrap_or(u64::MAX);
        let locked = self.lock(FOREVER)?;
        locked.clear();
        let due = units::now().saturating_add(nanoseconds(delay));
        locked.schedule(due, nanoseconds(period));
        self.queue.notify_all();
        Ok(())
    }

    pub fn disarm(&self) -> Result {
        require(matches!(self.kind, Kind::Timer { .. }))?;
        self.lock(FOREVER)?.schedule(0, 0);
        Ok(())
    }
}

/// The address at which an observer, taking a mutex for a lock, finds its owner's id.
fn as_lock(owner: usize) -> usize {
    owner.wrapping_sub(TOOLKIT_OWNER as usize)
}

fn require(condition: bool) -> Result {
    condition.then_some(()).ok_or(Errno::EINVAL)
}
