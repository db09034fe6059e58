//! The protocol of a private condition variable.
//!
//! Waiters are listed by priority and then by arrival, but for a few that busy-wait, which stay at the
//! end. A signal goes to the last of those, and so wakes no sleeper, unless the first in the list has
//! a real-time priority or is overdue. `state` locks the list:
//!
//! | bits | meaning |
//! |---|---|
//! | `LOCKED` | one thread has the list |
//! | `CONTENDED` | and waiters may be asleep until they can have it |
//! | `SIGNALS` | and it must first deliver this many signals, whose senders did not wait; all ones for a broadcast |
//! | `OCCUPIED` | the list had waiters when it was last unlocked |
//! | `PINS` | how many threads keep the variable alive to repeat a signal: a sleeper in case it is cancelled, and its signaller in case it is held up |
//! | `HOME` | the process and the address to which the rest belongs; 0 with the rest |
//!
//! A signaller releases its waiters only after it has unlocked the list, so the variable may be
//! destroyed as soon as one of them returns.
//!
//! A list with another home is never followed: it came through `fork` or `memcpy`, or the variable lies
//! in shared memory without the attribute for that.

use super::Condvar;
use super::inheriting::sleep_until_moved;
use super::waiter::{Manner, Status, Waiter};
use super::wake_list::WakeList;
use crate::sync::identity;
use crate::sync::mutex::Mutex;
use crate::sys::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release};
use crate::sys::clock::{MILLISECOND, rough_now, rough_since};
use crate::sys::futex::{self, EVERYONE, Scope, Wake, Word};
use crate::sys::{Errno, Result, fork};
use crate::wait::{
    Awaited, Deadline, Plan, busy_wait, cancel, note_partner, poll, queue_without_claim,
};
use crate::watch;
use core::cell::Cell;
use core::iter::successors;

const LOCKED: u64 = 1;
const CONTENDED: u64 = 2;
const OCCUPIED: u64 = 4;
const ONE_SIGNAL: u64 = 8;
const SIGNALS: u64 = ONE_PIN - ONE_SIGNAL;
const ONE_PIN: u64 = 1 << 15;
const PINS: u64 = ONE_HOME - ONE_PIN;
const ONE_HOME: u64 = 1 << 36;
const HOME: u64 = !(ONE_HOME - 1);

const BROADCAST: u32 = (SIGNALS / ONE_SIGNAL) as u32;

/// More would only take turns on the CPUs that the signallers need.
const MOST_AWAKE: usize = if cfg!(loom) { 1 } else { 4 };

/// How long a list that is locked from another home is left to its holder, who may not exist.
const LONGEST_FOREIGN_HOLD: u64 = 50 * MILLISECOND;

/// The state without its home, or 0 if that is another.
fn current(state: u64, home: u64) -> u64 {
    match state & HOME == home {
        true => state & !HOME,
        false => 0,
    }
}

fn zero_if_idle(state: u64) -> u64 {
    if state & !HOME == 0 { 0 } else { state }
}

fn signals(state: u64) -> u32 {
    ((state & SIGNALS) / ONE_SIGNAL) as u32
}

impl Condvar {
    /// Never 0, so that the counters of a variable that glibc has used read as stale.
    fn home(&self) -> u64 {
        let mark = u64::from(fork::process_mark()) ^ (identity(self) / align_of::<Self>()) as u64;
        (mark << 1 | 1).wrapping_mul(ONE_HOME)
    }

    #[inline(never)]
    pub(super) fn release_private(&self, count: u32) {
        let count = count.min(BROADCAST);
        if self.lock_or_delegate(count) {
            note_partner();
            self.unlock_list(count);
        }
    }

    /// Locks the list, unless it is empty or its holder can deliver the signals.
    fn lock_or_delegate(&self, count: u32) -> bool {
        let home = self.home();
        let lock_or_delegate = |state| match current(state, home) & (LOCKED | OCCUPIED) {
            0 => None,
            OCCUPIED => Some(state | LOCKED),
            _ => {
                let total = BROADCAST.min(signals(state) + count);
                Some(state & !SIGNALS | (u64::from(total) * ONE_SIGNAL))
            }
        };
        // Acquire pairs with `unlock_once`. So does the release, for a signal that is delegated: its
        // waiter may free the variable at once.
        let before = self.state.fetch_update(AcqRel, Relaxed, lock_or_delegate);
        before.is_ok_and(|state| state & LOCKED == 0)
    }

