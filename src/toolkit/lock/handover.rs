//! The two locks that a holder hands straight to a waiter: test-and-set with bounded waiting,
//! which goes round the parties, and the lock that serves them in order of arrival.

use super::protocol::{Attempt, Protocol};
use super::registers::{Registers, is_flag, is_zero_or_odd, observe, publish, publish_free};
use crate::sys::Result;
use crate::sys::atomic::{AtomicU32, Ordering::*, fence};

#[derive(Clone, Copy, PartialEq)]
pub enum Order {
    Cyclic,
    Arrival,
}

pub struct Handover<'a> {
    registers: &'a Registers,
    /// Stays 1 while the lock passes from hand to hand, which keeps newcomers out.
    held: &'a AtomicU32,
    /// Counts in twos, so that `| 1` makes a stamp that is never 0.
    arrivals: &'a AtomicU32,
    /// For each party, its stamp while it waits. The holder clears it to hand the lock over, and
    /// the party clears it to give up; whoever does so first decides.
    waiting: &'a [AtomicU32],
    order: Order,
}

impl<'a> Handover<'a> {
    pub fn on(registers: &'a Registers, order: Order) -> Self {
        let [held, arrivals] = &registers.words;
        Self {
            registers,
            held,
            arrivals,
            waiting: registers.row(0),
            order,
        }
    }

    fn next_in_line(&self, me: usize) -> Option<(usize, u32)> {
        let parties = self.registers.parties_after(me);
        let stamps = parties.filter_map(|party| Some((party, observe(self.waiting.get(party)?))));
        let mut waiters = stamps.filter(|&(_, stamp)| stamp != 0);
        match self.order {
            Order::Cyclic => waiters.next(),
            Order::Arrival => waiters.min_by(|a, b| (a.1.wrapping_sub(b.1) as i32).cmp(&0)),
        }
    }

    /// Gives the held lock to the next in line, who may be the caller. False if nobody waits.
    fn hand_over(&self, me: usize) -> bool {
        while let Some((party, stamp)) = self.next_in_line(me) {
            if party == me {
                self.waiting[me].store(0, Relaxed);
                return true;
            }
            // Release pairs with the party's reading of 0 in `has_lock` or `enter`.
            if self.waiting[party]
                .compare_exchange(stamp, 0, Release, Relaxed)
                .is_ok()
            {
                fence(SeqCst);
                self.registers.wake(party);
                return true;
            }
        }
        false
    }

    fn has_lock(&self, me: usize) -> bool {
        // Acquire pairs with the `publish_free` in `leave`.
        if self.held.load(Relaxed) == 0 && self.held.fetch_or(1, Acquire) & 1 == 0 {
            match self.order {
                Order::Cyclic => self.waiting[me].store(0, Relaxed),
                // An earlier party may have queued just as the last holder found nobody.
                Order::Arrival => _ = self.hand_over(me),
            }
        }
        observe(&self.waiting[me]) == 0
    }
}

impl Protocol for Handover<'_> {
    fn enter(&self, me: usize, attempt: &Attempt) -> Result {
        let stamp = match self.order {
            Order::Cyclic => 1,
            Order::Arrival => self.arrivals.fetch_add(2, Relaxed) | 1,
        };
        publish(&self.waiting[me], stamp);
        match attempt.until(|| self.has_lock(me)) {
            Err(error) if self.waiting[me].swap(0, Acquire) != 0 => Err(error),
            _ => Ok(()),
        }
    }

    fn leave(&self, me: usize) {
        if !self.hand_over(me) {
            publish_free(self.held);
            self.registers.wake_one_after(me);
        }
    }

    fn is_sound(&self) -> bool {
        is_flag(self.held)
            && observe(self.arrivals) & 1 == 0
            && self.waiting.iter().all(is_zero_or_odd)
    }
}
