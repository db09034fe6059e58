//! The waiters of a table, and whose turn it is.
//!
//! A request that no holder blocks still stays behind an earlier waiter that it conflicts with. But
//! that waiter's holder may in turn be waiting for the request, through a pipe or anything else
//! that we cannot see. So a waiter holds others back only for a while, and then they overtake it.
//! If its holder lets go and the overtakers are now in its way, it holds others back again, twice
//! as long. An equally long gap comes first, or readers that depend on each other would hardly ever
//! run.
//!
//! Unlike the toolkit's queues it has no links: tickets give the order, and heartbeats show life.

use super::transaction::Transaction;
use crate::record::error::{Error, Result};
use crate::record::latch::EventCount;
use crate::sys::clock::Clock;
use rsync_posix_formats::record::{
    Holdings, Lock, MAX_WAITERS, Mode, Owner, OwnerKind, Request, Span, WAITERS, Waiter,
};

/// For how many milliseconds a waiter first holds later requests back.
const PRECEDENCE: u32 = 1024;
/// The same for requests of owners that hold something, which the queue is likely waiting for.
const PRECEDENCE_OVER_HOLDERS: u32 = 32;
const MOST_DOUBLINGS: u8 = 10;

/// A waiter that has not looked at the table for this many milliseconds is stopped or dead.
const HEARTBEAT_TIMEOUT: u32 = 1000;
/// A heartbeat this far in the future is none, or its waiter could stay for weeks.
const IMPOSSIBLY_LATE: i32 = 10_000;

fn precedence(waiter: &Waiter, over_a_holder: bool) -> u32 {
    let first = [PRECEDENCE, PRECEDENCE_OVER_HOLDERS][usize::from(over_a_holder)];
    first << waiter.doublings.min(MOST_DOUBLINGS)
}

/// The time as tables record it.
#[derive(Clone, Copy)]
pub struct Now {
    pub nanoseconds: u64,
}

impl Now {
    pub fn read() -> Self {
        Self {
            nanoseconds: Clock::Monotonic.kernel_now().as_nanos() as u64,
        }
    }

    pub fn milliseconds(self) -> u32 {
        (self.nanoseconds / 1_000_000) as u32
    }

    /// 0 for a moment that is still to come.
    pub fn since(self, milliseconds: u32) -> u32 {
        (self.milliseconds().wrapping_sub(milliseconds) as i32).max(0) as u32
    }
}

/// Where a thread stands in a queue. It keeps the ticket if it loses the slot.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub struct Place {
    pub slot: u32,
    pub ticket: u64,
}

#[derive(Clone, Copy)]
pub struct Queued {
    pub place: Place,
    pub wanted: Lock,
    pub waiter: Waiter,
}

impl Queued {
    pub fn owner(&self) -> u32 {
        self.waiter.owner.into()
    }

    pub fn is_expired(&self, now: Now) -> bool {
        let age = now.milliseconds().wrapping_sub(self.waiter.heartbeat) as i32;
        !(-IMPOSSIBLY_LATE..=HEARTBEAT_TIMEOUT as i32).contains(&age)
    }
}

/// Who asks for a lock, and how.
pub struct Requester {
    pub slot: u32,
    pub holdings: Holdings,
    /// None for a request that does not wait. Such a request may fail only where the kernel's
    /// could, so it yields to nobody but a waiter that is already being handed the lock.
    pub place: Option<Place>,
}

