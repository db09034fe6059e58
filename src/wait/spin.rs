//! Waiting on the CPU.

use super::budget::SLEEP_COST;
use crate::options::{self, Spin};
use crate::sys::clock::{rough_now, rough_since};
use crate::sys::hint::prepare_to_write;
use crate::sys::{hash, sandbox};
use core::hint::spin_loop;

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

/// For an optimistic operation that has lost `losses` times in a row. The pause lets the winner keep
/// its cache lines, and is random so that two losers part. Its limit doubles, up to half a sleep.
pub fn pause_after_conflict(losses: u32) {
    const DOUBLINGS: u32 = 4;
    if !cfg!(loom) && options::spin() != Spin::Off && sandbox::has_counter() {
        let limit = (SLEEP_COST / 2) >> DOUBLINGS.saturating_sub(losses);
        pause_for(hash::slot(rough_now() as usize, limit as usize) as u64);
    }
}

/// How long it took until `ready`, or None if `time` was not enough.
pub fn steadily(time: u64, ready: &mut (impl ?Sized + FnMut() -> bool)) -> Option<u64> {
    let start = rough_now();
    let mut waited = 0;
    while !ready() {
        waited = rough_since(start);
        if waited >= time {
            return None;
        }
        spin_loop();
    }
    Some(waited)
}

/// Like [`steadily`], with back-off.
#[inline(always)]
pub fn for_lock(object: usize, time: u64, ready: &mut impl FnMut() -> bool) -> Option<u64> {
    let pause = |count| (0..count).for_each(|_| spin_loop());
    // Most locks are free by the first look, so that one fetches the line ready for writing.
    let mut pauses = FEWEST_PAUSES;
    pause(pauses);
    prepare_to_write(object as *const u8);
    if ready() {
        return Some(0);
    }
    let start = rough_now();
    let mut waited = 0;
    while waited < time {
        pauses = MOST_PAUSES.min(pauses * 2);
        pause(pauses);
        if ready() {
            return Some(waited);
        }
        waited = rough_since(start);
    }
    None
}
