//! The waiters that the holder of a list has taken out of it, and releases once it has unlocked.

use super::list::List;
use super::waiter::{Sleeper, Waiter};
use crate::sync::mutex::Mutex;
use crate::sys::atomic::AtomicU32;
use crate::sys::futex::{self, EVERYONE, Scope, Word};
use core::iter::successors;

/// Fewer waiters than this cannot stampede, and are quicker woken than moved.
const STAMPEDE: u32 = if cfg!(loom) { 2 } else { 4 };

#[derive(Default)]
pub(super) struct Chosen {
    waiters: List,
    count: u32,
    pins: u32,
}

impl Chosen {
    /// Takes `waiter` out of `list`, unless it is leaving by itself.
    #[inline]
    pub fn take(&mut self, list: &List, waiter: &Waiter, is_broadcast: bool) -> bool {
        let has_company = !is_broadcast && !waiter.links.are_empty();
        let Some(is_pinned) = waiter.choose(has_company) else {
            return false;
        };
        list.remove(waiter);
        // SAFETY: a chosen waiter stays in place until it is released, which ends this list.
        unsafe { self.waiters.insert_after(self.waiters.last(), waiter) };
        self.count += 1;
        self.pins += u32::from(is_pinned);
        true
    }

    /// How many of the waiters will touch the variable again.
    pub fn pins(&self) -> u32 {
        self.pins
    }

    /// Returns how many signals must be sent again: a waiter in a signal handler may stay there.
    #[inline]
    pub fn release(self) -> u32 {
        let is_real_time = || self.waiters.first().is_some_and(|it| it.priority > 0);
        if self.count >= STAMPEDE || (self.count > 1 && is_real_time()) {
            self.release_crowd();
            return 0;
        }
        let (mut missed, mut misses) = ([None; STAMPEDE as usize], 0);
        self.release_each(false, |sleeper| {
            if !sleeper.wake() {
                missed[misses] = Some(sleeper);
                misses += 1;
            }
        });
        let missed = missed[..misses].iter().flatten();
        missed.filter(|sleeper| sleeper.is_held_up()).count() as u32
    }

    /// Sleepers that would only wake to find the caller holding the mutex are moved to its queue,
    /// from which each release wakes the next. Otherwise they are gathered for a single wake, so
    /// that the first cannot take the CPU from the caller before the last is woken.
    #[cold]
    fn release_crowd(self) {
        if let Some(mutex) = self.held_mutex() {
            self.release_each(true, |sleeper| sleeper.move_to(mutex.queue_address()));
            return mutex.expect_sleepers();
        }
        let gathering = AtomicU32::new(0);
        self.release_each(false, |sleeper| sleeper.move_to(gathering.address()));
        futex::wake(gathering.address(), EVERYONE, Scope::Private);
    }

    /// The mutex of all the waiters, if the caller holds it. Not with pins: their waiters would keep
    /// `destroy` waiting, whose caller may hold the mutex too.
    fn held_mutex(&self) -> Option<&Mutex> {
        let address = self.waiters.first()?.mutex;
        let mut all = successors(self.waiters.first(), |waiter| waiter.links.next());
        // SAFETY: a mutex lives while it has waiters, and then for as long as the caller holds it.
        let mutex = unsafe { &*address };
        let is_usable = self.pins == 0 && mutex.accepts_requeue() && mutex.is_held_by_caller();
        (is_usable && all.all(|waiter| waiter.mutex == address)).then_some(mutex)
    }

    #[inline]
    fn release_each(&self, will_requeue: bool, mut rouse: impl FnMut(Sleeper)) {
        let mut next = self.waiters.first();
        while let Some(waiter) = next {
            next = waiter.links.next();
            // SAFETY: chosen in `take`, and both callers consume the list.
            if let Some(sleeper) = unsafe { Waiter::release(waiter, will_requeue) } {
                rouse(sleeper);
            }
        }
    }
}