    pub(super) fn wait_private(&self, mutex: &Mutex, deadline: &Deadline) -> Result {
        let plan = Plan::new(identity(self), Awaited::Event);
        let waiter = Waiter::new(mutex, plan.is_some());
        let is_unlocked = Cell::new(false);
        let leave = |was_cancelled| {
            if (waiter.inherits || !waiter.is_released() && mutex.kind().is_inheriting())
                && is_unlocked.get()
                && let Some(result) = self.leave_with_mutex(&waiter, mutex, was_cancelled)
            {
                return result;
            }
            let is_signalled = waiter.is_released() || !self.withdraw(&waiter, 0);
            let release = waiter.finish();
            if release.is_pinned {
                if was_cancelled {
                    self.release_private(1);
                }
                self.unpin();
            }
            watch::end_wait();
            if !is_unlocked.get() {
                return Ok(false);
            }
            mutex.relock_after_wait(release.requeue)?;
            Ok(is_signalled)
        };

        self.lock_list();
        // SAFETY: however the thread gets out of this frame, it calls `leave` first.
        let may_busy_wait = unsafe { self.enlist(&waiter) };
        self.unlock_list(0);
        let wait = || {
            mutex.unlock_for_wait()?;
            is_unlocked.set(true);
            watch::begin_condition_wait!(identity(self), identity(mutex), deadline.is_set());
            if waiter.inherits
                && let Some(outcome) = sleep_until_moved(&waiter, mutex, deadline)
            {
                return outcome;
            }
            match plan.filter(|_| may_busy_wait) {
                Some(plan) if plan.follow(deadline, || waiter.is_released()) => Ok(()),
                _ => sleep(&waiter, deadline),
            }
        };
        // This runs again if a second jump interrupts it.
        let abandon = || _ = waiter.is_gone() || leave(true).is_ok();
        let outcome = cancel::with_cleanup(abandon, wait);
        if leave(false)? { Ok(()) } else { outcome }
    }

    pub(super) fn await_last_waiter(&self) {
        // Acquire pairs with the releases in `unlock_once` and `unpin`.
        let deserted = || current(self.state.load(Acquire), self.home()) == 0;
        if !deserted() {
            watch::begin_wait!(watch::Kind::Condvar, identity(self), false);
            poll(identity(self), Awaited::Event, &Deadline::NEVER, || {
                self.wake_moved_sleepers();
                if current(self.state.load(Relaxed), self.home()) & OCCUPIED != 0 {
                    self.evict_deferred_waiters();
                }
                deserted()
            });
            watch::end_wait();
        }
    }

    /// Adds `waiter` to the locked list, and says whether it is one of the few that may busy-wait.
    ///
    /// # Safety
    /// `waiter` stays in place until it is released, or has withdrawn.
    #[inline]
    unsafe fn enlist(&self, waiter: &Waiter) -> bool {
        let from_last = || successors(self.list.last(), |later| later.links.previous());
        let (previous, may_busy_wait) = if waiter.priority > 0 {
            let mut earlier = from_last().filter(|it| it.priority >= waiter.priority);
            (earlier.next(), true)
        } else {
            let now = waiter.arrival;
            let is_busy = |it: &&Waiter| it.priority == 0 && it.is_awake(now);
            let awake = from_last().take_while(is_busy).count();
            match waiter.is_awake(now) && awake < MOST_AWAKE {
                true => (self.list.last(), true),
                false => (from_last().nth(awake), false),
            }
        };
        // SAFETY: the caller's promise.
        unsafe { self.list.insert_after(previous, waiter) };
        may_busy_wait
    }

    /// Takes `waiter` out of the list, and sends `signals`. False if another took it out first; then it
    /// has been released.
    #[cold]
    pub(super) fn withdraw(&self, waiter: &Waiter, signals: u32) -> bool {
        if !waiter.begin_to_leave() {
            waiter.await_release();
            return false;
        }
        self.lock_list();
        self.list.remove(waiter);
        self.unlock_list(signals);
        true
    }

    /// The thread's last touch.
    fn unpin(&self) {
        let unpin = |state| (state & PINS != 0).then(|| zero_if_idle(state - ONE_PIN));
        let _ = self.state.fetch_update(Release, Relaxed, unpin);
    }

    #[inline]
    pub(super) fn lock_list(&self) {
        if !self.try_lock_list(false) {
            self.contend_for_list();
        }
    }

    #[inline]
    fn try_lock_list(&self, ignores_foreign_holder: bool) -> bool {
        let home = self.home();
        let lock = |state| {
            let own = current(state, home);
            let heeded = if ignores_foreign_holder || state & HOME == 0 {
                own
            } else {
                state
            };
            (heeded & LOCKED == 0).then_some(own | home | LOCKED)
        };
        // Acquire pairs with the release in `unlock_once`.
        let before = self.state.fetch_update(Acquire, Relaxed, lock);
        if before.is_ok_and(|state| current(state, home) & OCCUPIED == 0) {
            self.list.clear();
        }
        before.is_ok()
    }

