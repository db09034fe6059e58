//! Waitable objects.

use super::fields::{Fields, Thread};
use super::queue::{self, STATE};

/// Offsets in [`STATE`], which starts with the lifeline of a mutex's owner.
pub const UNITS: usize = 48;
pub const DEPTH: usize = 64;
pub const ABANDONED: usize = 80;
pub const DUE: usize = 96;
pub const PERIOD: usize = 128;

/// A waiter's wishes.
pub const FOR_ANY: u32 = 0;
pub const FOR_ALL: u32 = 1;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Mutex,
    Semaphore { maximum: u32 },
    Event { manual_reset: bool },
    Timer { manual_reset: bool },
}

impl Kind {
    pub(super) fn parameters(self) -> [u32; 2] {
        match self {
            Self::Mutex => [1, 0],
            Self::Semaphore { maximum } => [2, maximum],
            Self::Event { manual_reset } => [3, manual_reset.into()],
            Self::Timer { manual_reset } => [4, manual_reset.into()],
        }
    }

    pub(super) fn from_parameters(kind: u32, detail: u32) -> Option<Self> {
        let manual_reset = detail != 0;
        match (kind, detail) {
            (1, 0) => Some(Self::Mutex),
            (2, 1..) => Some(Self::Semaphore { maximum: detail }),
            (3, 0 | 1) => Some(Self::Event { manual_reset }),
            (4, 0 | 1) => Some(Self::Timer { manual_reset }),
            _ => None,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Waiter {
    pub thread: Thread,
    pub for_all: bool,
}

/// Nanoseconds. `due` is on `CLOCK_MONOTONIC`; once it has passed, the timer counts as signalled.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Schedule {
    pub due: u64,
    /// 0 for a one-shot timer.
    pub period: u64,
}

#[derive(Clone, Copy)]
pub struct View<'a> {
    pub(super) file: Fields<'a>,
    pub kind: Kind,
}

impl View<'_> {
    /// A semaphore's count; 1 for a free mutex or a signalled event or timer.
    pub fn value(self) -> u32 {
        self.cell(UNITS)
    }

    /// A mutex's living owner, and how many times it has taken it.
    pub fn owner(self) -> Option<(Thread, u32)> {
        let owner = self.file.holder(STATE.offset)?;
        Some((owner, self.cell(DEPTH)))
    }

    /// Whether the next owner of a mutex will be told that the last one died.
    pub fn is_abandoned(self) -> bool {
        self.cell(ABANDONED) != 0 || (self.cell(DEPTH) != 0 && self.owner().is_none())
    }

    /// None unless this is an armed timer.
    pub fn schedule(self) -> Option<Schedule> {
        let wide = |field| u64::from(self.cell(field + 16)) << 32 | u64::from(self.cell(field));
        let (due, period) = (wide(DUE), wide(PERIOD));
        (due != 0).then_some(Schedule { due, period })
    }

    pub fn waiters(self) -> impl Iterator<Item = Waiter> {
        queue::waiting(self.file).map(|(thread, wish)| Waiter {
            thread,
            for_all: wish == FOR_ALL,
        })
    }

    fn cell(self, field: usize) -> u32 {
        self.file.cell(STATE.offset + field)
    }
}
