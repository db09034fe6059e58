//! A monitor's waiters, in linked lists that the monitor itself guards. Unlike the other queues,
//! they go by priority and have no journal.
//!
//! In a private monitor a waiter lives on its thread's stack, and a link is its address. Other
//! processes cannot reach a stack, so a shared monitor has slots, and a link is a slot's number.
//!
//! Whatever could not be so, such as a link to no slot, reads as the end of a list and marks the
//! monitor as damaged. Callers look for the mark before they act on what they found.

use super::waiter::Waiter;
use crate::sync::mutex::{Kind, Mutex};
use crate::sys::futex::Scope;
use crate::sys::memory::PAGE_SIZE;
use crate::sys::{Errno, Result};
use core::sync::atomic::{AtomicU32, AtomicU64, Ordering::Relaxed};
use core::{array, iter, ptr};

pub const MAX_SHARED_WAITERS: usize = if cfg!(loom) { 2 } else { 128 };
/// One more for a Hoare signaller. The waiter that it wakes frees a slot before the next needs one.
const SLOTS: usize = MAX_SHARED_WAITERS + 1;
/// Conditions whose numbers differ by a multiple of this share a list.
const CONDITION_LISTS: usize = 16;

const LIVENESS: Kind = Kind::NORMAL.robust();
/// No user address on any processor reaches this.
const ADDRESS_LIMIT: u64 = 1 << 56;

/// Names a waiter that is in a list, or that the caller is about to put in one.
#[derive(Clone, Copy, PartialEq)]
pub struct Link(u64);

fn store(place: &AtomicU64, link: Option<Link>) {
    place.store(link.map_or(0, |link| link.0), Relaxed);
}

#[derive(Default)]
#[repr(C)]
pub struct List {
    first: AtomicU64,
    last: AtomicU64,
}

#[repr(C)]
struct Slot {
    waiter: Waiter,
    /// A robust mutex that the waiter holds, so that the kernel marks it if the waiter dies.
    liveness: Mutex,
}

impl Slot {
    /// None if the mutex is damaged.
    fn try_take(&self) -> Option<Result> {
        let liveness = &self.liveness;
        liveness.is_sound_as(LIVENESS).then(|| liveness.try_lock())
    }
}

#[repr(C)]
pub struct Queues {
    shared: u32,
    /// Set for good. Relaxed: it reaches a waiter with its call, and others through the entry
    /// mutex.
    damaged: AtomicU32,
    /// Chosen waiters and Hoare signallers, in the order in which they resume.
    pub ready: List,
    /// The other waiters, by priority and then by arrival.
    conditions: [List; CONDITION_LISTS],
    free_slots: List,
    slots: [Slot; SLOTS],
}

impl Queues {
    /// # Safety
    /// `place` is writable, and nobody else is using it.
    pub unsafe fn initialise(place: *mut Self, scope: Scope) {
        // SAFETY: the caller's promise; every field is written before the reference is made.
        let queues = unsafe {
            (&raw mut (*place).shared).write((scope == Scope::Shared).into());
            (&raw mut (*place).damaged).write(AtomicU32::new(0));
            (&raw mut (*place).ready).write(List::default());
            (&raw mut (*place).conditions).write(array::from_fn(|_| List::default()));
            (&raw mut (*place).free_slots).write(List::default());
            for slot in 0..SLOTS {
                (&raw mut (*place).slots[slot]).write(Slot {
                    waiter: Waiter::default(),
                    liveness: Mutex::new(LIVENESS),
                });
            }
            &*place
        };
        if scope == Scope::Shared {
            (1..=SLOTS as u64).for_each(|slot| queues.insert(&queues.free_slots, None, Link(slot)));
        }
    }

    pub fn scope(&self) -> Scope {
        Scope::shared_if(self.shared != 0)
    }

    #[inline]
    pub fn is_sound(&self) -> bool {
        self.shared <= 1 && self.damaged.load(Relaxed) == 0
    }

    /// Marks the monitor as damaged unless `condition` holds, and returns that.
    #[inline]
    fn expect(&self, condition: bool) -> bool {
        if !condition {
            self.damaged.store(1, Relaxed);
        }
        condition
    }

    /// Marks the monitor as damaged, and wakes whoever has a slot to see that.
    #[cold]
    pub fn poison(&self) {
        self.expect(false);
        for slot in &self.slots {
            slot.waiter.disturb();
        }
    }

    fn load(&self, place: &AtomicU64) -> Option<Link> {
        let link = place.load(Relaxed);
        let is_possible = || match self.scope() {
            Scope::Shared => link <= SLOTS as u64,
            Scope::Private => (PAGE_SIZE as u64..ADDRESS_LIMIT).contains(&link) && link & 7 == 0,
        };
        (link != 0 && self.expect(is_possible())).then_some(Link(link))
    }

    pub fn last(&self, list: &List) -> Option<Link> {
        self.load(&list.last)
    }

    /// A link says by itself whether it is a slot, so a waiter can still leave a damaged monitor.
    fn slot(&self, link: Link) -> Option<&Slot> {
        self.slots.get((link.0 as usize).wrapping_sub(1))
    }