    #[cold]
    fn contend_for_list(&self) {
        let (home, start) = (self.home(), rough_now());
        let try_lock = || self.try_lock_list(rough_since(start) >= LONGEST_FOREIGN_HOLD);
        while !busy_wait(identity(self), Awaited::Lock, &Deadline::NEVER, try_lock) && !try_lock() {
            let mark = |state| (current(state, home) & LOCKED != 0).then_some(state | CONTENDED);
            match self.state.fetch_update(Relaxed, Relaxed, mark) {
                Ok(state) => {
                    let marked = (state | CONTENDED) as u32;
                    futex::wait(&self.state, marked, Scope::Private, None);
                }
                Err(state) if state & LOCKED != 0 => _ = Deadline::NEVER.nap(MILLISECOND),
                Err(_) => {}
            }
        }
    }

    /// Unlocks, and delivers `count` signals and those that were delegated meanwhile.
    #[inline]
    pub(super) fn unlock_list(&self, mut count: u32) {
        while let Some(to_repeat) = self.unlock_once(count) {
            let is_locked_again = to_repeat > 0 && self.lock_or_delegate(to_repeat);
            self.unpin();
            if !is_locked_again {
                break;
            }
            count = to_repeat;
        }
    }

    /// If the caller is left with a pin, returns how many signals must be sent again.
    #[inline]
    fn unlock_once(&self, mut count: u32) -> Option<u32> {
        let (address, mut chosen) = (self.state.address(), WakeList::default());
        let before = loop {
            if count > 0 {
                self.choose(count, &mut chosen);
            }
            if let Some(queue) = chosen.pinned_queue()
                && self.state.load(Relaxed) & PINS == 0
            {
                self.set_pinned_queue(queue);
            }
            let occupied = if self.list.is_empty() { 0 } else { OCCUPIED };
            let pins = chosen.pins() + u32::from(chosen.may_repeat());
            let added = occupied + u64::from(pins) * ONE_PIN;
            let unlock = |state| match state & SIGNALS {
                0 => Some(zero_if_idle((state & (HOME | PINS)) + added)),
                _ => Some(state & !SIGNALS),
            };
            let (Ok(before) | Err(before)) = self.state.fetch_update(AcqRel, Relaxed, unlock);
            count = signals(before);
            if count == 0 {
                break before;
            }
        };
        if before & CONTENDED != 0 {
            futex::wake(address, EVERYONE, Scope::Private);
        }
        let is_pinned = chosen.may_repeat();
        let held_mutex = (chosen.mutex_to_move_to())
            .filter(|it| !is_pinned || it.queue_address() == self.pinned_queue());
        let to_repeat = chosen.release(held_mutex);
        if is_pinned && held_mutex.is_some() {
            self.note_moved_sleeper();
        }
        is_pinned.then_some(to_repeat)
    }

    fn choose(&self, count: u32, chosen: &mut WakeList) {
        let is_broadcast = count == BROADCAST;
        let mut left = if is_broadcast { EVERYONE } else { count };
        let mut take = |waiter| {
            u32::from(match is_broadcast {
                true => chosen.take(&self.list, waiter, Manner::Broadcast),
                false => chosen.signal(&self.list, waiter),
            })
        };
        if let Some(awake) = self.preferred_busy_waiter().filter(|_| !is_broadcast) {
            left -= take(awake);
        }
        for takes_stalled in [is_broadcast, true] {
            let mut next = self.list.first();
            while let Some(waiter) = next.filter(|_| left > 0) {
                next = waiter.links.next();
                if takes_stalled || waiter.links.are_empty() || !waiter.is_stalled() {
                    left -= take(waiter);
                }
            }
        }
    }

    /// A busy waiter that may go before the first in the list.
    fn preferred_busy_waiter(&self) -> Option<&Waiter> {
        let (first, last) = self.list.first().zip(self.list.last())?;
        if core::ptr::eq(first, last) || first.priority > 0 {
            return None;
        }
        let now = rough_now();
        (last.is_awake(now) && !self.fairness.take_turn(now)).then_some(last)
    }
}

/// Sleeps until a signaller has chosen `waiter`. A wake alone may be a late one, for an earlier wait.
fn sleep(waiter: &Waiter, deadline: &Deadline) -> Result {
    // A sleeper keeps its queue when a broadcast moves it to the mutex.
    let queue = queue_without_claim();
    while let Status::Listed(state) = waiter.prepare_to_sleep() {
        match cancel::sleep(deadline, waiter.word(), state, Scope::Private, queue, None) {
            Wake::TimedOut => return Err(Errno::ETIMEDOUT),
            Wake::Failed(error) => return Err(error),
            Wake::Woken | Wake::Changed | Wake::Interrupted | Wake::NapOver => {}
        }
    }
    Ok(())
}
