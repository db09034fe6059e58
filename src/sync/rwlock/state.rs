//! The lock's word.
//!
//! | Bits 29 to 27 | The lock is | The bits below are | Who makes it so |
//! |---|---|---|---|
//! | `0..` | free or read-locked | the count of read locks | a release, or a scan of empty slots |
//! | `10.` | write-locked | left by readers that came too late | a writer, from free |
//! | `111` | biased | `ZERO` plus the read locks that are in no slot | a holder |
//! | `110` | losing its bias | the same | anyone, from biased |
//!
//! A shared lock has only the first two rows, and nothing below `WRITE_LOCKED` while that is set.

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Access {
    Read,
    Write,
}

pub const MOST_READERS: u32 = (1 << 29) - 1;
pub const WRITE_LOCKED: u32 = 1 << 29;
/// Slots may hold read locks.
const SLOTS_IN_USE: u32 = WRITE_LOCKED | 1 << 28;
/// With `SLOTS_IN_USE`: slots may take new read locks.
pub const SLOTS_OPEN: u32 = 1 << 27;
const BIASED: u32 = SLOTS_IN_USE | SLOTS_OPEN;
/// Readers or real-time writers may be asleep. A release wakes them all.
pub const READERS_ASLEEP: u32 = 1 << 30;
/// Other writers may be asleep. A release wakes one, who then owes the rest this bit.
pub const WRITERS_ASLEEP: u32 = 1 << 31;
pub const ANYONE_ASLEEP: u32 = READERS_ASLEEP | WRITERS_ASLEEP;

/// Stands for a count of 0 while slots are in use, when the count can be negative.
const ZERO: u32 = 1 << 26;
/// Below this count, every thread that can exist could add one without reaching `SLOTS_OPEN`.
/// It is also the limit while slots are in use.
pub const FEW_READERS: i32 = 1 << 25;

#[inline]
pub fn is_free(state: u32) -> bool {
    state & !ANYONE_ASLEEP == 0
}

#[inline]
pub fn is_write_locked(state: u32) -> bool {
    state & SLOTS_IN_USE == WRITE_LOCKED
}

#[inline]
pub fn uses_slots(state: u32) -> bool {
    state & SLOTS_IN_USE == SLOTS_IN_USE
}

#[inline]
pub fn is_biased(state: u32) -> bool {
    state & BIASED == BIASED
}

#[inline]
pub fn may_have_readers(state: u32) -> bool {
    !is_free(state) && !is_write_locked(state)
}

/// The read locks that are in no slot.
#[inline]
pub fn counted_readers(state: u32) -> i32 {
    if uses_slots(state) {
        (state & (SLOTS_OPEN - 1)) as i32 - ZERO as i32
    } else if is_write_locked(state) {
        0
    } else {
        (state & MOST_READERS) as i32
    }
}

#[inline]
pub fn is_full(state: u32) -> bool {
    let limit = if uses_slots(state) {
        FEW_READERS
    } else {
        MOST_READERS as i32
    };
    counted_readers(state) >= limit
}

/// The last counted reader takes the sleepers' bits with it, and owes them a wake.
#[inline]
pub fn without_one_reader(state: u32) -> u32 {
    match counted_readers(state) {
        1 => (state - 1) & !ANYONE_ASLEEP,
        _ => state - 1,
    }
}

/// Releases a write lock and keeps read locks. None if anyone sleeps.
#[inline]
pub fn with_bias(state: u32) -> Option<u32> {
    let readers = counted_readers(state);
    (state & ANYONE_ASLEEP == 0 && readers < FEW_READERS).then(|| BIASED + ZERO + readers as u32)
}

#[inline]
pub fn without_slots(state: u32) -> Option<u32> {
    (uses_slots(state) && counted_readers(state) >= 0).then(|| (state & !BIASED) - ZERO)
}

pub fn as_write_locked(state: u32) -> Option<u32> {
    uses_slots(state).then_some(state & ANYONE_ASLEEP | WRITE_LOCKED)
}
