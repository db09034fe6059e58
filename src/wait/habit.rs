//! What a thread has learnt about waiting for an object. It is per thread, so that learning writes
//! to no shared cache line and needs no room in the object.

use super::Awaited;
use crate::sys::tls::per_thread;
use core::cell::Cell;

/// Tracks whether a tactic pays. Each failure in a row doubles the number of waits that skip it.
pub struct Record {
    failures: Cell<u8>,
    skips_left: Cell<u8>,
}

impl Record {
    const MOST_FAILURES: u8 = 8;

    pub fn is_worth_trying(&self) -> bool {
        let skips_left = self.skips_left.get();
        self.skips_left.set(skips_left.saturating_sub(1));
        skips_left == 0
    }

    pub fn paid(&self) {
        self.failures.set(self.failures.get() / 2);
    }

    pub fn failed(&self) {
        let failures = self.failures.get();
        self.skips_left.set(((1_u16 << failures) - 1) as u8);
        self.failures.set(Self::MOST_FAILURES.min(failures + 1));
    }
}

pub struct Habit {
    pub spinning: Record,
    pub staying_awake: Record,
}

const HABITS_PER_KIND: usize = 16;

per_thread!(fn habits() -> [[Habit; HABITS_PER_KIND]; 2]);

/// Objects whose addresses collide share a habit, which can only make it less apt.
pub fn habit(object: usize, awaited: Awaited) -> &'static Habit {
    &habits()[awaited as usize][address_hash::<HABITS_PER_KIND>(object)]
}

/// Spreads addresses over `SLOTS`, a power of two.
#[inline(always)]
pub fn address_hash<const SLOTS: usize>(address: usize) -> usize {
    const GOLDEN_RATIO: usize = 0x9e37_79b9_7f4a_7c15;
    address.wrapping_mul(GOLDEN_RATIO) >> (usize::BITS - SLOTS.ilog2())
}
