//! Requests: granting them, waiting, and granting them on their callers' behalf.

use super::safety::Balance;
use super::state::{Allocator, Client, GRANTED, Locked};
use crate::sys::futex::Wake;
use crate::sys::{Errno, Result};
use crate::toolkit::shared::{Place, Sleep, ensure};
use crate::wait::Deadline;
use crate::watch::{self, Kind};
use core::sync::atomic::Ordering::Relaxed;

#[derive(Clone, Copy, PartialEq)]
enum Verdict {
    Ready,
    /// Only a call or a death can change this.
    Unsafe,
    /// This can also end with a pause, or by a withdrawal without the lock, so the waiter naps.
    HeldBack,
}

impl Allocator {
    /// Takes all of `units` at one instant. Without a deadline, gives `EAGAIN` rather than wait.
    pub fn request(&self, id: u64, units: &[u32], deadline: Option<&Deadline>) -> Result {
        self.check_size(units.len())?;
        watch::using(Kind::Allocator, self.address());
        let locked = self.lock(deadline)?;
        let client = locked.idle_client(id)?;
        for (account, &wanted) in client.accounts.iter().zip(units) {
            if wanted > account.need() {
                return Err(Errno::ERANGE);
            }
            account.wanted.store(wanted, Relaxed);
        }
        if units.iter().all(|&wanted| wanted == 0) {
            return Ok(());
        }
        let balance = locked.balance();
        if locked.judge(&balance, client, None) == Verdict::Ready {
            locked.grant(client, None);
            return Ok(());
        }
        // Nothing would end a wait in an unsafe state.
        ensure(locked.is_safe(&balance))?;
        let deadline = deadline.ok_or(Errno::EAGAIN)?;
        client.overtakes.store(0, Relaxed);
        client.decider.reset();
        let place = self.queue.join(&locked.transaction, client.index)?;
        watch::begin_wait!(Kind::Allocator, self.address(), deadline.is_set());
        let result = self.wait(locked, client, place, deadline);
        watch::end_wait();
        result
    }

    #[cold]
    fn wait<'a>(
        &'a self,
        mut locked: Locked<'a>,
        client: Client,
        place: Place,
        deadline: &Deadline,
    ) -> Result {
        let mut wake = Wake::Woken;
        loop {
            place.resume();
            client.decider.reset();
            let verdict = place
                .is_waiting()
                .then(|| locked.judge(&locked.balance(), client, Some(place)));
            // A pause has ended, or this thread was passed over while it was suspended.
            if verdict == Some(Verdict::Ready) {
                locked.serve_waiters();
            }
            if let Some(outcome) = outcome(place, wake) {
                self.queue.leave(&locked.transaction, place);
                if outcome.is_err() {
                    // Others may have been standing back for this request.
                    locked.serve_waiters();
                }
                return outcome;
            }
            let napping = verdict != Some(Verdict::Unsafe) || locked.has_stranger_to(client);
            let sleep = Sleep::plan(&self.queue, place, napping);
            drop(locked);
            wake = sleep.take(self.address(), deadline, wake);
            locked = client
                .decider
                .relock(&place, deadline, |by| self.lock(by))?;
        }
    }
}

fn outcome(place: Place, wake: Wake) -> Option<Result> {
    Some(Err(match wake {
        _ if place.phase.get() == GRANTED => return Some(Ok(())),
        _ if !place.is_waiting() || !place.liveness.is_mine() => Errno::EBADMSG,
        Wake::TimedOut => Errno::ETIMEDOUT,
        Wake::Interrupted => Errno::EINTR,
        Wake::Failed(error) => error,
        _ => return None,
    }))
}

impl Locked<'_> {
    /// Whether another process has a client, and so could end with units that `client` needs.
    pub(super) fn has_stranger_to(&self, client: Client) -> bool {
        self.clients().any(|one| one.process() != client.process())
    }

    /// `place` is that of the request, if it is queued.
    fn judge(&self, balance: &Balance, client: Client, place: Option<Place>) -> Verdict {
        if !self.is_safe_to_grant(balance, client) {
            Verdict::Unsafe
        } else if self.is_held_back(balance, client, place) {
            Verdict::HeldBack
        } else {
            Verdict::Ready
        }
    }

    fn grant(&self, client: Client, place: Option<Place>) {
        let released = client.released.load(Relaxed) & !client.wanted_kinds();
        let released = if client.is_holder() { released } else { 0 };
        client.released.store(released, Relaxed);
        for account in client.accounts {
            let held = account.held.get().saturating_add(account.wanted());
            self.transaction.set(&account.held, held);
        }
        self.count_overtake(place);
    }

    /// To be called whenever units come back or a waiter gives up. One pass is enough: a grant
    /// makes no other request safe, and only later ones stood back for it.
    pub(super) fn serve_waiters(&self) {
        if self.queue.is_empty() {
            return;
        }
        watch::signalling(Kind::Allocator, self.address());
        let mut balance = self.balance();
        for place in self.queue.waiting() {
            let Some(client) = self.client_at(place) else {
                continue;
            };
            match self.judge(&balance, client, Some(place)) {
                Verdict::Ready if place.try_notify() && client.decider.claim_for_server() => {
                    self.grant(client, Some(place));
                    self.transaction.set(&place.phase, GRANTED);
                    balance = self.balance();
                }
                Verdict::HeldBack => place.start_napping(),
                Verdict::Ready | Verdict::Unsafe => {}
            }
        }
    }
}
