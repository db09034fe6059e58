use core::ops::Range;
use core::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release};
use core::sync::atomic::{AtomicU32, AtomicU64};

use super::cell::U64;

/// An entry's number in its table, from 1. 0 stands for none.
pub type Id = u32;

/// Folds `value` into the hash `state`.
#[inline]
pub const fn mix(state: u64, value: u64) -> u64 {
    let product = (state ^ value ^ 0x2d35_8dcc_aa6c_78a5) as u128 * 0x9e37_79b9_7f4a_7c15;
    (product as u64) ^ (product >> 64) as u64
}

/// A lock-free hash table of at most `N` entries that only grows. All zeroes is an empty one.
///
/// A key is a 64-bit hash, which is taken to be free of collisions. Entries lie in order of
/// arrival, so the pages of unused ones are never touched.
#[repr(C, align(64))]
pub struct Table<T, const N: usize> {
    /// How many insertions found the table full.
    pub dropped: U64,
    used: AtomicU32,
    index: [[AtomicU32; 2]; N],
    entries: [Entry<T>; N],
}

#[repr(C)]
struct Entry<T> {
    /// Odd once the entry is complete.
    key: AtomicU64,
    value: T,
}

impl<T, const N: usize> Table<T, N> {
    pub fn used(&self) -> usize {
        (self.used.load(Relaxed) as usize).min(N)
    }

    pub fn is_half_full(&self) -> bool {
        self.used() >= N / 2
    }

    #[inline]
    pub fn get(&self, id: Id) -> Option<&T> {
        self.entry(id).map(|entry| &entry.value)
    }

    pub fn iter(&self) -> impl Iterator<Item = (Id, &T)> {
        // Acquire: pairs with the store of the key in `publish`.
        (1..)
            .zip(&self.entries[..self.used()])
            .filter(|(_, entry)| entry.key.load(Acquire) != 0)
            .map(|(id, entry)| (id, &entry.value))
    }

    #[inline]
    pub fn find(&self, key: u64) -> Option<Id> {
        for place in self.probe(key) {
            // Acquire: pairs with the exchange in `publish`, which follows the entry's writes.
            let id = place.load(Acquire);
            if self.entry(id)?.key.load(Relaxed) == key | 1 {
                return Some(id);
            }
        }
        None
    }

    /// The entry for `key`, made by `fill` if it is new; 0 when the table is full.
    #[inline]
    pub fn find_or_insert(&self, key: u64, fill: impl FnOnce(&T)) -> Id {
        self.find(key).unwrap_or_else(|| self.insert(key, fill))
    }

    /// The bytes to copy for a faithful copy of the table.
    pub fn extent(&self) -> Range<usize> {
        core::ptr::from_ref(self).addr()..self.entries[..self.used()].as_ptr_range().end.addr()
    }

    #[cold]
    fn insert(&self, key: u64, fill: impl FnOnce(&T)) -> Id {
        let next = |used| ((used as usize) < N).then(|| used + 1);
        let Ok(position) = self.used.fetch_update(Relaxed, Relaxed, next) else {
            self.dropped.add(1);
            return 0;
        };
        let entry = &self.entries[position as usize];
        fill(&entry.value);
        let (index, first) = (self.index.as_flattened(), self.entries.as_ptr().cast());
        // SAFETY: there are `N` entries of this size, and each begins with its key.
        unsafe { publish(index, first, size_of::<Entry<T>>(), position + 1, key) }
    }

    #[inline]
    fn entry(&self, id: Id) -> Option<&Entry<T>> {
        self.entries.get((id as usize).wrapping_sub(1))
    }

    #[inline]
    fn probe(&self, key: u64) -> impl Iterator<Item = &AtomicU32> {
        let index = self.index.as_flattened();
        (0..2 * N).map(move |step| &index[((key >> 32) as usize + step) % (2 * N)])
    }
}

/// Gives entry `id` its key and enters it in `index`, unless a rival has been quicker. It is not
/// generic, so that all tables share its code.
///
/// # Safety
/// `first` is the first of half as many keys as `index` has places, `stride` bytes apart.
#[inline(never)]
unsafe fn publish(
    index: &[AtomicU32],
    first: *const AtomicU64,
    stride: usize,
    id: Id,
    key: u64,
) -> Id {
    let key_of = |id: Id| {
        let position = Some((id as usize).wrapping_sub(1)).filter(|&it| it < index.len() / 2)?;
        // SAFETY: the caller's promise.
        Some(unsafe { &*first.byte_add(position * stride) })
    };
    let Some(own) = key_of(id) else {
        return 0;
    };
    own.store(key | 1, Release);
    for step in 0..index.len() {
        let place = &index[((key >> 32) as usize + step) % index.len()];
        let Err(other) = place.compare_exchange(0, id, AcqRel, Acquire) else {
            return id;
        };
        if key_of(other).is_some_and(|rival| rival.load(Relaxed) == key | 1) {
            own.store(0, Relaxed);
            return other;
        }
    }
    0
}

#[cfg(test)]
mod tests {
    use super::*;

    fn empty<const N: usize>() -> Table<U64, N> {
        // SAFETY: the table holds only integers, for which zero is a value.
        unsafe { core::mem::zeroed() }
    }

    #[test]
    fn a_full_table_keeps_its_entries_and_counts_the_rest() {
        let table = empty::<8>();
        for value in 0..10 {
            let id = table.find_or_insert(mix(0, value), |entry| entry.set(value));
            assert_eq!(u64::from(id), if value < 8 { value + 1 } else { 0 });
        }
        assert_eq!(table.dropped.get(), 2);
        assert_eq!(
            table
                .find(mix(0, 3))
                .and_then(|id| table.get(id))
                .map(U64::get),
            Some(3)
        );
        assert_eq!(table.find(mix(0, 9)), None);
    }

    #[test]
    fn the_loser_of_a_race_gets_the_winners_entry() {
        let table = empty::<8>();
        let loser = table.find_or_insert(mix(0, 1), |_| {
            table.find_or_insert(mix(0, 1), |winner| winner.set(5));
        });
        assert_eq!(table.get(loser).map(U64::get), Some(5));
        assert_eq!(table.iter().count(), 1);
    }
}
