//! Byte ranges.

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

    /// The parts that lie before and after `hole`.
    pub fn without(self, hole: Self) -> impl DoubleEndedIterator<Item = Self> {
        let before =
            (self.first < hole.first).then(|| Self::new(self.first, self.last.min(hole.first - 1)));
        let after =
            (hole.last < self.last).then(|| Self::new(self.first.max(hole.last + 1), self.last));
        before.into_iter().chain(after)
    }
}
