//! The plain protocol.
//!
//! | low bits of the word | meaning | set by |
//! |---|---|---|
//! | 0 | free | a release |
//! | 1 | held | a thread that finds it free |
//! | 2 | held, and threads may be asleep | a waiter, or a holder that owes the mark |

use super::contended::Encoding;
use super::{LockMode, Mutex};
use crate::sys::atomic::Ordering::{Acquire, Relaxed, Release};
use crate::sys::futex::{Address, Scope, Word};
use crate::sys::hint::likely;
use crate::sys::{Errno, Result, thread};
use crate::wait::Claim;
use core::sync::atomic::compiler_fence;

const FREE: u32 = 0;
const HELD: u32 = 1;
pub(super) const MARKED: u32 = 2;
/// The bits above these belong to `ceiling`.
pub(super) const STATE: u32 = HELD | MARKED;

#[derive(Clone, Copy)]
pub(super) struct Plain;

impl Encoding for Plain {
    fn is_free(self, word: u32) -> bool {
        word & STATE == FREE
    }

    fn taken(self, free_word: u32) -> u32 {
        free_word | HELD
    }

    fn marked(self, held_word: u32) -> u32 {
        held_word & !STATE | MARKED
    }
}

/// A private mutex in a process with one thread can do with plain loads and stores.
#[inline(always)]
fn needs_atomics(scope: Scope) -> bool {
    scope == Scope::Shared || !thread::is_alone()
}

/// Hides its result from the optimiser, so that a release jumps here and needs no stack frame.
#[cold]
#[inline(never)]
fn finish_release(address: Address, scope: Scope, claimed: bool) -> Result {
    Claim::wake_one(address, scope, claimed);
    core::hint::black_box(Ok(()))
}

impl Mutex {
    #[inline(always)]
    pub(super) fn take_plain(&self, scope: Scope) -> bool {
        if !likely(needs_atomics(scope)) {
            let free = self.word.load(Relaxed) == FREE;
            if free {
                self.word.store(HELD, Relaxed);
                // A signal handler is the only other party.
                compiler_fence(Acquire);
            }
            return free;
        }
        // Acquire pairs with the swap in `release_plain`.
        let exchange = self.word.compare_exchange(FREE, HELD, Acquire, Relaxed);
        exchange.is_ok()
    }

    pub(super) fn acquire_plain(&self, scope: Scope, mode: LockMode) -> Result<u32> {
        match mode {
            LockMode::Try => self.try_take(Plain, false).ok_or(Errno::EBUSY),
            LockMode::Wait(deadline) => self.contend(Plain, scope, deadline),
        }
    }

    #[inline(always)]
    pub(super) fn release_plain(&self, scope: Scope) -> Result {
        if !likely(needs_atomics(scope)) {
            self.word.store(FREE, Release);
            return Ok(());
        }
        // The mutex may be freed the moment it is released.
        let (address, claimed) = (self.word.address(), self.claim.is_raised());
        if self.word.swap(FREE, Release) == MARKED {
            return finish_release(address, scope, claimed);
        }
        Ok(())
    }
}
