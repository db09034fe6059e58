//! Counting semaphores, with glibc's bytes and protocol.
//!
//! While a private one has sleepers only one waiter busy-waits, and a post that reaches it wakes nobody.

use super::identity;
use crate::sys::atomic::AtomicU64;
use crate::sys::atomic::Ordering::{AcqRel, Relaxed, Release};
use crate::sys::clock::rough_now;
use crate::sys::futex::{self, Scope, Wake, Word};
use crate::sys::hint::{likely, prepare_to_write};
use crate::sys::{Errno, Result};
use crate::wait::{
    Aging, Awaited, CLAIM_TIMEOUT, Claim, Deadline, FairnessTimer, HandoffSlot, Plan, Ticket,
    Turns, cancel, note_partner, recent_priority,
};
use crate::watch;
use core::cell::Cell;

const LARGEST_VALUE: u32 = i32::MAX as u32;
const ONE_SLEEPER: u64 = 1 << 32;
const GLIBC_SHARED: u32 = 128;

#[repr(C)]
pub struct Semaphore {
    /// The value in the low half, which is the futex word, and above it the number of threads that
    /// may be asleep. A killed sleeper leaves that too high, which costs needless wakes.
    state: AtomicU64,
    sharing: u32,
    /// Padding to glibc, and written only by `watch`.
    history: core::sync::atomic::AtomicU32,
    claim: Claim,
    turns: Turns,
    /// These two are unused in a shared semaphore.
    fairness: FairnessTimer,
    handoff: HandoffSlot,
}

#[cfg(not(loom))]
const _: () = {
    use core::mem::offset_of;
    use rsync_posix_formats::watch::objects::SemaphoreView;
    assert!(offset_of!(Semaphore, state) == offset_of!(SemaphoreView, value));
    assert!(offset_of!(Semaphore, history) == offset_of!(SemaphoreView, history));
};

fn value(state: u64) -> u32 {
    state as u32
}

fn has_sleepers(state: u64) -> bool {
    state >= ONE_SLEEPER
}

impl Semaphore {
    pub fn new(value: u32, scope: Scope) -> Result<Self> {
        if value > LARGEST_VALUE {
            return Err(Errno::EINVAL);
        }
        Ok(Self {
            state: AtomicU64::new(value.into()),
            sharing: if scope == Scope::Shared {
                GLIBC_SHARED
            } else {
                0
            },
            history: Default::default(),
            claim: Claim::new(),
            turns: Turns::new(),
            fairness: FairnessTimer::default(),
            handoff: HandoffSlot::new(),
        })
    }

    pub fn value(&self) -> u32 {
        value(self.state.load(Relaxed))
    }

    /// Async-signal-safe.
    #[inline(always)]
    pub fn post(&self) -> Result {
        prepare_to_write(self);
        self.turns.count();
        let state = self.state.load(Relaxed);
        // Release pairs with the acquire in `take_above`.
        let add = || (self.state).compare_exchange(state, state + 1, Release, Relaxed);
        if likely(state < LARGEST_VALUE.into() && add().is_ok()) {
            return Ok(());
        }
        self.post_among_others(state)
    }

    #[inline(never)]
    fn post_among_others(&self, seen: u64) -> Result {
        // The semaphore may be freed the moment a waiter can have the token.
        let (address, scope, claimed) =
            (self.state.address(), self.scope(), self.claim.is_raised());
        if self.hands_off(seen) {
            note_partner();
        }
        if value(seen) == 0
            && self.hands_off(seen)
            && !claimed
            && self.handoff.is_taken()
            && !self.fairness.take_turn(rough_now())
            && self.handoff.give(address.0)
        {
            return Ok(());
        }
        let add = |state| (value(state) < LARGEST_VALUE).then_some(state + 1);
        let before = self.state.fetch_update(Release, Relaxed, add);
        if has_sleepers(before.or(Err(Errno::EOVERFLOW))?) {
            Claim::wake_one(address, scope, claimed);
        }
        Ok(())
    }

    #[inline(always)]
    pub fn try_wait(&self) -> Result {
        self.take_above(0).then_some(()).ok_or(Errno::EAGAIN)
    }

    /// A cancellation point. `EINTR` if a signal handler interrupts the sleep.
    #[inline(always)]
    pub fn wait_until(&self, deadline: &Deadline) -> Result {
        prepare_to_write(self);
        if !cancel::may_be_pending() && !self.claim.is_raised() && self.take_above(0) {
            return Ok(());
        }
        self.contend(deadline)
    }

    #[inline(always)]
    fn scope(&self) -> Scope {
        Scope::shared_if(self.sharing != 0)
    }

    fn hands_off(&self, state: u64) -> bool {
        has_sleepers(state) && self.scope() == Scope::Private
    }

