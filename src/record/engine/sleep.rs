//! How `fcntl` sleeps without losing an `EINTR`.
//!
//! A wait is a series of naps, and a handler that ran as one of them ended would go unnoticed. So
//! signals stay blocked, and are let in between naps. But the kernel gives a signal for the process
//! to the main thread only if that does not block it, and programs count on this. A main thread
//! among others therefore naps with signals open at first, and later waits for the signals instead
//! of the futex.

use crate::record::latch::unless_truncated;
use crate::record::table::Now;
use crate::sys::atomic::{AtomicU32, Ordering::Relaxed};
use crate::sys::clock::MILLISECOND;
use crate::sys::futex::{Queues, Scope, Wake};
use crate::sys::futex_many::Words;
use crate::sys::signals::Mask;
use crate::sys::{Errno, Result, process, thread};
use crate::wait::Deadline;
use core::cell::Cell;

/// After this long, noticing every signal matters more than noticing a wake at once.
const LONG_WAIT: u64 = 50 * MILLISECOND;
const POLL_INTERVAL: u64 = 2 * MILLISECOND;

/// Whether some signal handler would end the wait with `EINTR`.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Handlers {
    Unchecked,
    Interrupting,
    Restarting,
}

/// The naps of one call, which has signals blocked.
pub struct InterruptibleSleep {
    /// The caller's own mask.
    mask: Mask,
    first_nap_at: Cell<Option<u64>>,
    handlers: Cell<Handlers>,
}

impl InterruptibleSleep {
    pub fn new(mask: Mask) -> Self {
        Self {
            mask,
            first_nap_at: Cell::new(None),
            handlers: Cell::new(Handlers::Unchecked),
        }
    }

    /// Sleeps while `word` holds `expected`, for about `nap` nanoseconds at most.
    pub fn sleep(&self, word: &AtomicU32, expected: u32, queues: Queues, nap: u64) -> Result {
        self.mask.deliver_pending()?;
        if !thread::is_alone() && thread::id() == process::id() {
            if self.must_notice_signals() {
                return self.watch_signals(word, expected, nap);
            }
            return match self.sleep_with_signals_open(word, expected, nap) {
                Ok(Wake::Interrupted) => Err(Errno::EINTR),
                Ok(_) => Ok(()),
                Err(_) => self.watch_signals(word, expected, nap),
            };
        }
        match Deadline::NEVER.sleep(word, expected, Scope::Shared, queues, Some(nap)) {
            Wake::Failed(error) => unless_truncated(error),
            _ => Ok(()),
        }
    }

    fn must_notice_signals(&self) -> bool {
        let now = Now::read().nanoseconds;
        let first = self.first_nap_at.get().unwrap_or(now);
        self.first_nap_at.set(Some(first));
        if now - first > LONG_WAIT && self.handlers.get() == Handlers::Unchecked {
            self.handlers.set(match self.mask.admits_interruptions() {
                true => Handlers::Interrupting,
                false => Handlers::Restarting,
            });
        }
        self.handlers.get() == Handlers::Interrupting
    }

    /// Unlike a timed `FUTEX_WAIT`, this call honours `SA_RESTART`. It fails before Linux 5.16.
    #[inline(never)]
    fn sleep_with_signals_open(&self, word: &AtomicU32, expected: u32, nap: u64) -> Result<Wake> {
        let timeout = Deadline::after(nap).timeout();
        let mut words = Words::<1>::with_room();
        words.push(word, expected);
        self.mask.restore();
        let slept = words.wait(timeout);
        Mask::block_all();
        slept
    }

    fn watch_signals(&self, word: &AtomicU32, expected: u32, nap: u64) -> Result {
        // Relaxed: a hint. The table is read under its latch.
        for _ in (0..nap.div_ceil(POLL_INTERVAL)).take_while(|_| word.load(Relaxed) == expected) {
            if self.mask.await_pending(nap.min(POLL_INTERVAL)) {
                self.mask.deliver_pending()?;
            }
        }
        Ok(())
    }
}
