//! Lamport's bakery, with tickets that cannot overflow.
//!
//! Tickets keep growing while the bakery is never empty. A party that finds the last ticket taken
//! stays outside until its holder has gone. Once that holder is served, all earlier tickets are
//! too, and the numbers start again from 1.

use super::protocol::{Attempt, Protocol};
use super::registers::{Registers, is_flag, observe, publish};
use crate::sys::Result;
use crate::sys::atomic::AtomicU32;

/// The models run out of tickets at once.
const LAST_TICKET: u32 = if cfg!(loom) { 2 } else { u32::MAX };

pub struct Bakery<'a> {
    registers: &'a Registers,
    /// For each party, its ticket; 0 outside.
    ticket: &'a [AtomicU32],
    choosing: &'a [AtomicU32],
}

impl<'a> Bakery<'a> {
    pub fn on(registers: &'a Registers) -> Self {
        Self {
            registers,
            ticket: registers.row(0),
            choosing: registers.row(1),
        }
    }

    /// Returns the new ticket, and the party that held the highest one before.
    fn take_ticket(&self, me: usize, attempt: &Attempt) -> Result<(u32, usize)> {
        loop {
            publish(&self.choosing[me], 1);
            let tickets = self.ticket.iter().map(observe);
            let (highest, last) = tickets.zip(0..).max().unwrap_or((0, me));
            let mine = (highest < LAST_TICKET).then(|| highest + 1);
            publish(&self.ticket[me], mine.unwrap_or(0));
            publish(&self.choosing[me], 0);
            self.wake_those_watching(me);
            match mine {
                Some(mine) => return Ok((mine, last)),
                None => watch(attempt, last, || observe(&self.ticket[last]) != LAST_TICKET)?,
            }
        }
    }

    fn wake_those_watching(&self, me: usize) {
        self.registers.wake_where(|_, key| key == key_for(me));
    }
}

fn key_for(watched: usize) -> u32 {
    watched as u32 + 1
}

fn watch(attempt: &Attempt, other: usize, ready: impl FnMut() -> bool) -> Result {
    attempt.until_keyed(key_for(other), ready)
}

impl Protocol for Bakery<'_> {
    fn enter(&self, me: usize, attempt: &Attempt) -> Result {
        let (mine, last) = self.take_ticket(me, attempt)?;
        // Starting with the party just ahead makes one sleep do for the whole queue.
        let mut others = (last..self.ticket.len())
            .chain(0..last)
            .filter(|&other| other != me);
        others
            .try_for_each(|other| {
                watch(attempt, other, || observe(&self.choosing[other]) == 0)?;
                watch(attempt, other, || {
                    let theirs = observe(&self.ticket[other]);
                    theirs == 0 || (mine, me) < (theirs, other)
                })
            })
            .inspect_err(|_| self.leave(me))
    }

    fn leave(&self, me: usize) {
        publish(&self.ticket[me], 0);
        self.wake_those_watching(me);
    }

    fn is_sound(&self) -> bool {
        self.choosing.iter().all(is_flag)
    }
}
