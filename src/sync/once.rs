//! One-time initialisation.
//!
//! | word | meaning | set by |
//! |---|---|---|
//! | 0 | not run | the program, or an initialiser that threw or was cancelled |
//! | `RUNNING`, with the runner's id and fork generation | being run | the runner |
//! | the same with `SLEEPERS` | and threads may be asleep | a waiter |
//! | `DONE` | has run | the runner |

use super::identity;
use crate::sys::atomic::Ordering::{Acquire, Relaxed, Release};
use crate::sys::atomic::{AtomicU32, const_unless_loom};
use crate::sys::futex::{self, EVERYONE, Scope, Wake, Word};
use crate::sys::{Result, fork, thread};
use crate::wait::{Awaited, Deadline, busy_wait, cancel};
use crate::watch;

const NOT_RUN: u32 = 0;
const RUNNING: u32 = 1;
const DONE: u32 = 2;
const SLEEPERS: u32 = 4;
/// The id is only for diagnostics. Its 22 bits are the kernel's limit.
const ID_SHIFT: u32 = rsync_posix_formats::watch::objects::ONCE_RUNNER_SHIFT;
const GENERATION_SHIFT: u32 = ID_SHIFT + 22;

#[repr(transparent)]
pub struct Once(AtomicU32);

/// A run that began before a `fork` will never finish in the child.
fn is_running_here(word: u32) -> bool {
    let generation = fork::generation() << GENERATION_SHIFT;
    word & RUNNING != 0 && (word ^ generation) >> GENERATION_SHIFT == 0
}

impl Once {
    const_unless_loom! {
        #[allow(dead_code, reason = "C programs use the static initialiser")]
        pub fn new() -> Self {
            Self(AtomicU32::new(NOT_RUN))
        }
    }

    /// Fails only if the caller has to wait and the kernel will not let it.
    #[inline(always)]
    pub fn call(&self, initialise: impl FnOnce()) -> Result {
        // Acquire pairs with the release in `finish`.
        if self.0.load(Acquire) == DONE {
            return Ok(());
        }
        self.run_or_wait(initialise)
    }

    #[cold]
    #[inline(never)]
    fn run_or_wait(&self, initialise: impl FnOnce()) -> Result {
        let running = RUNNING | thread::id() << ID_SHIFT | fork::generation() << GENERATION_SHIFT;
        loop {
            let word = self.0.load(Acquire);
            if word == DONE {
                return Ok(());
            }
            if is_running_here(word) {
                self.await_change(word)?;
            } else if (self.0.compare_exchange(word, running, Acquire, Relaxed)).is_ok() {
                watch::acquired(watch::Kind::Once, identity(self), true);
                cancel::with_cleanup(|| self.finish(NOT_RUN), initialise);
                self.finish(DONE);
                return Ok(());
            }
        }
    }

    fn await_change(&self, running: u32) -> Result {
        watch::begin_wait!(watch::Kind::Once, identity(self), false);
        let marked = running | SLEEPERS;
        let changed = || self.0.load(Relaxed) | SLEEPERS != marked;
        let must_sleep = !busy_wait(identity(self), Awaited::Event, &Deadline::NEVER, changed)
            && (self.0.compare_exchange(running, marked, Relaxed, Relaxed)).is_ok();
        let wake = must_sleep.then(|| futex::wait(&self.0, marked, Scope::Private, None));
        watch::end_wait();
        wake.and_then(Wake::ending).map_or(Ok(()), Err)
    }

    fn finish(&self, word: u32) {
        watch::releasing(watch::Kind::Once, identity(self));
        let address = self.0.address();
        if self.0.swap(word, Release) & SLEEPERS != 0 {
            futex::wake(address, EVERYONE, Scope::Private);
        }
    }
}
