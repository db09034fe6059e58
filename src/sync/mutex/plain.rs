//! The plain protocol.
//!
//! | low bits of the word | meaning | set by |
//! |---|---|---|
//! | 0 | free | a release |
//! | 1 | held | a thread that finds it free |
//! | 2 | held, and threads may be asleep | a waiter, or a holder that owes the mark |

use super::contended::Encoding;
use super::kind::Protocol;
use super::{Effort, Mutex};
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

    pub(super) fn acquire_plain(&self, scope: Scope, effort: Effort) -> Result<u32> {
        match effort {
            Effort::Try => self.try_take(Plain, false).ok_or(Errno::EBUSY),
            Effort::Wait(deadline) => self.contend(Plain, scope, deadline),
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

    /// Whether a broadcast may move a condition variable's sleepers to this mutex's word.
    pub(in crate::sync) fn accepts_requeue(&self) -> bool {
        let kind = self.kind();
        kind.protocol() == Some(Protocol::Plain) && kind.scope() == Scope::Private
    }

    pub(in crate::sync) fn queue_address(&self) -> Address {
        self.word.address()
    }

    pub(in crate::sync) fn is_held_by_caller(&self) -> bool {
        self.owner.load(Relaxed) == thread::id()
    }

    /// A wake takes longer than most holds. So each thread that a broadcast moved here wakes another
    /// before it takes its turn, and a crowd comes back in a few rounds rather than one by one.
    #[cold]
    pub(super) fn hasten_requeued(&self) {
        if Plain.is_free(self.word.load(Relaxed)) {
            Claim::wake_one(self.word.address(), Scope::Private, false);
        }
    }

    /// Makes the holder's release wake a sleeper.
    pub(in crate::sync) fn expect_sleepers(&self) {
        // Free only if another thread unlocked it on the holder's behalf.
        if self.accepts_requeue() && Plain.is_free(self.mark_if_held(Plain)) {
            Claim::wake_one(self.word.address(), Scope::Private, false);
        }
    }
}