    pub fn waiter(&self, link: Link) -> &Waiter {
        match self.slot(link) {
            Some(slot) => &slot.waiter,
            // SAFETY: by `allocate`'s contract, a waiter outlives its place in the lists.
            None => unsafe { &*ptr::with_exposed_provenance(link.0 as usize) },
        }
    }

    /// Finds room for the calling thread, in `on_stack` or in a slot. `spare` slots must remain.
    ///
    /// # Safety
    /// The caller puts the link in a list, and calls `release` before `on_stack` goes.
    pub unsafe fn allocate(&self, on_stack: &Waiter, spare: usize) -> Result<Link> {
        if self.scope() == Scope::Private {
            return Ok(Link(ptr::from_ref(on_stack).expose_provenance() as u64));
        }
        let free_slot = || self.links(&self.free_slots).nth(spare);
        let link = free_slot()
            .or_else(|| {
                self.reap_dead();
                free_slot()
            })
            .ok_or(Errno::EAGAIN)?;
        match self.slot(link).ok_or(Errno::EBADMSG)?.try_take() {
            Some(Ok(())) => {}
            Some(Err(Errno::ENOTSUP)) => return Err(Errno::ENOTSUP),
            _ => {
                self.abandon(link);
                return Err(Errno::EBADMSG);
            }
        }
        self.remove(&self.free_slots, link);
        Ok(link)
    }

    /// Takes a waiter out of its list, and frees its slot, whose mutex the caller holds.
    pub fn release(&self, link: Link) {
        let waiter = self.waiter(link);
        let list = if waiter.is_chosen() {
            &self.ready
        } else {
            self.list_for(waiter.condition())
        };
        self.remove(list, link);
        if let Some(slot) = self.slot(link) {
            self.expect(slot.liveness.unlock_unless_damaged(LIVENESS));
            self.insert(&self.free_slots, None, link);
        }
    }

    /// Frees the slot of a waiter in a damaged monitor, if the caller holds it, and trusts no list.
    #[cold]
    pub fn abandon(&self, link: Link) {
        self.expect(false);
        if let Some(slot) = self.slot(link) {
            slot.liveness.unlock_unless_damaged(LIVENESS);
        }
    }

    /// Walks a list, reaping on the way the waiters whose threads have died.
    pub fn living<'a>(
        &'a self,
        list: &'a List,
        is_wanted: impl Fn(&Waiter) -> bool + 'a,
    ) -> impl Iterator<Item = Link> + 'a {
        self.links(list)
            .take_while(move |&link| self.expect(self.waiter(link).is_sound()))
            .filter(move |&link| is_wanted(self.waiter(link)) && !self.reap_if_dead(link))
    }

    fn reap_if_dead(&self, link: Link) -> bool {
        let Some(slot) = self.slot(link) else {
            return false;
        };
        match slot.try_take() {
            Some(Err(Errno::EBUSY)) => return false,
            Some(Err(Errno::EOWNERDEAD)) => {
                _ = slot.liveness.make_consistent();
                self.release(link);
            }
            _ => self.abandon(link),
        }
        true
    }

    /// Returns how many waiters are left.
    pub fn reap_dead(&self) -> usize {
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
        self.walk(&list.first, |waiter| &waiter.later)
    }

    fn walk(
        &self,
        start: &AtomicU64,
        step: impl Fn(&Waiter) -> &AtomicU64,
    ) -> impl Iterator<Item = Link> {
        let (mut next, mut steps) = (self.load(start), 0);
        iter::from_fn(move || {
            steps += 1;
            let is_finite = self.scope() == Scope::Private || steps <= SLOTS;
            let link = next.filter(|_| self.expect(is_finite))?;
            next = self.load(step(self.waiter(link)));
            Some(link)
        })
    }

    /// Searching from the back makes waits of equal priority take constant time.
    pub fn insert_by_priority(&self, link: Link) {
        let waiter = self.waiter(link);
        let list = self.list_for(waiter.condition());
        let mut backwards = self.walk(&list.last, |waiter| &waiter.earlier);
        let earlier = backwards.find(|&other| self.waiter(other).priority() <= waiter.priority());
        self.insert(list, earlier, link);
    }

    /// Puts `link` after `earlier`, or first.
    pub fn insert(&self, list: &List, earlier: Option<Link>, link: Link) {
        let later = self.load(earlier.map_or(&list.first, |earlier| &self.waiter(earlier).later));
        self.join(list, earlier, Some(link));
        self.join(list, Some(link), later);
    }

    pub fn remove(&self, list: &List, link: Link) {
        let waiter = self.waiter(link);
        self.join(list, self.load(&waiter.earlier), self.load(&waiter.later));
    }

    fn join(&self, list: &List, earlier: Option<Link>, later: Option<Link>) {
        let forwards = earlier.map_or(&list.first, |link| &self.waiter(link).later);
        let backwards = later.map_or(&list.last, |link| &self.waiter(link).earlier);
        store(forwards, later);
        store(backwards, earlier);
    }
}
