//! Modelled threads: their ids and priorities, and what can upset their sleep.

use core::cell::Cell;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};

/// What may end a sleep at any moment, besides its limit.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Upset {
    /// A wake meant for an earlier object at the same address.
    StrayWake,
    Signal,
    /// The kernel will not let the thread sleep.
    Refusal,
    /// Strikes even if the sleeper has just used up a wake. See [`is_cancelled_in`].
    Cancellation,
}

#[derive(Default)]
pub(super) struct Thread {
    id: u32,
    priority: Cell<u8>,
    pub look_time: Cell<u64>,
    upset: Cell<Option<Upset>>,
    has_cleanup: Cell<bool>,
    pub has_slept_briefly: Cell<bool>,
}

thread_local! {
    static LAST_ID: Cell<u32> = const { Cell::new(0) };
}

loom::thread_local! {
    static OWN: Thread = Thread {
        id: LAST_ID.replace(LAST_ID.get() + 1) + 1,
        ..Thread::default()
    };
}

pub(super) fn reset() {
    LAST_ID.set(0);
}

pub(super) fn with_own<R>(action: impl FnOnce(&Thread) -> R) -> R {
    OWN.with(action)
}

pub fn thread_id() -> u32 {
    with_own(|own| own.id)
}

pub fn priority() -> u8 {
    with_own(|own| own.priority.get())
}

/// Makes the calling thread a real-time one.
pub fn set_priority(priority: u8) {
    with_own(|own| own.priority.set(priority));
}

/// Lets `upset` end the calling thread's next sleep.
pub fn upset_next_sleep(upset: Upset) {
    with_own(|own| own.upset.set(Some(upset)));
}

/// A sleep counts as a cancellation point if it has a clean-up handler.
pub(super) fn take_upset() -> Option<Upset> {
    with_own(|own| match own.upset.get() {
        Some(Upset::Cancellation) if !own.has_cleanup.get() => None,
        _ => own.upset.take(),
    })
}

struct Cancelled;

pub fn cancel_now() -> ! {
    resume_unwind(Box::new(Cancelled))
}

/// None if `body` was cancelled.
pub fn unless_cancelled<R>(body: impl FnOnce() -> R) -> Option<R> {
    match catch_unwind(AssertUnwindSafe(body)) {
        Ok(result) => Some(result),
        Err(cause) if cause.is::<Cancelled>() => None,
        Err(cause) => resume_unwind(cause),
    }
}

/// Runs `body`, cancelling it if it sleeps at a cancellation point, and says whether it did.
pub fn is_cancelled_in(body: impl FnOnce()) -> bool {
    upset_next_sleep(Upset::Cancellation);
    let finished = unless_cancelled(body);
    with_own(|own| own.upset.set(None));
    finished.is_none()
}

/// Stands in for glibc's list of clean-up handlers.
pub fn with_cleanup<R>(cleanup: impl FnOnce(), body: impl FnOnce() -> R) -> R {
    let had_cleanup = with_own(|own| own.has_cleanup.replace(true));
    let finished = unless_cancelled(body);
    with_own(|own| own.has_cleanup.set(had_cleanup));
    finished.unwrap_or_else(|| {
        cleanup();
        cancel_now()
    })
}
