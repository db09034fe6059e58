//! Peterson's algorithm for two parties, and the filter lock that stacks it for any number.

use super::protocol::{Attempt, Protocol};
use super::registers::{Registers, is_flag, observe, publish};
use crate::sys::Result;
use crate::sys::atomic::AtomicU32;

pub struct Peterson<'a> {
    registers: &'a Registers,
    wants: &'a [AtomicU32],
    /// The party that came last, and so waits.
    victim: &'a AtomicU32,
}

impl<'a> Peterson<'a> {
    pub fn on(registers: &'a Registers) -> Self {
        Self {
            registers,
            wants: &registers.rows[0],
            victim: &registers.words[0],
        }
    }
}

impl Protocol for Peterson<'_> {
    fn enter(&self, me: usize, attempt: &Attempt) -> Result {
        let other = 1 - me;
        publish(&self.wants[me], 1);
        publish(self.victim, me as u32);
        self.registers.wake(other);
        attempt
            .until(|| observe(&self.wants[other]) == 0 || observe(self.victim) as usize != me)
            .inspect_err(|_| self.leave(me))
    }

    fn leave(&self, me: usize) {
        publish(&self.wants[me], 0);
        self.registers.wake(1 - me);
    }

    fn is_sound(&self) -> bool {
        self.wants[..2].iter().all(is_flag) && is_flag(self.victim)
    }
}

/// Each of the levels 1 to N - 1 holds one party back, so one passes the last.
pub struct Filter<'a> {
    registers: &'a Registers,
    /// For each party, the level that it has reached; 0 outside.
    level: &'a [AtomicU32],
    /// For each level, the party that reached it last.
    victim: &'a [AtomicU32],
}

impl<'a> Filter<'a> {
    pub fn on(registers: &'a Registers) -> Self {
        Self {
            registers,
            level: registers.row(0),
            victim: registers.row(1),
        }
    }

    fn may_pass(&self, party: usize, level: u32) -> bool {
        let is_below = |other: usize| other == party || observe(&self.level[other]) < level;
        // A damaged key may name any level.
        let victim = self.victim.get(level as usize);
        victim.is_none_or(|victim| observe(victim) as usize != party)
            || (0..self.level.len()).all(is_below)
    }

    fn wake_those_who_may_pass(&self) {
        self.registers
            .wake_where(|party, level| self.may_pass(party, level));
    }
}

impl Protocol for Filter<'_> {
    fn enter(&self, me: usize, attempt: &Attempt) -> Result {
        for level in 1..self.level.len() as u32 {
            publish(&self.level[me], level);
            publish(&self.victim[level as usize], me as u32);
            self.wake_those_who_may_pass();
            attempt
                .until_keyed(level, || self.may_pass(me, level))
                .inspect_err(|_| self.leave(me))?;
        }
        Ok(())
    }

    fn leave(&self, me: usize) {
        publish(&self.level[me], 0);
        self.wake_those_who_may_pass();
    }

    fn is_sound(&self) -> bool {
        let mut words = self.level.iter().chain(self.victim);
        words.all(|word| (observe(word) as usize) < self.level.len())
    }
}
