//! The waiters that the holder of a list has taken out of it, and releases once it has unlocked.

use super::list::List;
use super::waiter::{Choice, Manner, Sleeper, Waiter};
use crate::sync::mutex::{Mutex, Requeue};
use crate::sys::atomic::AtomicU32;
use crate::sys::futex::{self, Address, EVERYONE, InheritingQueue, Scope, Word};
use crate::sys::sandbox;
use core::iter::successors;

/// Fewer waiters than this make no thundering herd, and are quicker woken than moved.
const HERD: u32 = if cfg!(loom) { 2 } else { 4 };

#[derive(Default)]
pub(super) struct WakeList {
    waiters: List<Waiter>,
    count: u32,
    pins: u32,
    /// Some of them sleep ready to be moved to an inheriting mutex.
    inherits: bool,
    /// One of those, who has been signalled but left in the variable's list.
    in_place: Option<Move>,
    repeats: u32,
}

/// A sleeper, and the queue to which it goes if it is not simply woken.
type Move = (Sleeper, Option<InheritingQueue>);

/// Those whom one pass of `release_inheriting` lets go.
const BATCH: usize = if cfg!(loom) { 3 } else { 24 };

impl WakeList {
    /// Gives `waiter` one signal, unless it is leaving by itself.
    #[inline]
    pub fn signal(&mut self, list: &List<Waiter>, waiter: &Waiter) -> bool {
        let manner = match (waiter.links.are_empty(), waiter.inherits) {
            (true, _) => Manner::Final,
            (false, false) => Manner::Pinning,
            (false, true) if self.in_place.is_none() => Manner::InPlace,
            // There is room for only one, so this signal is repeated at once.
            (false, true) => {
                let is_taken = self.take(list, waiter, Manner::Final);
                self.repeats += u32::from(is_taken);
                return is_taken;
            }
        };
        self.take(list, waiter, manner)
    }

    /// False if `waiter` is passed by.
    #[inline]
    pub fn take(&mut self, list: &List<Waiter>, waiter: &Waiter, manner: Manner) -> bool {
        let choice = waiter.choose(manner);
        if choice == Choice::Leaving {
            return false;
        }
        self.inherits |= waiter.inherits;
        if choice == Choice::InPlace {
            // SAFETY: a mutex lives while it has waiters.
            let queue = unsafe { &*waiter.mutex }.inheriting_queue();
            self.in_place = Some((waiter.as_signalled_in_place(), Some(queue)));
            return true;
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

    /// Whether the caller may have to repeat a signal, and so needs a pin too.
    pub fn may_repeat(&self) -> bool {
        self.pins > 0 || self.in_place.is_some()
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
        if self.inherits {
            return self.release_inheriting();
        }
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

    /// The first that is moved may take the CPU from a caller that does not hold the mutex. So all are
    /// released before that, and each is told whom to move next.
    #[cold]
    #[inline(never)]
    fn release_inheriting(mut self) -> u32 {
        let mut next = self.waiters.first();
        while next.is_some() || self.in_place.is_some() {
            let mut moves = [None; BATCH];
            moves[0] = self.in_place.take();
            for slot in &mut moves[1..] {
                let Some(waiter) = next else { break };
                next = waiter.links.next();
                // SAFETY: a mutex lives while it has waiters.
                let mutex = unsafe { &*waiter.mutex };
                if let Some(next) = next.filter(|it| it.inherits && !mutex.is_held_by_caller()) {
                    waiter.precede(next);
                }
                let queue = waiter.inherits.then(|| mutex.inheriting_queue());
                // SAFETY: chosen in `take`, and this consumes the list.
                *slot = unsafe { Waiter::release(waiter, Requeue::None) }.map(|it| (it, queue));
            }
            for slot in &mut moves {
                slot.take_if(|&mut (sleeper, queue)| {
                    queue.map_or_else(|| sleeper.wake(), |it| sleeper.move_to_inheriting(it))
                });
            }
            let missed = moves.iter().flatten().map(|&(sleeper, _)| sleeper);
            self.repeats += missed
                .filter(|it| it.is_pinned() && it.is_held_up())
                .count() as u32;
        }
        self.repeats
    }
}
