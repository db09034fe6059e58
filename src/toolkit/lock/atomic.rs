//! The three locks that go to whoever takes them first, with one atomic instruction each.

use super::protocol::{Attempt, Protocol};
use super::registers::{Registers, is_flag, publish_free};
use crate::sys::Result;
use crate::sys::atomic::{AtomicU32, Ordering::*};

#[derive(Clone, Copy)]
pub enum Instruction {
    TestAndSet,
    Swap,
    CompareAndSwap,
}

pub struct AtomicLock<'a> {
    registers: &'a Registers,
    held: &'a AtomicU32,
    instruction: Instruction,
}

impl<'a> AtomicLock<'a> {
    pub fn on(registers: &'a Registers, instruction: Instruction) -> Self {
        Self {
            registers,
            held: &registers.words[0],
            instruction,
        }
    }

    /// Acquire pairs with the `publish_free` in `leave`.
    fn try_take(&self) -> bool {
        match self.instruction {
            Instruction::TestAndSet => self.held.fetch_or(1, Acquire) & 1 == 0,
            Instruction::Swap => self.held.swap(1, Acquire) == 0,
            Instruction::CompareAndSwap => {
                self.held.compare_exchange(0, 1, Acquire, Relaxed).is_ok()
            }
        }
    }
}

impl Protocol for AtomicLock<'_> {
    fn enter(&self, _me: usize, attempt: &Attempt) -> Result {
        // Looking first leaves the cache line with the holder.
        attempt.until(|| self.held.load(Relaxed) == 0 && self.try_take())
    }

    fn leave(&self, me: usize) {
        publish_free(self.held);
        self.registers.wake_one_after(me);
    }

    fn is_sound(&self) -> bool {
        is_flag(self.held)
    }
}
