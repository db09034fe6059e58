//! Waiting on the CPU.

use crate::sys::clock::{MICROSECOND, rough_now, rough_since};
use crate::sys::hint::prepare_to_write;
use core::hint::spin_loop;

/// About what it costs to sleep and be woken.
pub const SPIN_TIME: u64 = 8 * MICROSECOND;

/// Each look at a lock takes its cache line from the holder, so the pauses between looks double.
const FEWEST_PAUSES: u32 = 2;
const MOST_PAUSES: u32 = 8;

pub fn pause_for(nanoseconds: u64) {
    let start = rough_now();
    spin_loop();
    while rough_since(start) < nanoseconds {
        spin_loop();
    }
}

pub fn steadily(time: u64, ready: &mut impl FnMut() -> bool) -> bool {
    let start = rough_now();
    while !ready() {
        if rough_since(start) >= time {
            return false;
        }
        spin_loop();
    }
    true
}

#[inline(always)]
pub fn for_lock(object: usize, ready: &mut impl FnMut() -> bool) -> bool {
    let pause = |count| (0..count).for_each(|_| spin_loop());
    // Most locks are free by the first look, so that one fetches the line ready for writing.
    let mut pauses = FEWEST_PAUSES;
    pause(pauses);
    prepare_to_write(object as *const u8);
    if ready() {
        return true;
    }
    let start = rough_now();
    while rough_since(start) < SPIN_TIME {
        pauses = MOST_PAUSES.min(pauses * 2);
        pause(pauses);
        if ready() {
            return true;
        }
    }
    false
}
