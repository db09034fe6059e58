//! What an algorithm implements. Wherever a textbook algorithm spins, it asks its `Attempt`.

use super::registers::Registers;
use crate::sys::clock::MILLISECOND;
use crate::sys::futex::Wake;
use crate::sys::{Errno, Result};
use crate::toolkit::shared::ensure;
use crate::wait::Awaited;
use crate::wait::{Deadline, busy_wait};
use crate::watch::{self, Kind};
use core::cell::Cell;
use core::sync::atomic::{AtomicU8, Ordering::Relaxed};

/// Whoever leaves a sound lock to a lone sleeper wakes it. So a party that is kept out of an idle
/// lock before and after each of this many naps, and is never woken, has met damage.
const IDLE_NAPS: u32 = 4;
const IDLE_NAP: u64 = 25 * MILLISECOND;

pub trait Protocol {
    /// After an error, the party has withdrawn and holds nobody up.
    fn enter(&self, me: usize, attempt: &Attempt) -> Result;
    fn leave(&self, me: usize);
    /// Whether the words hold what they can, whatever the other parties are doing meanwhile.
    fn is_sound(&self) -> bool;
}

pub const IDLE: u8 = 0;
pub const ENTERING: u8 = 1;
pub const HOLDING: u8 = 2;
/// The lock may have a new holder already, but this party still looks for sleepers.
pub const LEAVING: u8 = 3;

/// One call's waiting.
pub struct Attempt<'a> {
    pub address: usize,
    pub registers: &'a Registers,
    pub phases: &'a [AtomicU8],
    pub awaited: Awaited<'static>,
    pub is_sound: &'a dyn Fn() -> bool,
    pub me: usize,
    /// `None` for a try-lock.
    pub deadline: Option<&'a Deadline>,
    pub has_waited: Cell<bool>,
    pub record: watch::Wait,
}

impl Attempt<'_> {
    pub fn until(&self, ready: impl FnMut() -> bool) -> Result {
        self.until_keyed(1, ready)
    }

    /// Waits until `ready` returns true. `key`, never 0, lets wakers tell whom a change concerns.
    #[inline]
    pub fn until_keyed(&self, key: u32, mut ready: impl FnMut() -> bool) -> Result {
        if ready() {
            Ok(())
        } else {
            self.wait(key, &mut ready)
        }
    }

    #[cold]
    fn wait(&self, key: u32, ready: &mut dyn FnMut() -> bool) -> Result {
        let Some(deadline) = self.deadline else {
            return self.check_words().and(Err(Errno::EBUSY));
        };
        let (address, registers) = (self.address, self.registers);
        if !self.has_waited.replace(true) {
            watch::begin_wait_in(&self.record, Kind::Lock, address, 0, deadline.is_set());
        }
        let mut naps = 0;
        while !busy_wait(address, self.awaited, deadline, &mut *ready) {
            self.check_words()?;
            // In a model, a nap would hide lost wake-ups.
            let is_idle = !cfg!(loom) && self.seems_idle();
            ensure(!is_idle || naps < IDLE_NAPS)?;
            let longest = is_idle.then_some(IDLE_NAP);
            let wake = registers.sleep(self.me, key, deadline, longest, &mut *ready);
            // Testing after a timeout too means that a wake is never used up in vain.
            if wake.is_none() || ready() {
                break;
            }
            match wake {
                Some(Wake::TimedOut) => return Err(Errno::ETIMEDOUT),
                Some(Wake::Failed(error)) => return Err(error),
                Some(Wake::NapOver) => naps += 1,
                Some(Wake::Interrupted) => {}
                _ => naps = 0,
            }
        }
        Ok(())
    }

    fn check_words(&self) -> Result {
        ensure(cfg!(loom) || (self.is_sound)())
    }

    /// Whether no other party is in a call or holds the lock. The look is not at one instant.
    fn seems_idle(&self) -> bool {
        let is_active = |phase: &AtomicU8| (ENTERING..=LEAVING).contains(&phase.load(Relaxed));
        let mut phases = self.phases[..self.registers.parties()].iter().enumerate();
        phases.all(|(party, phase)| party == self.me || !is_active(phase))
    }

    pub fn finish(self) {
        if self.has_waited.get() {
            watch::end_wait();
        }
    }
}
