//! When a safe request stands back for an earlier one.
//!
//! Strict order would deadlock, since the first waiter may need a holder to finish, and that holder
//! may need more. So requests overtake freely until a waiter has been overtaken [`OVERTAKES`] times.
//! It is then *starving*, and the later requests of its *rivals* are treated by what they hold:
//!
//! | The rival | Its request |
//! |---|---|
//! | holds nothing | waits until the starving one is over |
//! | holds something, and last took | goes ahead |
//! | holds something, and last released | waits during *pauses* |
//!
//! No deadlock: in a safe state some holder can finish, and no holder is held back for longer than
//! a pause. With no holder, the first waiter's request is safe and stands back for nobody.
//!
//! No starvation: no rival of a starving waiter becomes a holder, and the holders finish, since
//! their own waits are protected alike. Beside holders that are no rivals, any request is safe.
//!
//! A rival that takes and releases for ever, without dropping to zero, never finishes. Pauses grow
//! without bound, so one comes to stop all such rivals at low points together, and the waiter is
//! served if it is safe then. Pauses must end, because nothing tells a rival that is about to
//! release from one that will not until the paused one has gone on.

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
        if is_holder && client.has_released.load(Relaxed) == 0 {
            return false;
        }
        // Whoever overtakes a waiter overtakes those before it, so the starving come first. Only
        // one sets the pauses, or those of several could leave no time between them.
        let mut starving = self.earlier(place).take_while(|(_, one)| one.is_starving());
        starving
            .find(|&(at, waiter)| !at.is_suspended() && self.is_rival(balance, client, waiter))
            .is_some_and(|(_, waiter)| {
                let since = waiter.starving_since.load(Relaxed);
                !is_holder || now().checked_sub(since).is_some_and(is_pause)
            })
    }

    /// Whether `client` may take a kind that `waiter` may need, and there is too little of it for
    /// both of them and all holders to have their maxima.
    fn is_rival(&self, balance: &Balance, client: Client, waiter: Client) -> bool {
        let is_new = [client, waiter].map(|one| u64::from(!one.is_holder()));
        let accounts = client.accounts.iter().zip(waiter.accounts);
        let mut kinds = accounts.zip(&balance.promised).enumerate();
        kinds.any(|(kind, ((own, theirs), promised))| {
            let demand = promised
                + is_new[0] * u64::from(own.maximum())
                + is_new[1] * u64::from(theirs.maximum());
            own.maximum() != 0 && theirs.need() != 0 && demand > self.total(kind).into()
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
