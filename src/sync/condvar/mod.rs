//! Condition variables. A private one keeps a list of its waiters, so that a signal releases exactly
//! one, and can pick one that is still awake. A shared one cannot trust its waiters to live, and has a
//! protocol of its own.

mod inheriting;
mod list;
mod pins;
mod private;
mod shared;
mod waiter;
mod wake_list;

use super::mutex::Mutex;
use crate::sys::Result;
use crate::sys::atomic::AtomicU64;
use crate::sys::atomic::Ordering::Relaxed;
use crate::sys::clock::{Clock, rough_now};
use crate::sys::futex::{EVERYONE, Scope};
use crate::wait::{Deadline, FairnessTimer, cancel};
use core::sync::atomic::AtomicU32;
use list::List;
use waiter::Waiter;

const GLIBC_SHARED: u32 = 1;
const MONOTONIC: u32 = 2;

#[repr(C)]
pub struct Condvar {
    /// Its low half is a futex word. In either protocol, 0 means that nobody waits.
    state: AtomicU64,
    /// All zeros when shared.
    list: List<Waiter>,
    fairness: FairnessTimer,
    /// Where glibc 2.41 and its backports keep their flags. Always 0 in ours.
    newer_glibc_flags: u32,
    /// With the other half, the mutex word to which sleepers with pins may be moved: see `pins`.
    pinned_queue_low: AtomicU32,
    /// In older glibc's place and format, so that its shared variables can be told from ours.
    glibc_flags: u32,
    /// 0 when private, otherwise the version of the shared format, which is 1.
    shared: u32,
    pinned_queue_high: AtomicU32,
}

#[cfg(not(loom))]
const _: () = {
    assert!(core::mem::offset_of!(Condvar, newer_glibc_flags) == 28);
    assert!(core::mem::offset_of!(Condvar, glibc_flags) == 36);
    assert!(core::mem::offset_of!(Condvar, shared) == 40);
};

impl Condvar {
    pub fn new(clock: Clock, scope: Scope) -> Self {
        Self {
            state: AtomicU64::new(match scope {
                // A waiter may reach the kernel only after the memory has become a new variable, and
                // must not find its own sequence number there.
                Scope::Shared => (rough_now() as u32 | 1 << 31).into(),
                Scope::Private => 0,
            }),
            list: List::default(),
            fairness: FairnessTimer::default(),
            newer_glibc_flags: 0,
            pinned_queue_low: AtomicU32::new(0),
            pinned_queue_high: AtomicU32::new(0),
            glibc_flags: if clock == Clock::Monotonic {
                MONOTONIC
            } else {
                0
            },
            shared: (scope == Scope::Shared).into(),
        }
    }

    /// Whether this is a shared variable that glibc initialised, and so not ours to use.
    #[inline(always)]
    pub fn is_glibcs(&self) -> bool {
        (self.glibc_flags | self.newer_glibc_flags) & GLIBC_SHARED != 0
    }

    /// Means nothing for a variable of glibc's.
    pub fn clock(&self) -> Clock {
        match self.glibc_flags & MONOTONIC {
            0 => Clock::Realtime,
            _ => Clock::Monotonic,
        }
    }

    /// Never waits for a lock, so it may be called from a signal handler.
    #[inline(always)]
    pub fn signal(&self) {
        self.release(1);
    }

    #[inline(always)]
    pub fn broadcast(&self) {
        self.release(EVERYONE);
    }

    #[inline(always)]
    fn release(&self, count: u32) {
        // Relaxed: the mutex orders a waiter's arrival before any signal that is owed to it.
        let state = self.state.load(Relaxed);
        if state != 0 {
            match self.scope() {
                Scope::Private => self.release_private(count),
                Scope::Shared => self.release_shared(state, count),
            }
        }
    }

    /// A cancellation point. Returns with the mutex held, unless it could not be released or is
    /// unrecoverable.
    #[inline]
    pub fn wait_until(&self, mutex: &Mutex, deadline: &Deadline) -> Result {
        cancel::test();
        mutex.check_may_wait()?;
        match self.scope() {
            Scope::Private => self.wait_private(mutex, deadline),
            Scope::Shared => self.wait_shared(mutex, deadline),
        }
    }

    /// Returns when no waiter will touch the variable again.
    pub fn destroy(&self) {
        if self.scope() == Scope::Private {
            self.await_last_waiter();
        }
    }

    fn scope(&self) -> Scope {
        Scope::shared_if(self.shared != 0)
    }
}

#[cfg(all(test, not(loom)))]
mod tests {
    use super::*;

    #[test]
    fn a_shared_variable_is_recognised_in_both_of_glibcs_layouts() {
        for flags_offset in [28, 36] {
            let mut bytes = [0_u8; size_of::<Condvar>()];
            bytes[flags_offset] = 1;
            // SAFETY: the fields are integers and raw pointers.
            let condvar: Condvar = unsafe { core::mem::transmute(bytes) };
            assert!(condvar.is_glibcs(), "flags at offset {flags_offset}");
        }
    }
}
