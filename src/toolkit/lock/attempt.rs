//! One call's waiting: wherever a textbook algorithm spins, it asks its `Attempt`.

use super::{Algorithm, Lock};
use crate::sys::clock::MILLISECOND;
use crate::sys::futex::Wake;
use crate::sys::{Errno, Result};
use crate::toolkit::shared::ensure;
use crate::wait::{Deadline, linger};
use crate::watch::{self, Kind};
use core::cell::Cell;

/// Whoever leaves a sound lock to a lone sleeper wakes it. So a party that is kept out of an idle
/// lock before and after each of this many naps, and is never woken, has met damage.
const IDLE_NAPS: u32 = 4;
const IDLE_NAP: u64 = 25 * MILLISECOND;

pub struct Attempt<'a> {
    lock: &'a Lock,
    algorithm: Algorithm,
    me: usize,
    /// `None` for a try-lock.
    deadline: Option<&'a Deadline>,
    has_waited: Cell<bool>,
    record: watch::Wait,
}

impl<'a> Attempt<'a> {
    pub fn new(
        lock: &'a Lock,
        algorithm: Algorithm,
        me: usize,
        deadline: Option<&'a Deadline>,
    ) -> Self {
        Self {
            lock,
            algorithm,
            me,
            deadline,
            has_waited: Cell::new(false),
            record: watch::Wait::default(),
        }
    }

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
        let (address, registers) = (self.lock.address(), &self.lock.registers);
        if !self.has_waited.replace(true) {
            watch::begin_wait_in(&self.record, Kind::Lock, address, 0, deadline.is_set());
        }
        let mut naps = 0;
        while !linger(address, self.algorithm.awaited(), deadline, &mut *ready) {
            self.check_words()?;
            // In a model, a nap would hide lost wake-ups.
            let is_idle = !cfg!(loom) && self.lock.seems_idle(self.me);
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
        let is_sound =
            || (self.algorithm).run(&self.lock.registers, |protocol| protocol.is_sound());
        ensure(cfg!(loom) || is_sound())
    }

    pub fn finish(self) {
        if self.has_waited.get() {
            watch::end_wait();
        }
    }
}
