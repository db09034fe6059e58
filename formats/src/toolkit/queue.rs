//! The lock and the queue of waiters that semaphore sets and waitable objects both start with.

use super::fields::{Fields, Span, Thread};

pub const CORE: Span = Span::single(64, 128);
/// The family's own fields.
pub const STATE: Span = CORE.followed_by(192, 1);
pub const WAITERS: Span = STATE.followed_by(128, 4096);

/// Offsets in [`CORE`].
pub const FIRST_WAITER: usize = 48;

/// Offsets in a waiter.
pub const WAITER_PHASE: usize = 48;
pub const WAITER_NEXT: usize = 64;
pub const WAITER_WISH: usize = 80;

/// A waiter's phases. Higher ones are the family's own, and mean that the wait has been settled.
pub const VACANT: u32 = 0;
pub const WAITING: u32 = 1;

/// The living threads that wait, first come first, each with what it wishes for.
pub(super) fn waiting(file: Fields<'_>) -> impl Iterator<Item = (Thread, u32)> {
    let follow = move |link: usize| {
        let index = (file.cell(link) as usize).checked_sub(1)?;
        (index < WAITERS.count).then(|| WAITERS.at(index))
    };
    let first = follow(CORE.offset + FIRST_WAITER);
    core::iter::successors(first, move |waiter| follow(waiter + WAITER_NEXT))
        .take(WAITERS.count)
        .filter(move |waiter| file.cell(waiter + WAITER_PHASE) == WAITING)
        .filter_map(move |waiter| Some((file.holder(waiter)?, file.u32(waiter + WAITER_WISH))))
}
