//! One object under its lock: adding units, handing them to waiters, and taking them.

use super::state::Waitable;
use crate::sys::clock::Clock;
use crate::sys::{Errno, Result};
use crate::toolkit::shared::{Cell, LivenessLock, Place, Transaction, ensure};
use crate::wait::Deadline;
use core::ops::Deref;
use core::sync::atomic::Ordering::Relaxed;
use rsync_posix_formats::toolkit::queue::WAITING;
use rsync_posix_formats::toolkit::waitable::{CLAIMING, FOR_ALL, Kind};

/// The waiter has been handed a unit, which goes back if it takes another object or dies.
pub const GRANTED: u32 = WAITING + 1;
/// The waiter may go, and there is nothing to give back: the object is manual-reset, or has been
/// reset since.
const RELEASED: u32 = WAITING + 2;

pub fn now() -> u64 {
    Clock::Monotonic.kernel_now().as_nanos() as u64
}

pub fn is_claiming(place: &Place) -> bool {
    place.request.load(Relaxed) == CLAIMING
}

pub fn holds_claimed_unit(place: &Place) -> bool {
    is_claiming(place) && place.phase.get() == GRANTED
}

/// An object inside a transaction, up to date with deaths and with the clock.
pub struct Locked<'a> {
    object: &'a Waitable,
    pub transaction: Transaction<'a>,
}

impl Deref for Locked<'_> {
    type Target = Waitable;

    fn deref(&self) -> &Waitable {
        self.object
    }
}

impl Waitable {
    pub(super) fn lock(&self, deadline: Option<&Deadline>) -> Result<Locked<'_>> {
        let (locked, holder_died) = self.begin(deadline)?;
        ensure(locked.is_sound())?;
        if holder_died {
            locked.undo_partial_take();
        }
        locked.notice_deaths();
        locked.notice_ended_claims();
        locked.notice_expiry();
        Ok(locked)
    }

    /// Also says whether the lock's last holder died.
    #[inline]
    pub(super) fn begin(&self, deadline: Option<&Deadline>) -> Result<(Locked<'_>, bool)> {
        let state = &*self.state;
        let mut holder_died = false;
        let transaction = self.queue.begin(deadline, |visit| {
            holder_died = true;
            let narrow = [&state.units, &state.depth, &state.abandoned].into_iter();
            narrow
                .chain(&state.due)
                .chain(&state.period)
                .for_each(visit);
        })?;
        let locked = Locked {
            object: self,
            transaction,
        };
        Ok((locked, holder_died))
    }

    pub(super) fn is_manual_reset(&self) -> bool {
        use Kind::{Event, Timer};
        matches!(self.kind, Event { manual_reset } | Timer { manual_reset } if manual_reset)
    }
}

impl<'a> Locked<'a> {
    fn is_sound(&self) -> bool {
        let state = &*self.state;
        let (units, depth, abandoned) =
            (state.units.get(), state.depth.get(), state.abandoned.get());
        let is_ownership_sound = if self.kind == Kind::Mutex {
            let is_handed = || self.queue.iter().any(|place| !place.is_waiting());
            let is_somewhere = match (units, depth) {
                (0, 0) => is_handed(),
                _ => units == 0 || depth == 0,
            };
            let is_falsely_mine = !cfg!(loom) && depth == 0 && state.owner.is_mine();
            is_somewhere && abandoned <= 1 && state.owner.is_sound() && !is_falsely_mine
        } else {
            depth == 0 && abandoned == 0 && (cfg!(loom) || !state.owner.is_held())
        };
        is_ownership_sound
            && units <= self.kind.most_units(self.queue.used())
            && (matches!(self.kind, Kind::Timer { .. }) || wide(&state.due) == 0)
            && self.queue.iter().all(|place| place.phase.get() <= RELEASED)
    }

