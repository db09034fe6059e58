//! Waitable objects.

use super::fields::{Fields, Span, Thread};
use super::queue::{self, CORE, STATE};

/// Offsets in [`STATE`], which starts with the liveness lock of a mutex's owner.
pub const UNITS: usize = 48;
pub const DEPTH: usize = 64;
pub const ABANDONED: usize = 80;
pub const DUE: usize = 96;
pub const PERIOD: usize = 128;

/// What a wait for all leaves in case it is killed between its commits.
pub const UNDO_RECORD: Span = Span::single(CORE.offset + 72, 40);

/// A waiter's requests.
pub const FOR_ANY: u32 = 0;
pub const FOR_ALL: u32 = 1;
/// For all, and to be handed this object in its turn. Older libraries take it for [`FOR_ANY`],
/// which has that effect too.
pub const CLAIMING: u32 = 2;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Mutex,
    Semaphore { maximum: u32 },
    Event { manual_reset: bool },
    Timer { manual_reset: bool },
}

impl Kind {
    /// Each waiter may give a unit back to a semaphore that has been filled since.
    pub fn most_units(self, waiters_used: u32) -> u32 {
        match self {
            Self::Semaphore { maximum } => maximum.saturating_add(waiters_used),
            _ => 1,
        }
    }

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
    pub(super) fn is_sound(self) -> bool {
        let is_ownership_sound = match self.kind {
            Kind::Mutex => self.owner().is_none_or(|(owner, _)| owner.is_possible()),
            _ => self.owner().is_none() && !self.is_abandoned(),
        };
        is_ownership_sound
            && queue::is_sound(self.file)
            && self.value() <= self.kind.most_units(queue::used(self.file))
            && self.cell(ABANDONED) <= 1
            && (matches!(self.kind, Kind::Timer { .. }) || self.schedule().is_none())
    }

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
        queue::waiting(self.file).map(|(thread, request)| Waiter {
            thread,
            for_all: request != FOR_ANY,
        })
    }

    fn cell(self, field: usize) -> u32 {
        self.file.cell(STATE.offset + field)
    }
}
