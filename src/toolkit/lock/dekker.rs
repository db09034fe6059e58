//! Dekker's algorithm for two parties.

use super::protocol::{Attempt, Protocol};
use super::registers::{Registers, is_flag, observe, publish};
use crate::sys::Result;
use crate::sys::atomic::AtomicU32;

pub struct Dekker<'a> {
    registers: &'a Registers,
    wants: &'a [AtomicU32],
    /// The party that may insist when both want the lock. Only the holder changes it.
    turn: &'a AtomicU32,
}

impl<'a> Dekker<'a> {
    pub fn on(registers: &'a Registers) -> Self {
        Self {
            registers,
            wants: &registers.rows[0],
            turn: &registers.words[0],
        }
    }

    fn set_wants(&self, me: usize, wants: bool) {
        publish(&self.wants[me], wants.into());
        if !wants {
            self.registers.wake(1 - me);
        }
    }
}

impl Protocol for Dekker<'_> {
    fn enter(&self, me: usize, attempt: &Attempt) -> Result {
        let contested = || observe(&self.wants[1 - me]) != 0;
        let my_turn = || observe(self.turn) as usize == me;
        self.set_wants(me, true);
        while contested() {
            if my_turn() {
                return attempt
                    .until(|| !contested())
                    .inspect_err(|_| self.set_wants(me, false));
            }
            self.set_wants(me, false);
            // Dekker waits for the turn alone, but a rival that gives up never passes it on.
            attempt.until(|| my_turn() || !contested())?;
            self.set_wants(me, true);
        }
        Ok(())
    }

    fn leave(&self, me: usize) {
        publish(self.turn, 1 - me as u32);
        self.set_wants(me, false);
    }

    fn is_sound(&self) -> bool {
        self.wants[..2].iter().all(is_flag) && is_flag(self.turn)
    }
}
