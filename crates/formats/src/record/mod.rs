//! The record-lock table of one file. `docs/record-table-format.md` describes it in full.

mod cells;
mod name;
mod snapshot;
#[cfg(test)]
mod tests;

pub use cells::{
    Cell, Fence, Holdings, Lock, Mode, Node, Owner, OwnerKind, Record, Request, State, Waiter,
    index_of, seal, unseal,
};
pub use name::{NAME_PREFIX, Name, Token};
pub use snapshot::{Held, Problem, Snapshot, Waiting};

pub const MAGIC: u64 = u64::from_le_bytes(*b"rsyncRLT");
pub const VERSION: u64 = 1;

pub const PAGE: usize = 4096;
pub const CELL_BYTES: usize = size_of::<Cell>();
pub const CELLS_PER_PAGE: u32 = (PAGE / CELL_BYTES) as u32;

/// Byte offsets in the first page, which holds no cells.
pub mod header {
    pub const MAGIC: usize = 0;
    pub const VERSION: usize = 8;
    /// When a sweep last found the table unmapped but in use.
    pub const SWEPT_AT: usize = 16;
    pub const LATCH: usize = 64;
    pub const EVENT_COUNT: usize = 128;
    /// The path by which the table's creator knew the file, ended by a NUL. For display only.
    pub const PATH: usize = 1024;
}

pub const MAX_OWNERS: u32 = 8192;
pub const MAX_WAITERS: u32 = 4096;
pub const MAX_RANGES: u32 = 1 << 21;

/// Cell numbers. A cell lies at its number times [`CELL_BYTES`].
pub const STATE: u32 = CELLS_PER_PAGE;
pub const JOURNAL_LENGTH: u32 = STATE + 1;
pub const JOURNAL: u32 = STATE + 2;
pub const OWNERS: u32 = 10 * CELLS_PER_PAGE;
pub const WAITERS: u32 = OWNERS + 2 * MAX_OWNERS;
pub const NODES: u32 = WAITERS + 2 * MAX_WAITERS;
pub const END: u32 = NODES + MAX_RANGES;

/// The first of an owner's two cells.
pub const fn owner_cell(slot: u32) -> u32 {
    OWNERS + 2 * slot
}

/// No tree is deeper. One of the greatest size is expected to reach about 60.
pub const MAX_DEPTH: u32 = 160;

/// The word that says how many journal entries are in force. No small change to it is valid.
pub const fn journal_word(length: u32) -> u64 {
    length as u64 | (((length + 1).wrapping_mul(0x9e37_79b1) as u64) << 32)
}

/// Bytes `first` to `last` of a file, both included.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Span {
    pub first: u64,
    pub last: u64,
}

impl Span {
    /// The `last` of a lock that reaches to the end of the file, however that grows.
    pub const FOREVER: u64 = i64::MAX as u64;
    pub const ALL: Self = Self::new(0, Self::FOREVER);

    pub const fn new(first: u64, last: u64) -> Self {
        Self { first, last }
    }

    /// Whether these are bytes that a file can have.
    #[inline(always)]
    pub fn is_possible(self) -> bool {
        self.first <= self.last && self.last <= Self::FOREVER
    }

    pub fn overlaps(self, other: Self) -> bool {
        self.first <= other.last && other.first <= self.last
    }

    /// With one more byte on each side.
    pub fn widened(self) -> Self {
        Self::new(self.first.saturating_sub(1), self.last.saturating_add(1))
    }

    pub fn covers(self, other: Self) -> bool {
        self.first <= other.first && other.last <= self.last
    }

    pub fn intersection(self, other: Self) -> Option<Self> {
        let common = Self::new(self.first.max(other.first), self.last.min(other.last));
        self.overlaps(other).then_some(common)
    }

    /// The parts that lie before and after `hole`.
    pub fn without(self, hole: Self) -> impl DoubleEndedIterator<Item = Self> {
        let before =
            (self.first < hole.first).then(|| Self::new(self.first, self.last.min(hole.first - 1)));
        let after =
            (hole.last < self.last).then(|| Self::new(self.first.max(hole.last + 1), self.last));
        before.into_iter().chain(after)
    }
}
