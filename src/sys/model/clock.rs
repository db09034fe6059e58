//! The rough clock. It stands still unless a model says what takes time.

use super::thread;
use core::cell::Cell;

thread_local! {
    static NOW: Cell<u64> = const { Cell::new(0) };
    static LOOK_TIME: Cell<u64> = const { Cell::new(0) };
    static SLEEP_TIME: Cell<u64> = const { Cell::new(0) };
}

pub(super) fn reset() {
    NOW.set(1);
    LOOK_TIME.set(0);
    SLEEP_TIME.set(0);
}

pub fn rough_now() -> u64 {
    let step = LOOK_TIME.get() + thread::with_own(|own| own.look_time.get());
    NOW.replace(NOW.get() + step)
}

/// From now on each look at the clock takes `nanoseconds`.
pub fn set_time_step(nanoseconds: u64) {
    LOOK_TIME.set(nanoseconds);
}

/// Like [`set_time_step`] for the calling thread only, which so starves first.
pub fn set_own_time_step(nanoseconds: u64) {
    thread::with_own(|own| own.look_time.set(nanoseconds));
}

/// From now on each sleep that runs to its limit takes `nanoseconds`.
pub fn set_sleep_time(nanoseconds: u64) {
    SLEEP_TIME.set(nanoseconds);
}

pub(super) fn note_full_sleep() {
    NOW.set(NOW.get() + SLEEP_TIME.get());
}
