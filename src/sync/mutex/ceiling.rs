//! Priority-ceiling mutexes: the plain protocol, with the ceiling in the word's upper bits and the
//! holder running at the highest ceiling that it holds.

use super::held_ceilings::{checked, held_ceilings};
use super::kind::Protocol;
use super::plain::{MARKED, Plain, STATE};
use super::{Kind, LockMode, Mutex};
use crate::sys::atomic::Ordering::{Relaxed, Release};
use crate::sys::futex::{Scope, Word};
use crate::sys::{Errno, Result, sched, thread};
use crate::wait::{Claim, Deadline};

const CEILING_SHIFT: u32 = 19;

fn ceiling_in(word: u32) -> i32 {
    (word >> CEILING_SHIFT) as i32
}

fn in_word(ceiling: i32) -> Result<u32> {
    Ok(u32::from(checked(ceiling)?) << CEILING_SHIFT)
}

impl Mutex {
    pub fn with_ceiling(kind: Kind, ceiling: i32) -> Result<Self> {
        if kind.is_robust() {
            return Err(Errno::ENOTSUP);
        }
        let mutex = Self::new(kind.with_ceiling());
        mutex.word.store(in_word(ceiling)?, Relaxed);
        Ok(mutex)
    }

    pub fn ceiling(&self) -> Result<i32> {
        if self.kind().protocol() != Some(Protocol::Ceiling) {
            return Err(Errno::EINVAL);
        }
        Ok(ceiling_in(self.word.load(Relaxed)))
    }

    /// Changes the ceiling while holding the mutex, and returns the old one.
    pub fn set_ceiling(&self, ceiling: i32) -> Result<i32> {
        let old = self.ceiling()?;
        let bits = in_word(ceiling)?;
        if self.owner.load(Relaxed) == thread::id() {
            held_ceilings().exchange(old, ceiling)?;
            let replace = |word| Some(word & STATE | bits);
            let _ = self.word.fetch_update(Relaxed, Relaxed, replace);
            return Ok(old);
        }
        let scope = self.kind().scope();
        let old = ceiling_in(self.take_ceiling_word(scope, LockMode::Wait(&Deadline::NEVER))?);
        self.free_ceiling_word(scope, bits);
        Ok(old)
    }

    #[inline(never)]
    pub(super) fn acquire_with_ceiling(&self, scope: Scope, mode: LockMode) -> Result {
        loop {
            let ceiling = ceiling_in(self.word.load(Relaxed));
            if sched::assigned_priority()? > ceiling {
                return Err(Errno::EINVAL);
            }
            held_ceilings().add(ceiling)?;
            let taken = self.take_ceiling_word(scope, mode);
            match taken {
                Ok(word) if ceiling_in(word) == ceiling => return Ok(()),
                // The ceiling changed while this thread waited.
                Ok(word) => self.free_ceiling_word(scope, word),
                Err(_) => {}
            }
            held_ceilings().remove(ceiling)?;
            taken?;
        }
    }

    #[inline(never)]
    pub(super) fn release_with_ceiling(&self, scope: Scope) -> Result {
        let word = self.word.load(Relaxed);
        self.free_ceiling_word(scope, word & !STATE);
        held_ceilings().remove(ceiling_in(word))
    }

    /// Runs `wait`, in which glibc releases this mutex and takes it back. glibc keeps its own count
    /// of held ceilings, so meanwhile it is given a stand-in to hold.
    #[cfg(not(any(test, loom)))]
    pub fn lend_to_glibc<R>(&self, wait: impl FnOnce() -> R) -> R {
        use crate::sys::glibc;
        let (Ok(lent), true) = (self.ceiling(), self.owner.load(Relaxed) == thread::id()) else {
            return wait();
        };
        let stand_in = Self::new(Kind::NORMAL.with_ceiling());
        stand_in.word.store((lent as u32) << CEILING_SHIFT, Relaxed);
        let pointer = core::ptr::from_ref(&stand_in).cast_mut().cast();
        // SAFETY: a mutex in glibc's format that only this thread knows.
        unsafe { glibc::pthread_mutex_lock(pointer) };
        let take_back = || {
            let word = self.word.load(Relaxed);
            stand_in.word.store(word, Relaxed);
            // SAFETY: as above.
            unsafe { glibc::pthread_mutex_unlock(pointer) };
            let _ = held_ceilings().exchange(lent, ceiling_in(word));
            let _ = held_ceilings().priority().and_then(sched::run_at_priority);
        };
        let result = crate::wait::cancel::with_cleanup(take_back, wait);
        take_back();
        result
    }

    fn take_ceiling_word(&self, scope: Scope, mode: LockMode) -> Result<u32> {
        match self.try_take(Plain, false) {
            Some(word) => Ok(word),
            None => self.acquire_plain(scope, mode),
        }
    }

    fn free_ceiling_word(&self, scope: Scope, free_word: u32) {
        let address = self.word.address();
        // Release pairs with the acquire in `try_take`.
        if self.word.swap(free_word, Release) & STATE == MARKED {
            Claim::wake_one(address, scope, false);
        }
    }
}
