//! An object's journal, and the threads that wait for it in order of arrival.
//!
//! The fields outside cells are hints, or are written before a cell makes them count. The lock
//! guards them all, so they are relaxed.
//!
//! Unlike a monitor's lists its links are journalled, and unlike a record table's queue it learns
//! of a death at once.

use super::checks::{assert_layout, ensure};
use super::event_count::EventCount;
use super::journal::{Cell, Journal, Transaction};
use super::liveness::LivenessLock;
use super::region::Region;
use super::table::{Shared, Table};
use crate::sys::{Result, liveness};
use crate::wait::Deadline;
use core::ops::Deref;
use core::sync::atomic::{AtomicU32, AtomicU64, Ordering::Relaxed};
use rsync_posix_formats::toolkit::queue::{self as format, VACANT, WAITING};

/// A waiter's index plus one, or 0 for none.
type Link = u32;

#[derive(Default)]
#[repr(C)]
struct Core {
    journal: Journal,
    first: Cell,
    /// How many waiters' memory has been reserved.
    used: AtomicU32,
}
assert_layout!(Core, format::CORE.stride, first at format::FIRST_WAITER,
    used at format::WAITERS_USED);

#[derive(Default)]
#[repr(C)]
pub struct Waiter {
    pub liveness: LivenessLock,
    pub events: EventCount,
    /// Set when a wake found the thread stopped or in a signal handler; cleared when it is back.
    suspended: AtomicU32,
    pub phase: Cell,
    next: Cell,
    pub request: AtomicU32,
    /// Whether the thread will look at the object again without being notified.
    pub napping: AtomicU32,
    /// The waiter whose liveness lock this one may sleep on, and the last one to sleep on this
    /// one's.
    watching: AtomicU32,
    watcher: AtomicU32,
    /// When a waitable object may take back what this waiter claims.
    pub claim_end: AtomicU64,
}
assert_layout!(Waiter, format::WAITERS.stride, phase at format::WAITER_PHASE,
    next at format::WAITER_NEXT, request at format::WAITER_REQUEST);

impl Waiter {
    pub fn is_waiting(&self) -> bool {
        self.phase.get() == WAITING
    }

    pub fn is_suspended(&self) -> bool {
        self.suspended.load(Relaxed) != 0
    }

    /// Returns whether the waiter may have been passed over.
    pub fn resume(&self) -> bool {
        self.suspended.swap(0, Relaxed) != 0
    }

    /// Notifies a waiter that is about to be given something. False if it cannot come, so that
    /// others would wait behind it for as long as it is suspended. It will look for itself later.
    pub fn try_notify(&self) -> bool {
        // A wake also misses a thread on its way into or out of the kernel.
        let comes = !self.is_suspended()
            && (self.events.notify()
                || !liveness::is_suspended(self.liveness.holder())
                || !self.events.has_sleeper());
        self.suspended.store((!comes).into(), Relaxed);
        comes
    }
}

#[derive(Clone, Copy)]
pub struct Place<'a> {
    link: Link,
    waiter: &'a Waiter,
}

impl<'a> Place<'a> {
    pub fn index(self) -> usize {
        self.link as usize - 1
    }

    pub fn waiter(self) -> &'a Waiter {
        self.waiter
    }
}

impl Deref for Place<'_> {
    type Target = Waiter;

    fn deref(&self) -> &Waiter {
        self.waiter
    }
}

impl PartialEq for Place<'_> {
    fn eq(&self, other: &Self) -> bool {
        self.link == other.link
    }
}

pub struct Queue {
    core: Shared<Core>,
    waiters: Table<Waiter>,
}

impl Queue {
    /// # Safety
    /// The region is not a channel's, and outlives the queue.
    pub unsafe fn attach(region: &Region) -> Self {
        // SAFETY: both types are made of atomics, and the other families have both spans.
        unsafe {
            Self {
                core: region.single(format::CORE),
                waiters: region.table(format::WAITERS),
            }
        }
    }

    pub fn initialise(&self) {
        self.core.journal.initialise();
    }

    pub fn is_sound(&self) -> bool {
        self.core.journal.is_sound()
    }

