//! An object's memory, and how the diagnostics know it.

use crate::sys::robust::{Links, WORD_BEFORE_NEXT};
use crate::sys::{Errno, Result, futex_many};
use crate::toolkit::shared::{Cell, LivenessLock, Object, Queue, Region, Shared, assert_layout};
use crate::watch;
use core::sync::atomic::{AtomicU32, AtomicU64};
use format::{Kind, UNDO_RECORD};
use rsync_posix_formats::toolkit::{Family, Shape, queue, waitable as format};
use rsync_posix_formats::watch::objects::TOOLKIT_OWNER;

#[derive(Default)]
#[repr(C)]
pub struct State {
    pub(super) owner: LivenessLock,
    _padding: u64,
    /// Units that have been handed to waiters are not counted.
    pub(super) units: Cell,
    /// How many times the owner has taken a mutex.
    pub(super) depth: Cell,
    pub(super) abandoned: Cell,
    /// Nanoseconds on the monotonic clock, low half first; 0 unless a timer is armed.
    pub(super) due: [Cell; 2],
    pub(super) period: [Cell; 2],
}

assert_layout!(State, queue::STATE.stride, units at format::UNITS, depth at format::DEPTH,
    abandoned at format::ABANDONED, due at format::DUE, period at format::PERIOD);

#[repr(C)]
pub struct Record {
    /// A robust futex word.
    pub(super) taker: AtomicU32,
    pub(super) was_abandoned: AtomicU32,
    /// The transaction that is open once the take has been committed. In any other, the record is
    /// stale, so an older library that ignores it does no harm.
    pub(super) transaction: AtomicU64,
    _padding: u64,
    pub(super) links: Links,
}

assert_layout!(Record, UNDO_RECORD.stride, links at WORD_BEFORE_NEXT - 8);

impl Default for Record {
    fn default() -> Self {
        Self {
            taker: AtomicU32::new(0),
            was_abandoned: AtomicU32::new(0),
            transaction: AtomicU64::new(0),
            _padding: 0,
            links: Links::new(),
        }
    }
}

pub struct Waitable {
    pub(super) kind: Kind,
    pub(super) queue: Queue,
    pub(super) state: Shared<State>,
    pub(super) undo: Shared<Record>,
    pub(super) region: Region,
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
    pub fn address(&self) -> usize {
        self.region.address()
    }

    /// For a mutex's owner: one address for it, whichever handles it takes and unlocks it through.
    pub fn held_address(&self) -> usize {
        as_lock(self.state.owner.held_at())
    }

    /// Tells the diagnostics that the calling thread has taken the object.
    pub fn note_taken(&self, blocking: bool) {
        match self.kind {
            Kind::Mutex => watch::acquired(watch::Kind::Lock, self.held_address(), blocking),
            _ => watch::using(watch::Kind::Waitable, self.address()),
        }
    }
}

/// The address at which an observer, taking a mutex for a lock, finds its owner's id.
fn as_lock(owner: usize) -> usize {
    owner.wrapping_sub(TOOLKIT_OWNER as usize)
}
