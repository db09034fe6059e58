//! A monitor's waiters, in linked lists that the monitor itself guards.
//!
//! In a private monitor a waiter lives on its thread's stack, and a link is its address. Other
//! processes cannot reach a stack, so a shared monitor has seats, and a link is a seat's number.

use super::waiter::Waiter;
use crate::sync::mutex::{Kind, Mutex};
use crate::sys::futex::Scope;
use crate::sys::{Errno, Result};
use core::sync::atomic::{AtomicU64, Ordering::Relaxed};
use core::{array, iter, ptr};

pub const MAX_SHARED_WAITERS: usize = if cfg!(loom) { 2 } else { 128 };
/// One more for a Hoare signaller. The waiter that it wakes frees a seat before the next needs one.
const SEATS: usize = MAX_SHARED_WAITERS + 1;
/// Conditions whose numbers differ by a multiple of this share a list.
const CONDITION_LISTS: usize = 16;

/// Names a waiter that is in a list, or that the caller is about to put in one.
#[derive(Clone, Copy, PartialEq)]
pub struct Link(u64);

fn load(link: &AtomicU64) -> Option<Link> {
    Some(Link(link.load(Relaxed))).filter(|link| link.0 != 0)
}

fn store(place: &AtomicU64, link: Option<Link>) {
    place.store(link.map_or(0, |link| link.0), Relaxed);
}

#[derive(Default)]
#[repr(C)]
pub struct List {
    first: AtomicU64,
    last: AtomicU64,
}

impl List {
    pub fn first(&self) -> Option<Link> {
        load(&self.first)
    }

    pub fn last(&self) -> Option<Link> {
        load(&self.last)
    }
}

#[repr(C)]
struct Seat {
    waiter: Waiter,
    /// A robust mutex that the occupant holds, so that the kernel marks it if the occupant dies.
    occupant: Mutex,
}

#[repr(C)]
pub struct Queues {
    shared: u64,
    /// Chosen waiters and Hoare signallers, in the order in which they resume.
    pub ready: List,
    /// The other waiters, by priority and then by arrival.
    conditions: [List; CONDITION_LISTS],
    free_seats: List,
    seats: [Seat; SEATS],
}

impl Queues {
    /// # Safety
    /// `place` is writable, and nobody else is using it.
    pub unsafe fn initialise(place: *mut Self, scope: Scope) {
        // SAFETY: the caller's promise; every field is written before the reference is made.
        let queues = unsafe {
            (&raw mut (*place).shared).write((scope == Scope::Shared).into());
            (&raw mut (*place).ready).write(List::default());
            (&raw mut (*place).conditions).write(array::from_fn(|_| List::default()));
            (&raw mut (*place).free_seats).write(List::default());
            for seat in 0..SEATS {
                (&raw mut (*place).seats[seat]).write(Seat {
                    waiter: Waiter::default(),
                    occupant: Mutex::new(Kind::NORMAL.robust()),
                });
            }
            &*place
        };
        if scope == Scope::Shared {
            (1..=SEATS as u64).for_each(|seat| queues.insert(&queues.free_seats, None, Link(seat)));
        }
    }

    pub fn scope(&self) -> Scope {
        Scope::shared_if(self.shared != 0)
    }

    fn seat(&self, link: Link) -> Option<&Seat> {
        (self.scope() == Scope::Shared).then(|| &self.seats[link.0 as usize - 1])
    }

    pub fn waiter(&self, link: Link) -> &Waiter {
        match self.seat(link) {
            Some(seat) => &seat.waiter,
            // SAFETY: by `admit`'s contract, a waiter outlives its place in the lists.
            None => unsafe { &*ptr::with_exposed_provenance(link.0 as usize) },
        }
    }

