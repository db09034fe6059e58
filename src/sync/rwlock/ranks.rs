//! The waiters that must be served in order: by priority, and writers first among equals.

use super::state::Access;
use crate::sys::atomic::{AtomicU64, Ordering::Relaxed};

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Rank(u8);

impl Rank {
    pub fn new(priority: u8, access: Access) -> Self {
        Self(priority << 1 | u8::from(access == Access::Write))
    }

    fn is_writer(self) -> bool {
        self.0 & 1 != 0
    }

    /// Readers share, so only a writer can be in a reader's way.
    fn goes_before(self, other: Self) -> bool {
        self > other && (self.is_writer() || other.is_writer())
    }
}

/// A rank and how many waiters have it. A count of 0 is stored as all zeros.
type Slot = [u8; 2];
type Slots = [Slot; 4];

fn unpack(word: u64) -> Slots {
    core::array::from_fn(|index| ((word >> (16 * index)) as u16).to_le_bytes())
}

fn pack(slots: Slots) -> u64 {
    let place = |word: u64, slot: &Slot| word << 16 | u64::from(u16::from_le_bytes(*slot));
    slots.iter().rev().fold(0, place)
}

/// Twelve slots; a waiter that finds none is not listed. A hint, so relaxed: a missing entry only
/// lets others pass, and a stale one is evicted by whoever it delays on a free lock.
#[derive(Default)]
#[repr(transparent)]
pub struct Ranks([AtomicU64; 3]);

impl Ranks {
    #[inline(always)]
    pub fn are_empty(&self) -> bool {
        self.0.iter().fold(0, |all, word| all | word.load(Relaxed)) == 0
    }

    fn listed(&self) -> impl Iterator<Item = Rank> {
        let slots = self.0.iter().flat_map(|word| unpack(word.load(Relaxed)));
        slots
            .filter(|&[_, count]| count > 0)
            .map(|[rank, _]| Rank(rank))
    }

    pub fn contain(&self, rank: Rank) -> bool {
        self.listed().any(|listed| listed == rank)
    }

    pub fn outrank(&self, rank: Rank) -> bool {
        self.listed().any(|listed| listed.goes_before(rank))
    }

    /// False if there is no room.
    pub fn add(&self, Rank(rank): Rank) -> bool {
        let join = |[listed, count]: Slot| {
            (listed == rank && (1..u8::MAX).contains(&count)).then(|| [rank, count + 1])
        };
        let open = |[_, count]: Slot| (count == 0).then_some([rank, 1]);
        self.change_first(join).is_some() || self.change_first(open).is_some()
    }

    /// True only if a waiter of the same rank has yet to remove itself.
    pub fn remove(&self, Rank(rank): Rank) -> bool {
        let left = self.change_first(|slot| match slot {
            [listed, 1] if listed == rank => Some([0, 0]),
            [listed, count] if listed == rank && count > 1 => Some([rank, count - 1]),
            _ => None,
        });
        left.is_some_and(|[_, count]| count > 0)
    }

    /// Drops the entries that go before `rank`. Waiters that still exist list themselves again.
    pub fn evict_above(&self, rank: Rank) {
        let evict = |[listed, _]: Slot| Rank(listed).goes_before(rank).then_some([0, 0]);
        while self.change_first(evict).is_some() {}
    }

    /// Returns what the slot has become.
    fn change_first(&self, change: impl Fn(Slot) -> Option<Slot>) -> Option<Slot> {
        let change_word = |word| {
            let mut slots = unpack(word);
            let mut changes = slots
                .iter_mut()
                .filter_map(|slot| Some((change(*slot)?, slot)));
            let (changed, slot) = changes.next()?;
            *slot = changed;
            Some(pack(slots))
        };
        let update = |word: &AtomicU64| word.fetch_update(Relaxed, Relaxed, change_word).ok();
        let before = self.0.iter().find_map(update)?;
        unpack(before).into_iter().find_map(change)
    }
}
