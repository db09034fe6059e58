//! Waiting by giving up the CPU while staying runnable.
//!
//! That is the quickest way to let the awaited thread run here. But beside a thread that never
//! blocks, one yield loses a whole time slice, so such a yield bans yielding for many times as long.
//! The ban is for the whole process, since its threads wait for each other.

use super::spin;
use crate::sys::clock::{MICROSECOND, MILLISECOND, rough_now, rough_since};
use crate::sys::sched;
use core::sync::atomic::{AtomicU64, Ordering::Relaxed};

/// With many runnable threads, one yield can use up all the time allowed.
const FEWEST_YIELDS: u32 = 4;

/// A yield that takes longer has given the rest of its time to another thread.
const YIELD_COST: u64 = 3 * MICROSECOND / 2;

/// Beyond this the waiter is later than a sleeper would be, which counts against yielding too.
const LONG_ABSENCE: u64 = 32 * MICROSECOND;

/// Just under the scheduler's shortest time slice.
const LOST_SLICE: u64 = 600 * MICROSECOND;
const BAN_PER_LOSS: u64 = 16;
const LONGEST_BAN: u64 = 1000 * MILLISECOND;

/// Written once a ban, and a hint, so relaxed.
#[repr(align(64))]
struct Ban {
    start: AtomicU64,
    length: AtomicU64,
}

static BAN: Ban = Ban {
    start: AtomicU64::new(0),
    length: AtomicU64::new(0),
};

fn is_allowed() -> bool {
    rough_since(BAN.start.load(Relaxed)) >= BAN.length.load(Relaxed)
}

/// A loss soon after the last ban shows that its cause has stayed, and earns a longer one.
fn ban_for(loss: u64) {
    if !is_allowed() {
        return;
    }
    let last = BAN.length.load(Relaxed);
    let is_relapse = rough_since(BAN.start.load(Relaxed)) < 2 * last;
    let length = loss.saturating_mul(BAN_PER_LOSS);
    let length = if is_relapse {
        length.max(4 * last)
    } else {
        length
    };
    BAN.length.store(length.min(LONGEST_BAN), Relaxed);
    BAN.start.store(rough_now(), Relaxed);
}

/// Yields until `ready`, for about `time`; or spins, where it must not yield. Returns whether that
/// was enough, and what it cost.
pub fn until(time: u64, ready: &mut impl FnMut() -> bool) -> (bool, u64) {
    if !is_allowed() || !sched::may_yield() {
        let waited = spin::steadily(time, ready);
        return (waited.is_some(), waited.unwrap_or(time));
    }
    let start = rough_now();
    let (mut before, mut yields, mut cost) = (start, 0, 0);
    loop {
        sched::yield_cpu();
        let away = rough_since(before);
        before = before.wrapping_add(away);
        yields += 1;
        cost += away.min(YIELD_COST) + away.saturating_sub(LONG_ABSENCE);
        if away >= LOST_SLICE {
            ban_for(away);
        }
        if ready() {
            return (true, cost);
        }
        if !is_allowed() || yields >= FEWEST_YIELDS && before.wrapping_sub(start) >= time {
            return (false, cost);
        }
    }
}