    fn notice_deaths(&self) {
        let mut returned = 0;
        for dead in self.queue.iter().filter(|one| !one.liveness.is_held()) {
            returned += u32::from(dead.phase.get() == GRANTED);
            self.queue.remove(&self.transaction, dead);
        }
        if self.state.depth.get() != 0 && !self.state.owner.is_held() {
            self.transaction.set(&self.state.depth, 0);
            self.transaction.set(&self.state.abandoned, 1);
            returned += 1;
        }
        // One at a time: an event holds only one, but each may release a waiter.
        (0..returned).for_each(|_| self.add_units(1));
    }

    fn notice_expiry(&self) {
        let due = wide(&self.state.due);
        if due == 0 {
            return;
        }
        let Some(late) = now().checked_sub(due) else {
            return;
        };
        // Missed periods count as one, and the schedule does not drift.
        let period = wide(&self.state.period);
        let next =
            (late.checked_rem(period)).map(|into| (due + late - into).saturating_add(period));
        self.schedule(next.unwrap_or(0), period);
        if self.state.units.get() == 0 {
            self.add_units(1);
        }
    }

    pub fn schedule(&self, due: u64, period: u64) {
        for ([low, high], value) in [(&self.state.due, due), (&self.state.period, period)] {
            self.transaction.set(low, value as u32);
            self.transaction.set(high, (value >> 32) as u32);
        }
    }

    /// When a timer that is not signalled will be.
    pub fn expiry(&self) -> Option<u64> {
        Some(wide(&self.state.due)).filter(|&due| due != 0 && self.state.units.get() == 0)
    }

    /// Units that are being kept for claimants. Nobody has taken them yet.
    pub fn claimed_units(&self) -> u32 {
        self.queue.iter().filter(holds_claimed_unit).count() as u32
    }

    pub fn set_units(&self, units: u32) {
        self.transaction.set(&self.state.units, units);
    }

    /// Waiters for all that have no claim are only notified, even if the units pass them by.
    pub fn add_units(&self, count: u32) {
        let mut units = match self.kind {
            Kind::Semaphore { .. } => self.state.units.get().saturating_add(count),
            _ => 1,
        };
        let is_for_all = |place: &Place| place.request.load(Relaxed) == FOR_ALL;
        for place in self.queue.waiting().filter(|place| !is_for_all(place)) {
            if units == 0 {
                break;
            } else if self.is_manual_reset() {
                place.events.notify();
                self.transaction.set(&place.phase, RELEASED);
            } else if place.try_notify() {
                self.transaction.set(&place.phase, GRANTED);
                units -= 1;
            }
        }
        // An event or a timer that is being kept for a claimant is signalled already.
        let is_repeat = !matches!(self.kind, Kind::Semaphore { .. }) && self.claimed_units() != 0;
        self.set_units(if is_repeat { 0 } else { units });
        for place in self.queue.waiting().filter(is_for_all) {
            place.events.notify();
        }
        self.alert_poller();
    }

    pub fn clear(&self) {
        // A waiter for all takes any write for a sign that the object has been ready.
        if self.state.units.get() != 0 {
            self.set_units(0);
        }
        for place in self.queue.iter().filter(|one| one.phase.get() == GRANTED) {
            let phase = if is_claiming(&place) {
                WAITING
            } else {
                RELEASED
            };
            self.transaction.set(&place.phase, phase);
        }
    }

    /// A waiter for all is never released, except by the reset of an older library.
    pub fn forget_release(&self, place: Place) {
        if place.phase.get() == RELEASED {
            self.transaction.set(&place.phase, WAITING);
        }
    }

    /// Whether the calling thread, which waits at `place` if anywhere, can take the object now.
    pub fn is_available(&self, place: Option<Place>) -> bool {
        place.is_some_and(|place| !place.is_waiting())
            || self.state.units.get() != 0
            || self.state.owner.is_mine()
    }

    pub fn would_overflow(&self) -> bool {
        self.state.depth.get() == u32::MAX && self.state.owner.is_mine()
    }

