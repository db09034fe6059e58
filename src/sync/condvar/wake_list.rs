//! The waiters that the holder of a list has taken out of it, and releases once it has unlocked.

use super::list::List;
use super::waiter::{Choice, Waiter};
use crate::sync::mutex::{Mutex, Requeue};
use crate::sys::atomic::AtomicU32;
use crate::sys::futex::{self, Address, EVERYONE, Scope, Word};
use crate::sys::sandbox;
use core::iter::successors;

/// Fewer waiters than this make no thundering herd, and are quicker woken than moved.
const HERD: u32 = if cfg!(loom) { 2 } else { 4 };

#[derive(Default)]
pub(super) struct WakeList {
    waiters: List<Waiter>,
    count: u32,
    pins: u32,
}

impl WakeList {
    /// Takes `waiter` out of `list`, unless it is leaving by itself.
    #[inline]
    pub fn take(&mut self, list: &List<Waiter>, waiter: &Waiter, is_broadcast: bool) -> bool {
        let has_others = !is_broadcast && !waiter.links.are_empty();
        let choice = waiter.choose(has_others);
        if choice == Choice::Leaving {
            return false;
        }
        list.remove(waiter);
        // SAFETY: a chosen waiter stays in place until it is released, which ends this list.
        unsafe { self.waiters.insert_after(self.waiters.last(), waiter) };
        self.count += 1;
        self.pins += u32::from(choice == Choice::Pinned);
        true
    }

    /// How many of the waiters will touch the variable again.
    pub fn pins(&self) -> u32 {
        self.pins
    }

    /// The word of the waiters' mutex, if any has a pin.
    #[inline]
    pub fn pinned_queue(&self) -> Option<Address> {
        let first = self.waiters.first().filter(|_| self.pins > 0)?;
        // SAFETY: a mutex lives while it has waiters.
        Some(unsafe { &*first.mutex }.queue_address())
    }

    /// The mutex to whose queue the sleepers are to be moved, since they would only wake to find the
    /// caller holding it. Each release of it wakes one, so after the first of a hold, and for a
    /// small broadcast, it is quicker to wake them.
    #[inline]
    pub fn mutex_to_move_to<'a>(&self) -> Option<&'a Mutex> {
        let first = self.waiters.first()?;
        if self.count < HERD && !(self.count == 1 && first.is_asleep()) {
            return None;
        }
        let mut all = successors(Some(first), |waiter| waiter.links.next());
        // SAFETY: a mutex lives while it has waiters, and then while the caller holds it.
        let mutex = unsafe { &*first.mutex };
        let is_usable = !sandbox::is_confined()
            && mutex.accepts_requeue()
            && mutex.is_held_by_caller()
            && all.all(|waiter| waiter.mutex == first.mutex)
            && (self.count > 1 || mutex.is_first_requeue_of_hold());
        is_usable.then_some(mutex)
    }

    /// Returns how many signals must be sent again: a waiter in a signal handler may stay there.
    #[inline]
    pub fn release(self, held_mutex: Option<&Mutex>) -> u32 {
        let is_real_time = || self.waiters.first().is_some_and(|it| it.priority > 0);
        let is_batch = self.count >= HERD || (self.count > 1 && is_real_time());
        // Without a mutex to move them to, a batch is gathered for a single wake, so that the first
        // cannot take the CPU from the caller before the last is woken.
        let gathering = (is_batch && held_mutex.is_none()).then(|| AtomicU32::new(0));
        let gathering = gathering.as_ref().map(Word::address);
        let (requeue, queue) = match held_mutex {
            Some(mutex) if is_batch => (Requeue::InBatch, Some(mutex.queue_address())),
            Some(mutex) => (Requeue::Alone, Some(mutex.queue_address())),
            None => (Requeue::None, gathering),
        };
        let (mut missed, mut misses) = ([None; HERD as usize], 0);
        let mut next = self.waiters.first();
        while let Some(waiter) = next {
            next = waiter.links.next();
            // SAFETY: chosen in `take`, and this consumes the list.
            if let Some(sleeper) = unsafe { Waiter::release(waiter, requeue) }
                && !queue.map_or_else(|| sleeper.wake(), |queue| sleeper.move_to(queue))
                && sleeper.is_pinned()
            {
                missed[(misses % HERD) as usize] = Some(sleeper);
                misses += 1;
            }
        }
        held_mutex.inspect(|mutex| mutex.expect_sleepers());
        gathering.inspect(|&address| _ = futex::wake(address, EVERYONE, Scope::Private));
        // Those that found no room count as held up, at the price of a spurious wake-up.
        let held_up = missed.iter().flatten().filter(|it| it.is_held_up());
        held_up.count() as u32 + misses.saturating_sub(HERD)
    }
}