    /// Takes a token if more than `reserved` are there. A waiter touches nothing afterwards: whoever
    /// sees the value fall may free the semaphore.
    #[inline(always)]
    fn take_above(&self, reserved: u32) -> bool {
        let take = |state| (value(state) > reserved).then(|| state - 1);
        // The release orders this waiter's writes to the hints before that.
        self.state.fetch_update(AcqRel, Relaxed, take).is_ok()
    }

    fn take_in_turn(&self, aging: &mut Aging) -> bool {
        if self.value() == 0 {
            aging.lost(&self.claim);
            return false;
        }
        aging.leave(&self.claim);
        self.take_above(aging.defers_to(&self.claim).into())
    }

    #[cold]
    #[inline(never)]
    fn contend(&self, deadline: &Deadline) -> Result {
        cancel::test();
        if !self.claim.is_raised() && self.take_above(0) {
            return Ok(());
        }
        watch::begin_wait!(watch::Kind::Semaphore, identity(self), deadline.is_set());
        let mut aging = Aging::start();
        let mut has_slept = false;
        let result = loop {
            if has_slept && self.take_in_turn(&mut aging) || self.busy_wait(&mut aging, deadline) {
                break Ok(());
            }
            has_slept = true;
            let Some(wake) = self.take_or_sleep(&mut aging, deadline) else {
                break Ok(());
            };
            if matches!(wake, Wake::TimedOut | Wake::Interrupted | Wake::Failed(_)) {
                aging.leave(&self.claim);
            }
            match wake {
                Wake::TimedOut => break self.try_wait().or(Err(Errno::ETIMEDOUT)),
                Wake::Interrupted => break Err(Errno::EINTR),
                Wake::Failed(error) => break Err(error),
                Wake::Woken | Wake::Changed | Wake::NapOver => {}
            }
        };
        watch::end_wait();
        result
    }

    fn busy_wait(&self, aging: &mut Aging, deadline: &Deadline) -> bool {
        let Some(plan) = Plan::new(identity(self), Awaited::CountingLock(&self.turns)) else {
            return false;
        };
        let hands_off = || self.hands_off(self.state.load(Relaxed));
        if hands_off() && !self.handoff.is_free() {
            return false;
        }
        let ticket = Cell::new(None);
        let is_given = || ticket.get().is_some_and(Ticket::accept);
        let attempt = || {
            let has_token = self.take_in_turn(aging);
            if !has_token && ticket.get().is_none() && hands_off() {
                ticket.set(self.handoff.take());
            }
            has_token
        };
        let has_token = plan.follow_until_given(deadline, is_given, attempt) || is_given();
        if let Some(ticket) = ticket.get() {
            ticket.close();
        }
        has_token
    }

    /// Takes a token, or else counts this thread as a sleeper and returns the value to sleep on. Relaxed
    /// would do for that: a post changes the same word, so either it sees this sleeper or the kernel
    /// sees its token.
    fn take_or_count_sleeper(&self, aging: &mut Aging) -> Option<u32> {
        // Among many waiters each further access would fetch the cache line anew.
        prepare_to_write(self);
        let mut reserved = 0;
        if self.claim.is_raised() && self.value() > 0 {
            aging.leave(&self.claim);
            reserved = aging.defers_to(&self.claim).into();
        }
        let change = |state| match value(state) > reserved {
            true => Some(state - 1),
            false => Some(state.wrapping_add(ONE_SLEEPER)),
        };
        // As in `take_above`.
        let (Ok(before) | Err(before)) = self.state.fetch_update(AcqRel, Relaxed, change);
        Some(value(before)).filter(|&seen| seen <= reserved)
    }

    /// None if it took a token.
    fn take_or_sleep(&self, aging: &mut Aging, deadline: &Deadline) -> Option<Wake> {
        let seen = self.take_or_count_sleeper(aging)?;
        let (scope, deferring) = (self.scope(), seen > 0);
        if !deferring {
            aging.lost(&self.claim);
        }
        // Tokens go by priority, which only the kernel's queue knows.
        if recent_priority() > 0 && scope == Scope::Private {
            self.handoff.withdraw();
        }
        let queue = aging.queue();
        let longest = deferring.then_some(CLAIM_TIMEOUT);
        let wake = cancel::with_cleanup(
            || self.abandon_sleep(),
            || cancel::sleep(deadline, &self.state, seen, scope, queue, longest),
        );
        self.state.fetch_sub(ONE_SLEEPER, Relaxed);
        Some(match wake {
            // The kernel never restarts a sleep that has a limit, even under SA_RESTART.
            Wake::Interrupted if deferring => Wake::Changed,
            wake => wake,
        })
    }

    /// Leaves after a cancellation, and passes on a wake that this thread may have used up.
    fn abandon_sleep(&self) {
        let (address, scope) = (self.state.address(), self.scope());
        let state = self.state.fetch_sub(ONE_SLEEPER, Relaxed) - ONE_SLEEPER;
        if value(state) > 0 && has_sleepers(state) {
            futex::wake(address, 1, scope);
        }
        watch::end_wait();
    }
}
