//! When a safe request stands back for an earlier one.
//!
//! Strict order would deadlock, since the first waiter may need a holder to finish, and that holder
//! may need more. So requests overtake freely until a waiter has been overtaken [`OVERTAKES`] times.
//! It is then *starving*, and the later requests of its *rivals* are treated by what they hold:
//!
//! | The rival | Its request |
//! |---|---|
//! | holds nothing | waits until the starving one is over |
//! | holds something, and asks for a contested kind that it last released | waits during *pauses* |
//! | holds something, otherwise | goes ahead |
//!
//! No deadlock: in a safe state some holder can finish, and no holder is held back for longer than
//! a pause. With no holder, the first waiter's request is safe and stands back for nobody.
//!
//! No starvation: no rival of a starving waiter becomes a holder, and the holders finish, since
//! their own waits are protected alike. Beside holders that are no rivals the request is safe: none
//! can run short of the kinds that it takes, so the order that is safe now still is.
//!
//! A rival that takes and releases for ever, without dropping to zero, never finishes. Pauses grow
//! without bound, so one comes to stop all such rivals at low points together, and the waiter is
//! served if it is safe then. Pauses must end, because nothing tells a rival that is about to
//! release from one that will not until the paused one has gone on. Once all are stopped, there is
//! nothing to pause for.

use super::safety::Balance;
use super::state::{Client, Locked};
use crate::sys::clock::Clock;
use crate::toolkit::shared::Place;
use core::sync::atomic::Ordering::Relaxed;

/// Enough for a textbook's walk-through never to meet the rule. A model has time for only one.
pub const OVERTAKES: u32 = if cfg!(loom) { 1 } else { 16 };

/// In nanoseconds: about 34 ms.
const FIRST_PERIOD: u64 = 1 << 25;

/// Each period is twice as long as the last, and its first quarter is a pause.
fn is_pause(starving_for: u64) -> bool {
    let time = starving_for.saturating_add(FIRST_PERIOD);
    time >> (time.ilog2() - 2) == 0b100
}

fn now() -> u64 {
    Clock::Monotonic.kernel_now().as_nanos() as u64
}

impl Client<'_> {
    fn is_starving(&self) -> bool {
        self.overtakes.load(Relaxed) >= OVERTAKES
    }

    /// A bit for each kind in its request.
    pub(super) fn wanted_kinds(&self) -> u64 {
        let accounts = self.accounts.iter().rev();
        accounts.fold(0, |kinds, one| kinds << 1 | u64::from(one.wanted() != 0))
    }
}

impl Locked<'_> {
    /// The waiters that came before the request at `place`, or before a new one.
    fn earlier(&self, place: Option<Place>) -> impl Iterator<Item = (Place<'_>, Client<'_>)> {
        let waiting = self.queue.waiting();
        let earlier = waiting.take_while(move |&other| Some(other) != place);
        earlier.filter_map(|other| Some((other, self.client_at(other)?)))
    }

    pub(super) fn count_overtake(&self, place: Option<Place>) {
        for (_, waiter) in self.earlier(place).filter(|(_, one)| !one.is_starving()) {
            let overtakes = waiter.overtakes.load(Relaxed) + 1;
            if overtakes == OVERTAKES {
                waiter.starving_since.store(now(), Relaxed);
            }
            waiter.overtakes.store(overtakes, Relaxed);
        }
    }

    pub(super) fn is_held_back(
        &self,
        balance: &Balance,
        client: Client,
        place: Option<Place>,
    ) -> bool {
        let is_holder = client.is_holder();
        let kinds = if is_holder {
            client.released.load(Relaxed) & client.wanted_kinds()
        } else {
            u64::MAX
        };
        if kinds == 0 {
            return false;
        }
        // Whoever overtakes a waiter overtakes those before it, so the starving come first. Only
        // one sets the pauses, or those of several could leave no time between them.
        let mut starving = self.earlier(place).take_while(|(_, one)| one.is_starving());
        let found = starving.find(|&(at, waiter)| {
            !at.is_suspended() && self.contested(balance, client, waiter) & kinds != 0
        });
        found.is_some_and(|(_, waiter)| !is_holder || self.is_pausing(balance, waiter, place))
    }

    /// Whether `waiter` has a pause, and some rival that holds units is not stopped yet. The request
    /// at `place`, or the new one, is such a rival's.
    fn is_pausing(&self, balance: &Balance, waiter: Client, place: Option<Place>) -> bool {
        let is_rival = |one: &Client| one.is_holder() && self.contested(balance, *one, waiter) != 0;
        let queued = self.queue.waiting().filter_map(|at| self.client_at(at));
        let since = waiter.starving_since.load(Relaxed);
        now().checked_sub(since).is_some_and(is_pause)
            && queued.filter(is_rival).count() + usize::from(place.is_none())
                < self.clients().filter(is_rival).count()
    }

    /// A bit for each kind that `waiter` asks for and `client` may take, if granting it would leave
    /// too little for the maxima of `client` and the other holders. Any makes `client` a rival.
    fn contested(&self, balance: &Balance, client: Client, waiter: Client) -> u64 {
        let (is_new, is_promised) = (!client.is_holder(), waiter.is_holder());
        let accounts = client.accounts.iter().zip(waiter.accounts);
        let kinds = accounts.zip(&balance.promised).enumerate();
        kinds.fold(0, |found, (kind, ((own, theirs), promised))| {
            let others = promised + u64::from(is_new) * u64::from(own.maximum());
            let others =
                others.saturating_sub(u64::from(is_promised) * u64::from(theirs.maximum()));
            let demand = others + u64::from(theirs.held.get()) + u64::from(theirs.wanted());
            let is_shared = own.maximum() != 0 && theirs.wanted() != 0;
            found | u64::from(is_shared && demand > self.total(kind).into()) << kind
        })
    }
}

#[cfg(all(test, not(loom)))]
mod tests {
    use super::*;

    #[test]
    fn pauses_start_at_once_double_and_take_a_quarter_of_the_time() {
        for doublings in 0..30 {
            let length = FIRST_PERIOD << doublings;
            let start = length - FIRST_PERIOD;
            assert!(is_pause(start) && is_pause(start + length / 4 - 1));
            assert!(!is_pause(start + length / 4) && !is_pause(start + length - 1));
        }
    }
}
