//! Semaphore sets.

use super::fields::{Fields, Process, Span, Thread};
use super::queue::{self, PROCESSES, STATE, WAITERS};

pub const MAX_COUNT: usize = 32_000;
pub const MAX_VALUE: u32 = 32_767;
pub const MAX_OPERATIONS: usize = 128;
pub const MAX_ADJUSTMENTS: usize = 32_768;

/// Offsets in [`STATE`].
pub const REMOVED: usize = 0;
pub const ADJUSTMENT_LIMIT: usize = 16;

/// Offsets in an adjustment, which starts with its amount.
pub const ADJUSTMENT_PROCESS: usize = 16;
pub const ADJUSTMENT_SEMAPHORE: usize = 24;

/// A waiter's request is the semaphore that blocks it, with this bit if it waits for zero.
pub const FOR_ZERO: u32 = 1 << 16;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Layout {
    pub count: u32,
}

impl Layout {
    pub fn new(count: usize) -> Option<Self> {
        (1..=MAX_COUNT).contains(&count).then_some(Self {
            count: count as u32,
        })
    }

    pub fn values(self) -> Span {
        PROCESSES.followed_by(16, self.count as usize)
    }

    pub fn adjustments(self) -> Span {
        self.values().followed_by(32, MAX_ADJUSTMENTS)
    }

    /// Each waiter's list of operations.
    pub fn queued_operations(self) -> Span {
        self.adjustments()
            .followed_by(16 + 8 * MAX_OPERATIONS, WAITERS.count)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Waiter {
    pub thread: Thread,
    pub semaphore: u32,
    /// Otherwise it waits for an increase.
    pub for_zero: bool,
}

/// What is added to a semaphore when a process ends. That of a process that has ended stays here,
/// and out of the values, until the next call on the set.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Adjustment {
    pub process: Process,
    pub semaphore: u32,
    pub amount: i32,
}

impl Adjustment {
    /// In a set of `count` semaphores.
    #[inline]
    pub fn is_possible(self, count: u32) -> bool {
        self.semaphore < count && i16::try_from(self.amount).is_ok()
    }
}

#[derive(Clone, Copy)]
pub struct View<'a> {
    pub(super) file: Fields<'a>,
    pub(super) layout: Layout,
}

impl View<'_> {
    pub(super) fn is_sound(self) -> bool {
        let count = self.layout.count;
        queue::is_sound(self.file)
            && self.file.cell(STATE.offset + REMOVED) <= 1
            && self.file.cell(STATE.offset + ADJUSTMENT_LIMIT) as usize <= MAX_ADJUSTMENTS
            && self.values().all(|value| value <= MAX_VALUE)
            && self.waiters().all(|waiter| waiter.semaphore < count)
            && self.adjustments().all(|one| one.is_possible(count))
    }

    pub fn is_removed(self) -> bool {
        self.file.cell(STATE.offset + REMOVED) != 0
    }

    pub fn values(self) -> impl Iterator<Item = u32> {
        let values = self.layout.values().first(self.layout.count);
        values.map(move |value| self.file.cell(value))
    }

    pub fn waiters(self) -> impl Iterator<Item = Waiter> {
        queue::waiting(self.file).map(|(thread, request)| Waiter {
            thread,
            semaphore: request & !FOR_ZERO,
            for_zero: request & FOR_ZERO != 0,
        })
    }

    pub fn adjustments(self) -> impl Iterator<Item = Adjustment> {
        let file = self.file;
        let limit = file.cell(STATE.offset + ADJUSTMENT_LIMIT);
        let entries = self.layout.adjustments().first(limit);
        entries
            .map(move |entry| Adjustment {
                process: Process(file.u64(entry + ADJUSTMENT_PROCESS)),
                semaphore: file.u32(entry + ADJUSTMENT_SEMAPHORE),
                amount: file.cell(entry) as i32,
            })
            .filter(|adjustment| adjustment.amount != 0)
    }
}
