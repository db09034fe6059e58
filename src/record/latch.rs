//! The lock around a table's updates. Unlike the toolkit's robust words, it is on no list.
//!
//! A robust mutex would keep list pointers in the table, where damage could aim them anywhere. A
//! latch is one word and nothing else. Its holder names it as the robust list's pending entry, so
//! the kernel frees it if the holder dies. What the holder left half done is the journal's concern.

use super::error::{self, Error};
use crate::sys::atomic::AtomicU32;
use crate::sys::atomic::Ordering::{Acquire, Relaxed, Release};
use crate::sys::clock::MILLISECOND;
use crate::sys::futex::{self, Queues, Scope, Wake, Word};
use crate::sys::liveness;
use crate::sys::robust::List;
use crate::sys::{Errno, Result, thread};
use crate::wait::{Awaited, Deadline, busy_wait};

const HOLDER: u32 = libc::FUTEX_TID_MASK;
const SLEEPERS: u32 = libc::FUTEX_WAITERS;

/// How long one attempt waits. An update takes microseconds, unless its thread is stopped.
const TIMEOUT: u64 = 100 * MILLISECOND;

/// The kernel's robust futex word: the holder's thread id or 0, and `SLEEPERS`, which may be set
/// with nobody asleep. The kernel's owner-died bit is ignored.
#[derive(Default)]
#[repr(transparent)]
pub struct Latch(AtomicU32);

impl Latch {
    /// Runs `body` under the latch. `LatchTimeout` if that stayed taken for a long while, and
    /// `EDEADLK` if the caller is a signal handler that interrupted the holder.
    #[inline(always)]
    pub fn hold<R>(&self, body: impl FnOnce() -> error::Result<R>) -> error::Result<R> {
        let list = List::own()?;
        let outer = list.make_pending(self.0.address().0);
        let result = match self.lock() {
            Ok(true) => {
                let result = body();
                self.unlock();
                result
            }
            Ok(false) => Err(Error::LatchTimeout),
            Err(error) => Err(error.into()),
        };
        list.restore_pending(outer);
        result
    }

    /// For a latch in private memory, whose holder cannot be stopped or killed without us.
    pub fn hold_untimed<R, E: From<Errno>>(
        &self,
        body: impl FnOnce() -> core::result::Result<R, E>,
    ) -> core::result::Result<R, E> {
        self.lock_untimed()?;
        let result = body();
        self.unlock();
        result
    }

    pub fn lock_untimed(&self) -> Result {
        while !self.lock()? {}
        Ok(())
    }

    /// False after [`TIMEOUT`].
    #[inline(always)]
    fn lock(&self) -> Result<bool> {
        let me = thread::id();
        // Acquire, here and below, pairs with the release in `unlock`.
        match self.0.compare_exchange(0, me, Acquire, Relaxed) {
            Ok(_) => Ok(true),
            Err(_) => self.lock_contended(me),
        }
    }

    #[cold]
    fn lock_contended(&self, me: u32) -> Result<bool> {
        if self.is_mine() {
            return Err(Errno::EDEADLK);
        }
        let take = |seen: u32, marks: u32| {
            let taken = me | marks | seen & SLEEPERS;
            self.0
                .compare_exchange(seen, taken, Acquire, Relaxed)
                .is_ok()
        };
        let take_if_free = || {
            let seen = self.0.load(Relaxed);
            seen & HOLDER == 0 && take(seen, 0)
        };
        if busy_wait(
            self.0.address().0,
            Awaited::Lock,
            &Deadline::NEVER,
            take_if_free,
        ) {
            return Ok(true);
        }
        // No limit in a model, where one would hide lost wake-ups.
        let deadline = if cfg!(loom) {
            Deadline::NEVER
        } else {
            Deadline::after(TIMEOUT)
        };
        loop {
            let seen = self.0.load(Relaxed);
            if seen & HOLDER == 0 {
                // The wake that this thread may have used was the only one, so it passes that on.
                if take(seen, SLEEPERS) {
                    return Ok(true);
                }
            } else if self
                .0
                .compare_exchange(seen, seen | SLEEPERS, Relaxed, Relaxed)
                .is_ok()
            {
                match deadline.sleep(&self.0, seen | SLEEPERS, Scope::Shared, Queues::ALL, None) {
                    Wake::TimedOut => {
                        // A damaged word may name a thread that does not exist.
                        return Ok(
                            !liveness::exists(seen & HOLDER) && take(seen | SLEEPERS, SLEEPERS)
                        );
                    }
                    Wake::Failed(error) => unless_truncated(error)?,
                    _ => {}
                }
            }
        }
    }

    /// Does nothing unless the caller holds the latch: a signal handler may have freed it.
    #[inline(always)]
    pub fn unlock(&self) {
        let me = thread::id();
        if let Err(seen) = self.0.compare_exchange(me, 0, Release, Relaxed)
            && seen & HOLDER == me
        {
            self.unlock_contended(me);
        }
    }

    #[cold]
    fn unlock_contended(&self, me: u32) {
        let free = |seen| (seen & HOLDER == me).then_some(0);
        if self.0.fetch_update(Release, Relaxed, free).is_ok() {
            futex::wake(self.0.address(), 1, Scope::Shared);
        }
    }

    /// For a thread that is leaving [`Self::hold`] by a jump.
    pub fn abandon(&self) {
        self.unlock();
        if let Ok(list) = List::own() {
            list.end_change();
        }
    }

    /// A thread id, or 0.
    pub fn holder(&self) -> u32 {
        self.0.load(Relaxed) & HOLDER
    }

    pub fn is_mine(&self) -> bool {
        self.holder() == thread::id()
    }
}

/// What follows from a sleep that the kernel refused. If the table has just been truncated, the
/// next look at it finds that out.
pub fn unless_truncated(error: Errno) -> Result {
    (error == Errno::EFAULT).then_some(()).ok_or(error)
}

/// Wakes a table's waiters. It is advanced, and read before a sleep, only under the latch, whose
/// ordering is all that it needs. Unlike the toolkit's, it wakes chosen waiters and has no sleeper
/// bit.
#[derive(Default)]
#[repr(transparent)]
pub struct EventCount(pub AtomicU32);

impl EventCount {
    /// The futex queue of the waiter in `slot`.
    pub fn queue(slot: u32) -> Queues {
        Queues(1 << (slot % u32::BITS))
    }

    pub fn count(&self) -> u32 {
        self.0.load(Relaxed)
    }

    pub fn advance(&self) {
        self.0.fetch_add(1, Relaxed);
    }

    /// Follows `advance` once the latch is free, so that the woken do not run into it.
    pub fn wake(&self, queues: Queues) {
        futex::wake_in(self.0.address(), futex::EVERYONE, Scope::Shared, queues);
    }
}

#[cfg(all(test, loom))]
mod models;