    /// `own_cells` shows the rest of the object's cells, as for `Journal::begin`.
    #[inline]
    pub fn begin(
        &self,
        deadline: Option<&Deadline>,
        own_cells: impl FnOnce(&dyn Fn(&Cell)),
    ) -> Result<Transaction<'_>> {
        let transaction = self.core.journal.begin(deadline, |visit| {
            visit(&self.core.first);
            for waiter in self.waiters.first(self.core.used.load(Relaxed)) {
                visit(&waiter.phase);
                visit(&waiter.next);
            }
            own_cells(visit);
        })?;
        ensure(self.used() as usize <= format::WAITERS.count)?;
        ensure(self.is_empty() || self.is_well_linked())?;
        Ok(transaction)
    }

    /// How many places there are so far.
    pub fn used(&self) -> u32 {
        self.core.used.load(Relaxed)
    }

    /// Whether the links lead through occupied places, and come to an end.
    fn is_well_linked(&self) -> bool {
        let mut link = self.core.first.get();
        for _ in 0..self.used() {
            match self.follow(link) {
                Some(place) if place.phase.get() != VACANT && place.liveness.is_sound() => {
                    link = place.next.get();
                }
                _ => break,
            }
        }
        link == 0
    }

    fn follow(&self, link: Link) -> Option<Place<'_>> {
        let waiter = self.waiters.get(link.checked_sub(1)? as usize)?;
        let waiter = (link <= self.used()).then_some(waiter)?;
        Some(Place { link, waiter })
    }

    pub fn is_empty(&self) -> bool {
        self.core.first.get() == 0
    }

    /// The current waiter may be removed along the way. Damaged links cannot make this endless.
    pub fn iter(&self) -> impl Iterator<Item = Place<'_>> {
        let first = self.follow(self.core.first.get());
        core::iter::successors(first, |place| self.follow(place.next.get()))
            .take(self.waiters.len())
    }

    pub fn waiting(&self) -> impl Iterator<Item = Place<'_>> {
        self.iter().filter(|place| place.is_waiting())
    }

    pub fn notify_all(&self) {
        for place in self.waiting() {
            place.events.notify();
        }
    }

    /// Puts the calling thread last in the queue.
    pub fn join(&self, transaction: &Transaction, request: u32) -> Result<Place<'_>> {
        let place = self.vacancy()?;
        place.liveness.hold_vacant()?;
        place.request.store(request, Relaxed);
        for hint in [&place.suspended, &place.napping, &place.watching] {
            hint.store(0, Relaxed);
        }
        place.events.end_sleep();
        let last = self.iter().last();
        transaction.set(&place.next, 0);
        transaction.set(&place.phase, WAITING);
        transaction.set(self.link_after(last), place.link);
        Ok(place)
    }

    /// A place that is still watched stays vacant: the kernel reports a death to one sleeper
    /// only, so a liveness lock must never have two.
    fn vacancy(&self) -> Result<Place<'_>> {
        let is_watched = |place: &Place| {
            self.follow(place.watcher.load(Relaxed)).is_some_and(|by| {
                by.phase.get() != VACANT && by.watching.load(Relaxed) == place.link
            })
        };
        let used = self.core.used.load(Relaxed);
        let mut places = (1..=used).map_while(|link| self.follow(link));
        if let Some(place) = places.find(|place| place.phase.get() == VACANT && !is_watched(place))
        {
            return Ok(place);
        }
        let waiter = self.waiters.reserve(used as usize)?;
        let link = used + 1;
        self.core.used.store(link, Relaxed);
        Ok(Place { link, waiter })
    }

    /// Takes out a waiter that has died.
    pub fn remove(&self, transaction: &Transaction, place: Place) {
        transaction.set(self.link_after(self.before(place)), place.next.get());
        transaction.set(&place.phase, VACANT);
    }

    /// Says whether there was any.
    pub fn remove_dead(&self, transaction: &Transaction) -> bool {
        let dead = self.iter().filter(|one| !one.liveness.is_held());
        dead.map(|place| self.remove(transaction, place)).count() != 0
    }

    /// Takes out the calling thread.
    pub fn leave(&self, transaction: &Transaction, place: Place) {
        self.remove(transaction, place);
        place.liveness.release();
    }

    /// The liveness lock of the waiter just ahead, which `place` alone may sleep on until it asks
    /// again.
    pub fn watch_ahead(&self, place: Place) -> Option<&LivenessLock> {
        let ahead = self.before(place);
        let link = ahead.map_or(0, |ahead| ahead.link);
        place.watching.store(link, Relaxed);
        ahead?.watcher.store(place.link, Relaxed);
        Some(&ahead?.waiter.liveness)
    }

    fn before(&self, place: Place) -> Option<Place<'_>> {
        self.iter().take_while(|other| *other != place).last()
    }

    fn link_after<'a>(&'a self, place: Option<Place<'a>>) -> &'a Cell {
        place.map_or(&self.core.first, |place| &place.waiter.next)
    }
}
