//! The lock and the queue of waiters that every family but channels starts with.

use super::fields::{Fields, Span, Thread};

pub const CORE: Span = Span::single(64, 128);
/// The family's own fields.
pub const STATE: Span = CORE.followed_by(192, 1);
pub const WAITERS: Span = STATE.followed_by(128, 4096);
/// In semaphore sets and allocators, a liveness lock for each process whose end would matter.
pub const PROCESSES: Span = WAITERS.followed_by(64, 1024);

/// Offsets in [`CORE`].
pub const FIRST_WAITER: usize = 48;
pub const WAITERS_USED: usize = 64;

/// Offsets in a waiter.
pub const WAITER_PHASE: usize = 48;
pub const WAITER_NEXT: usize = 64;
pub const WAITER_REQUEST: usize = 80;

/// A waiter's phases. Higher ones are the family's own, and mean that the wait has been settled.
pub const VACANT: u32 = 0;
pub const WAITING: u32 = 1;

/// The offsets of the waiters in the queue. A picture that is blurred may have a cycle.
fn linked(file: Fields<'_>) -> impl Iterator<Item = usize> {
    let follow = move |link: usize| {
        let index = (file.cell(link) as usize).checked_sub(1)?;
        (index < WAITERS.count).then(|| WAITERS.at(index))
    };
    let first = follow(CORE.offset + FIRST_WAITER);
    core::iter::successors(first, move |waiter| follow(waiter + WAITER_NEXT))
        .take(WAITERS.count.min(used(file) as usize))
}

pub(super) fn used(file: Fields<'_>) -> u32 {
    file.u32(CORE.offset + WAITERS_USED)
}

pub(super) fn is_sound(file: Fields<'_>) -> bool {
    let is_index = |number: u32| number as usize <= WAITERS.count;
    is_index(used(file))
        && is_index(file.cell(CORE.offset + FIRST_WAITER))
        && linked(file).all(|waiter| {
            is_index(file.cell(waiter + WAITER_NEXT))
                && file.holder(waiter).is_none_or(Thread::is_possible)
        })
}

/// The living threads that wait, first come first, each with what it asks for.
pub(super) fn waiting(file: Fields<'_>) -> impl Iterator<Item = (Thread, u32)> {
    linked(file)
        .filter(move |waiter| file.cell(waiter + WAITER_PHASE) == WAITING)
        .filter_map(move |waiter| Some((file.holder(waiter)?, file.u32(waiter + WAITER_REQUEST))))
}
