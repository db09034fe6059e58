//! Keeps a wait for all from starving.
//!
//! Its objects may each be ready often, and never all at once. A *round* is over once each has been
//! ready. A waiter that has sat through a few rounds claims its objects: their units are then
//! handed to it in its turn, as to any other waiter, and it keeps them until it has them all.
//!
//! Whoever has the missing one may be waiting for those, so a claim always ends, and is followed by
//! a pause as long. Each claim is longer than the last, and so in the end outlasts any holder. An
//! object that is never ready ends no round, so waiting for one holds nothing back.
//!
//! The objects' locks guard the shared fields, so accesses are relaxed.

use super::units::{self, GRANTED, Locked, holds_claimed_unit, is_claiming};
use crate::sys::clock::{MILLISECOND, rough_now};
use crate::toolkit::shared::Place;
use core::cell::Cell;
use core::sync::atomic::Ordering::Relaxed;
use rsync_posix_formats::toolkit::queue::WAITING;
use rsync_posix_formats::toolkit::waitable::{CLAIMING, FOR_ALL};

const ROUNDS_BEFORE_CLAIM: u32 = 2;
const FIRST_CLAIM: u64 = MILLISECOND;
/// Claims double, but grow by no more than this. One that meets a holder waiting for the claimed
/// objects stalls it to the end, so faster growth makes a run of bad luck dear.
const MOST_GROWTH: u64 = 256 * MILLISECOND;
const ENDLESS: u64 = u64::MAX;

fn now() -> u64 {
    if cfg!(loom) {
        rough_now()
    } else {
        units::now()
    }
}

/// What a waiter has seen of one object in this round.
#[derive(Default)]
pub struct Round {
    /// The version of the object's units when the round began.
    version: Cell<u16>,
    was_ready: Cell<bool>,
}

/// One of a waiter's objects.
#[derive(Clone, Copy)]
pub struct Wanted<'a, 'b> {
    pub object: &'b Locked<'a>,
    pub place: Place<'a>,
    pub round: &'b Round,
}

impl Wanted<'_, '_> {
    fn begin_round(self) {
        self.round.version.set(self.object.state.units.version());
        self.round.was_ready.set(false);
    }

    fn has_been_ready(self) -> bool {
        let was_ready = &self.round.was_ready;
        // A claimant's own turn is coming, so it need not settle for seeing those of others.
        let has_passed_by = !is_claiming(&self.place)
            && self.object.state.units.version() != self.round.version.get();
        was_ready
            .set(was_ready.get() || has_passed_by || self.object.is_available(Some(self.place)));
        was_ready.get()
    }
}

#[derive(Clone, Copy)]
enum Stage {
    Pausing { end: u64 },
    Watching,
    Claiming { end: u64 },
}

pub struct Claim {
    stage: Stage,
    rounds_left: u32,
    length: u64,
}

impl Claim {
    pub fn new() -> Self {
        Self {
            stage: Stage::Pausing { end: 0 },
            rounds_left: ROUNDS_BEFORE_CLAIM,
            length: FIRST_CLAIM,
        }
    }

    /// For a waiter that has found an object missing. Returns when it has to look again unasked.
    pub fn advance<'a: 'b, 'b>(
        &mut self,
        objects: impl Iterator<Item = Wanted<'a, 'b>> + Clone,
    ) -> Option<u64> {
        let now = now();
        let each = || objects.clone();
        match self.stage {
            Stage::Pausing { end } if now < end => return Some(end),
            Stage::Pausing { .. } => each().for_each(Wanted::begin_round),
            Stage::Watching => {}
            Stage::Claiming { end } if now < end => return Some(end),
            Stage::Claiming { .. } => {
                each().for_each(|one| one.object.end_claim(one.place));
                let end = now + self.length;
                self.length += self.length.min(MOST_GROWTH);
                self.stage = Stage::Pausing { end };
                return Some(end);
            }
        }
        self.stage = Stage::Watching;
        let unseen = || each().filter(|one| !one.has_been_ready());
        if self.rounds_left != 0 && unseen().count() == 0 {
            self.rounds_left -= 1;
            each().for_each(Wanted::begin_round);
        }
        if self.rounds_left != 0 {
            return None;
        }
        // The rarest object must not pass by as it ends the round. Until then this keeps nothing.
        if unseen().count() == 1 {
            unseen().for_each(|one| one.object.claim(one.place, ENDLESS));
        }
        // That may have got its unit at once, from a later claimant, and nobody will notify it.
        if unseen().count() != 0 {
            return None;
        }
        let end = now + self.length;
        each().for_each(|one| one.object.claim(one.place, end));
        self.stage = Stage::Claiming { end };
        Some(end)
    }
}

impl Locked<'_> {
    fn claim(&self, place: Place, end: u64) {
        if !self.is_consumable() {
            return;
        }
        place.claim_end.store(end, Relaxed);
        place.request.store(CLAIMING, Relaxed);
        if !place.is_waiting() {
            return;
        }
        // Every queue has the claimants in the same order, so the first of them gets everything.
        let mut behind = self.queue.iter().skip_while(|other| *other != place);
        if self.state.units.get() != 0 {
            self.subtract_unit();
        } else if let Some(later) = behind.find(holds_claimed_unit) {
            self.transaction.set(&later.phase, WAITING);
        } else {
            return;
        }
        self.transaction.set(&place.phase, GRANTED);
        self.alert_poller();
    }

    fn end_claim(&self, place: Place) {
        place.request.store(FOR_ALL, Relaxed);
        if place.phase.get() == GRANTED {
            self.transaction.set(&place.phase, WAITING);
            self.add_units(1);
        }
    }

    /// A claimant that is suspended cannot end its own claim.
    pub fn notice_ended_claims(&self) {
        for place in self.queue.iter().filter(is_claiming) {
            if place.claim_end.load(Relaxed) <= now() {
                self.end_claim(place);
            }
        }
    }
}
