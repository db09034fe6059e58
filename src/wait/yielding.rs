//! Waiting by giving up the CPU while staying runnable.
//!
//! That is the quickest way to let the awaited thread run here. But beside a thread that never
//! blocks, one yield loses a whole time slice, so such a yield bans yielding for many times as long,
//! unless the thread's yields have saved more than that. The ban is for the whole process, since its threads wait for each other.

use super::budget::SLEEP_COST;
use super::history::History;
use crate::sys::clock::{MICROSECOND, MILLISECOND, rough_now, rough_since};
use crate::sys::sched;
use core::sync::atomic::{AtomicU64, Ordering::Relaxed};

/// A yield that takes longer has given the rest of its time to another thread.
const YIELD_COST: u64 = 3 * MICROSECOND / 2;

/// A yield that takes this long may have made the waiter much later than a sleeper would be.
const LONG_ABSENCE: u64 = 128 * MICROSECOND;
const ABSENCE_COST: u64 = 32 * MICROSECOND;

/// Just under the scheduler's shortest time slice.
const LOST_SLICE: u64 = 600 * MICROSECOND;
const BAN_PER_LOSS: u64 = 16;
const LONGEST_BAN: u64 = 250 * MILLISECOND;
const MOST_SAVINGS: u64 = 16 * MILLISECOND;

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

pub fn is_banned() -> bool {
    rough_since(BAN.start.load(Relaxed)) < BAN.length.load(Relaxed)
}

pub fn is_allowed() -> bool {
    !is_banned() && sched::may_yield()
}

/// A loss soon after the last ban shows that its cause has stayed, and earns a longer one.
fn ban_for(loss: u64) {
    if is_banned() {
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

/// Yields until `ready`, or until that has cost `most` or taken `longest`. Returns whether it was
/// enough, and what it cost.
pub fn until(most: u64, longest: u64, ready: &mut dyn FnMut() -> bool) -> (bool, u64) {
    let (start, savings) = (rough_now(), &History::own().yield_savings);
    let (mut elapsed, mut cost) = (0, 0);
    while cost < most && elapsed < longest && !is_banned() {
        sched::yield_cpu();
        let away = rough_since(start.wrapping_add(elapsed));
        elapsed = elapsed.saturating_add(away);
        cost += if away < LONG_ABSENCE {
            away.min(YIELD_COST)
        } else {
            ABSENCE_COST
        };
        if away >= LOST_SLICE {
            let saved = savings.load(Relaxed);
            savings.store(saved.saturating_sub(away), Relaxed);
            if saved < away {
                ban_for(away);
            }
        }
        if ready() {
            let saved = savings.load(Relaxed) + SLEEP_COST.saturating_sub(cost);
            savings.store(saved.min(MOST_SAVINGS), Relaxed);
            return (true, cost);
        }
    }
    (false, cost)
}