impl Transaction<'_> {
    pub fn queued(&self, slot: u32) -> Result<Option<Queued>> {
        if slot >= self.state.waiters {
            return Ok(None);
        }
        let Request { span, ticket } = self.read(WAITERS + 2 * slot)?;
        if ticket == 0 {
            return Ok(None);
        }
        let waiter: Waiter = self.read(WAITERS + 2 * slot + 1)?;
        let mode = waiter.mode;
        Ok(Some(Queued {
            place: Place { slot, ticket },
            wanted: Lock { mode, span },
            waiter,
        }))
    }

    pub fn queued_at(&self, place: Place) -> Result<Option<Queued>> {
        Ok(self
            .queued(place.slot)?
            .filter(|queued| queued.place == place))
    }

    /// Vacates the slot if its waiter's heartbeat has expired.
    fn live_waiter(&mut self, slot: u32, now: Now) -> Result<Option<Queued>> {
        match self.queued(slot)? {
            Some(queued) if queued.is_expired(now) => self.vacate(slot).map(|()| None),
            queued => Ok(queued),
        }
    }

    /// Also commits, so that a pass over any number of waiters fits in the journal.
    fn update(&mut self, queued: &Queued) -> Result {
        self.write(WAITERS + 2 * queued.place.slot + 1, queued.waiter)?;
        self.commit()
    }

    /// Joins the queue, or gives a heartbeat from it.
    pub fn enqueue(&mut self, place: Place, span: Span, waiter: Waiter) -> Result<Place> {
        let now = Now::read();
        let heartbeat = now.milliseconds();
        if let Some(mut queued) = self.queued_at(place)? {
            queued.waiter = Waiter {
                heartbeat,
                woken: false,
                deferred: false,
                ..queued.waiter
            };
            return self.update(&queued).map(|()| place);
        }
        let (mut slot, mut next_ticket) = (self.state.waiters, now.nanoseconds);
        for other in (0..self.state.waiters).rev() {
            match self.queued(other)? {
                Some(queued) if !queued.is_expired(now) => {
                    next_ticket = next_ticket.max(queued.place.ticket.saturating_add(1));
                }
                _ => slot = other,
            }
        }
        if slot == MAX_WAITERS {
            return Err(Error::Full);
        }
        if slot == self.state.waiters {
            self.reserve_if_page_starts(WAITERS, 2 * slot)?;
            self.state.waiters += 1;
        }
        let ticket = if place.ticket == 0 {
            next_ticket
        } else {
            place.ticket
        };
        self.write(WAITERS + 2 * slot, Request { span, ticket })?;
        self.write(
            WAITERS + 2 * slot + 1,
            Waiter {
                heartbeat,
                ..waiter
            },
        )?;
        self.commit().map(|()| Place { slot, ticket })
    }

    /// Does nothing for a place that has been lost.
    pub fn leave_queue(&mut self, place: Place) -> Result {
        match self.queued_at(place)? {
            Some(queued) => {
                self.vacate(place.slot)?;
                self.wake_waiters(queued.wanted.span)
            }
            None => Ok(()),
        }
    }

    /// Removes an owner with its ranges and waiters, and commits.
    #[cold]
    pub fn remove_owner(&mut self, slot: u32) -> Result {
        for waiter in 0..self.state.waiters {
            if self.queued(waiter)?.is_some_and(|one| one.owner() == slot) {
                self.vacate(waiter)?;
            }
        }
        for root in self.holdings(slot)?.roots {
            self.discard_tree(root)?;
        }
        self.set_holdings(slot, Holdings::default())?;
        self.set_owner(slot, Owner::default())?;
        while self.state.owners > 0 && self.owner(self.state.owners - 1)?.kind == OwnerKind::Vacant
        {
            self.state.owners -= 1;
        }
        self.commit()?;
        self.wake_waiters(Span::ALL)
    }

    fn vacate(&mut self, slot: u32) -> Result {
        let (span, ticket) = (Span::new(0, 0), 0);
        self.write(WAITERS + 2 * slot, Request { span, ticket })?;
        while self.state.waiters > 0 && self.queued(self.state.waiters - 1)?.is_none() {
            self.state.waiters -= 1;
        }
        self.commit()
    }

    /// The first waiter from slot `from` on that `requester` has to let go first. All are visited,
    /// so that their precedences run out together and not one after another.
    pub fn next_ahead(
        &mut self,
        from: u32,
        requester: &Requester,
        wanted: Lock,
    ) -> Result<Option<Queued>> {
        let now = Now::read();
        let ticket = requester.place.map_or(0, |place| place.ticket);
        let mut first = None;
        for slot in from..self.state.waiters {
            if let Some(queued) = self.live_waiter(slot, now)? && (ticket == 0 || queued.place.ticket < ticket)
                && queued.owner() != requester.slot
                && queued.wanted.conflicts_with(wanted)
                // A waiter for the requester's own ranges cannot go first.
                && self.conflict(&requester.holdings, queued.wanted)?.is_none()
                && match requester.place {
                    None => queued.waiter.woken && !queued.waiter.deferred,
                    Some(_) => {
                        queued.waiter.woken
                            || self.has_precedence(queued, &requester.holdings, now)?
                    }
                }
            {
                first = first.or(Some(queued));
            }
        }
        Ok(first)
    }

    fn has_precedence(&mut self, mut queued: Queued, over: &Holdings, now: Now) -> Result<bool> {
        if !queued.waiter.followed {
            (queued.waiter.followed, queued.waiter.followed_at) = (true, now.milliseconds());
            return self.update(&queued).map(|()| true);
        }
        let (before, is_holder) = (queued.waiter, !over.is_empty());
        if now.since(before.followed_at) < precedence(&before, is_holder) {
            return Ok(true);
        }
        if before.overtaken {
            queued.waiter.overtaken_early &= is_holder;
        } else if let Some(holder) = self.next_holder(0, queued.owner(), queued.wanted)? {
            queued.waiter = Waiter {
                overtaken: true,
                overtaken_early: is_holder,
                obstacle: holder.slot as u16,
                ..before
            };
        }
        if queued.waiter != before {
            self.update(&queued)?;
        }
        Ok(false)
    }

    /// Wakes the waiters that can go on now that something in `freed` has changed.
    #[inline(always)]
    pub fn wake_waiters(&mut self, freed: Span) -> Result {
        if self.state.waiters == 0 {
            Ok(())
        } else {
            self.wake_in_order(freed, false).map(drop)
        }
    }

    /// [`Self::wake_waiters`] by an owner that is expected back. Returns the first waiter's slot,
    /// which as the next `hint` spares a pass over the queue.
    pub fn defer_waiters(&mut self, freed: Span, hint: u32) -> Result<u32> {
        let all_of_it = |next: Queued| {
            next.waiter.deferred
                && next.wanted.mode == Mode::Write
                && next.wanted.span.covers(freed)
        };
        if self.queued(hint)?.is_some_and(all_of_it) {
            return Ok(hint);
        }
        self.wake_in_order(freed, true)
    }

    #[cold]
    fn wake_in_order(&mut self, freed: Span, defers: bool) -> Result<u32> {
        let now = Now::read();
        let mut last_obstacle = 0;
        let mut first: Option<Queued> = None;
        for slot in 0..self.state.waiters {
            if let Some(mut queued) = self.live_waiter(slot, now)?
                && queued.wanted.span.overlaps(freed)
            {
                self.renew_precedence(&mut queued, now)?;
                if first.is_none_or(|first| queued.place.ticket < first.place.ticket)
                    && self.is_unblocked(&queued, &mut last_obstacle)?
                {
                    first = Some(queued);
                }
            }
        }
        let Some(first) = first else { return Ok(0) };
        // Those that conflict with the first are woken when it leaves the queue or unlocks.
        for slot in 0..self.state.waiters {
            if let Some(mut queued) = self.queued(slot)?
                && queued.wanted.span.overlaps(freed)
                && (queued.owner() == first.owner() || !queued.wanted.conflicts_with(first.wanted))
                && (!queued.waiter.woken || queued.waiter.deferred != defers)
                && self.is_unblocked(&queued, &mut last_obstacle)?
            {
                let is_on_its_way = queued.waiter.woken && defers;
                (queued.waiter.woken, queued.waiter.deferred) = (true, defers);
                self.update(&queued)?;
                if !is_on_its_way {
                    self.to_wake.0 |= EventCount::queue(slot).0;
                }
            }
        }
        Ok(first.place.slot)
    }

    fn renew_precedence(&mut self, queued: &mut Queued, now: Now) -> Result {
        let waiter = &mut queued.waiter;
        if waiter.overtaken
            && now.since(waiter.followed_at) >= 2 * precedence(waiter, waiter.overtaken_early)
            && self
                .conflict_with(waiter.obstacle.into(), queued.wanted)?
                .is_none()
        {
            (waiter.overtaken, waiter.followed) = (false, false);
            waiter.doublings = waiter.doublings.saturating_add(1);
            self.update(queued)?;
        }
        Ok(())
    }

    /// Looks first at `last_obstacle`, since one holder usually blocks many waiters.
    fn is_unblocked(&self, queued: &Queued, last_obstacle: &mut u32) -> Result<bool> {
        if *last_obstacle != queued.owner()
            && self.conflict_with(*last_obstacle, queued.wanted)?.is_some()
        {
            return Ok(false);
        }
        let holder = self.next_holder(0, queued.owner(), queued.wanted)?;
        *last_obstacle = holder.map_or(*last_obstacle, |holder| holder.slot);
        Ok(holder.is_none())
    }
}