    /// Takes an available object, and says whether it is a mutex whose last owner died.
    pub fn take(&self, place: Option<Place>) -> Result<bool> {
        let is_handed = place.is_some_and(|place| !place.is_waiting());
        if let Some(place) = place {
            self.transaction.set(&place.phase, RELEASED);
        }
        if self.state.owner.is_mine() {
            let depth = &self.state.depth;
            self.transaction.set(depth, depth.get() + 1);
            return Ok(false);
        }
        if !is_handed && !self.is_manual_reset() {
            self.subtract_unit();
        }
        Ok(self.kind == Kind::Mutex && self.become_owner()?)
    }

    pub fn subtract_unit(&self) {
        self.set_units(self.state.units.get().saturating_sub(1));
        if matches!(self.kind, Kind::Timer { .. }) {
            // Waiters for all had no reason to wake at the next expiry. Now they have.
            self.queue.notify_all();
        }
    }

    /// Whether the calling thread's taking would use up a unit.
    pub fn is_consumable(&self) -> bool {
        !self.is_manual_reset() && !self.state.owner.is_mine()
    }

    /// Says whether the last owner died.
    pub fn become_owner(&self) -> Result<bool> {
        // The first waiter has a new owner to watch.
        if let Some(first) = self.queue.iter().next() {
            first.events.notify();
        }
        self.state.owner.hold_vacant()?;
        self.transaction.set(&self.state.depth, 1);
        let abandoned = self.state.abandoned.get() != 0;
        self.transaction.set(&self.state.abandoned, 0);
        Ok(abandoned)
    }

    pub fn give_up_ownership(&self) -> Result {
        if !self.state.owner.is_mine() {
            return Err(Errno::EPERM);
        }
        let depth = self.state.depth.get().saturating_sub(1);
        self.transaction.set(&self.state.depth, depth);
        if depth == 0 {
            self.add_units(1);
            ensure(self.state.owner.release())?;
        }
        Ok(())
    }

    pub fn join(&self, request: u32) -> Result<Place<'a>> {
        self.object.queue.join(&self.transaction, request)
    }

    pub fn leave(&self, place: Place) {
        let unused = place.phase.get() == GRANTED;
        self.queue.leave(&self.transaction, place);
        if unused {
            self.add_units(1);
        }
        self.alert_poller();
    }

    /// Whose death the waiter has to notice. The kernel tells one sleeper only, and that one may be
    /// dying too. So each watches the one ahead of it, and the first watches the owner.
    pub fn liveness_to_watch(&self, place: Place) -> Result<Option<&'a LivenessLock>> {
        let is_owned = self.state.depth.get() != 0;
        let owner = is_owned.then_some(&self.object.state.owner);
        let watched = self.object.queue.watch_ahead(place).or(owner);
        watched.map_or(Ok(()), LivenessLock::check_holder)?;
        Ok(watched)
    }

    /// The waiter that has to look again shortly, because the chain of watchers has a gap: one
    /// ahead of it is suspended, or one behind it holds a unit that it has not yet collected. A
    /// claimant that holds one may be suspended without anybody's knowing.
    pub fn poller(&self) -> Option<Place<'a>> {
        let mut queue = self.object.queue.iter();
        let mut has_gap = false;
        let first = queue.find(|place| {
            has_gap |= place.is_suspended() || holds_claimed_unit(place);
            place.is_waiting() && !place.is_suspended()
        })?;
        (has_gap || queue.any(|place| place.phase.get() == GRANTED)).then_some(first)
    }

    pub fn alert_poller(&self) {
        if let Some(poller) = self.poller()
            && poller.napping.load(Relaxed) == 0
        {
            poller.events.notify();
        }
    }
}

fn wide([low, high]: &[Cell; 2]) -> u64 {
    u64::from(high.get()) << 32 | u64::from(low.get())
}
