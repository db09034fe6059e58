//! The ticket lock, with tickets that a party can abandon at its deadline.

use super::protocol::{Attempt, Protocol};
use super::registers::{Registers, is_zero_or_odd, observe, publish};
use crate::sys::Result;
use crate::sys::atomic::{AtomicU32, Ordering::*};

/// Tickets count in twos, so that `mark` is never 0. They are only compared for equality, so they
/// may wrap.
const STEP: u32 = 2;

fn mark(ticket: u32) -> u32 {
    ticket | 1
}

pub struct Ticket<'a> {
    registers: &'a Registers,
    next: &'a AtomicU32,
    serving: &'a AtomicU32,
    /// For each party, the mark of a ticket that it gave up, or 0. Whoever clears a mark owns that
    /// ticket. A party that returns takes its old ticket back, so one word is room enough.
    abandoned: &'a [AtomicU32],
}

impl<'a> Ticket<'a> {
    pub fn on(registers: &'a Registers) -> Self {
        let [next, serving] = &registers.words;
        Self {
            registers,
            next,
            serving,
            abandoned: registers.row(0),
        }
    }
}

/// Relaxed is enough: the guarded data travels with `serving`.
fn claim(abandoned: &AtomicU32, mark: u32) -> bool {
    abandoned.load(Relaxed) == mark
        && abandoned
            .compare_exchange(mark, 0, Relaxed, Relaxed)
            .is_ok()
}

impl Protocol for Ticket<'_> {
    fn enter(&self, me: usize, attempt: &Attempt) -> Result {
        let abandoned = &self.abandoned[me];
        let ticket = match abandoned.load(Relaxed) {
            old if old != 0 && claim(abandoned, old) => old & !1,
            _ => self.next.fetch_add(STEP, Relaxed),
        };
        let is_called = || observe(self.serving) == ticket;
        attempt
            .until_keyed(mark(ticket), is_called)
            .or_else(|error| {
                // Both sides publish and then look, so one of them sees that the ticket was called.
                publish(abandoned, mark(ticket));
                if is_called() && claim(abandoned, mark(ticket)) {
                    Ok(())
                } else {
                    Err(error)
                }
            })
    }

    fn leave(&self, _me: usize) {
        let mut ticket = self.serving.load(Relaxed);
        loop {
            ticket = ticket.wrapping_add(STEP);
            publish(self.serving, ticket);
            if !self.abandoned.iter().any(|word| claim(word, mark(ticket))) {
                break;
            }
        }
        self.registers.wake_where(|_, key| key == mark(ticket));
    }

    fn is_sound(&self) -> bool {
        let (serving, next) = (observe(self.serving), observe(self.next));
        // Each party has one ticket at most, and a leaver may be skipping one more.
        let is_in_reach = (next.wrapping_sub(serving) / STEP) as usize <= self.abandoned.len() + 1;
        (serving | next) & 1 == 0
            && (is_in_reach || observe(self.serving) != serving)
            && self.abandoned.iter().all(is_zero_or_odd)
    }
}