    /// Finds room for the calling thread, in `on_stack` or in a seat. `spare` seats must remain.
    ///
    /// # Safety
    /// The caller puts the link in a list, and calls `dismiss` before `on_stack` goes.
    pub unsafe fn admit(&self, on_stack: &Waiter, spare: usize) -> Result<Link> {
        if self.scope() == Scope::Private {
            return Ok(Link(ptr::from_ref(on_stack).expose_provenance() as u64));
        }
        let free_seat = || self.links(&self.free_seats).nth(spare);
        let link = free_seat()
            .or_else(|| {
                self.dismiss_the_dead();
                free_seat()
            })
            .ok_or(Errno::EAGAIN)?;
        self.seats[link.0 as usize - 1].occupant.try_lock()?;
        self.remove(&self.free_seats, link);
        Ok(link)
    }

    /// Takes a waiter out of its list, and frees its seat, whose mutex the caller holds.
    pub fn dismiss(&self, link: Link) {
        let waiter = self.waiter(link);
        let list = if waiter.is_chosen() {
            &self.ready
        } else {
            self.list_for(waiter.condition())
        };
        self.remove(list, link);
        if let Some(seat) = self.seat(link) {
            _ = seat.occupant.unlock();
            self.insert(&self.free_seats, None, link);
        }
    }

    /// Walks a list, dismissing on the way the waiters whose threads have died.
    pub fn living<'a>(
        &'a self,
        list: &'a List,
        is_wanted: impl Fn(&Waiter) -> bool + 'a,
    ) -> impl Iterator<Item = Link> + 'a {
        self.links(list)
            .filter(move |&link| is_wanted(self.waiter(link)) && !self.dismiss_if_dead(link))
    }

    fn dismiss_if_dead(&self, link: Link) -> bool {
        let Some(seat) = self.seat(link) else {
            return false;
        };
        let is_dead = seat.occupant.try_lock() == Err(Errno::EOWNERDEAD);
        if is_dead {
            _ = seat.occupant.make_consistent();
            self.dismiss(link);
        }
        is_dead
    }

    /// Returns how many waiters are left.
    pub fn dismiss_the_dead(&self) -> usize {
        self.lists()
            .map(|list| self.living(list, |_| true).count())
            .sum()
    }

    /// Drops every waiter without looking at it.
    pub fn clear(&self) {
        for list in self.lists() {
            store(&list.first, None);
            store(&list.last, None);
        }
    }

    fn lists(&self) -> impl Iterator<Item = &List> {
        self.conditions.iter().chain([&self.ready])
    }

    pub fn list_for(&self, condition: u32) -> &List {
        &self.conditions[condition as usize % CONDITION_LISTS]
    }

    /// The link just yielded may be moved to another list.
    fn links(&self, list: &List) -> impl Iterator<Item = Link> {
        let mut next = list.first();
        iter::from_fn(move || next.inspect(|&link| next = load(&self.waiter(link).later)))
    }

    /// Searching from the back makes waits of equal priority take constant time.
    pub fn insert_by_priority(&self, link: Link) {
        let waiter = self.waiter(link);
        let list = self.list_for(waiter.condition());
        let mut backwards =
            iter::successors(list.last(), |&other| load(&self.waiter(other).earlier));
        let earlier = backwards.find(|&other| self.waiter(other).priority() <= waiter.priority());
        self.insert(list, earlier, link);
    }

    /// Puts `link` after `earlier`, or first.
    pub fn insert(&self, list: &List, earlier: Option<Link>, link: Link) {
        let later = load(earlier.map_or(&list.first, |earlier| &self.waiter(earlier).later));
        self.join(list, earlier, Some(link));
        self.join(list, Some(link), later);
    }

    pub fn remove(&self, list: &List, link: Link) {
        let waiter = self.waiter(link);
        self.join(list, load(&waiter.earlier), load(&waiter.later));
    }

    fn join(&self, list: &List, earlier: Option<Link>, later: Option<Link>) {
        store(
            earlier.map_or(&list.first, |link| &self.waiter(link).later),
            later,
        );
        store(
            later.map_or(&list.last, |link| &self.waiter(link).earlier),
            earlier,
        );
    }
}
