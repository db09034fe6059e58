//! Busy-waiting before a futex wait that the program makes itself.
//!
//! To the program that is only a delay before its call, which any thread can suffer. If the word
//! changes meanwhile, the kernel would have said `EAGAIN`.

use super::history::History;
use super::{Awaited, Deadline, LONGEST_BUSY_WAIT, Plan, pause_for};
use crate::sys::Errno;
use crate::sys::clock::{Clock, MICROSECOND, from_timespec, rough_now, to_timespec};
use crate::sys::futex::{self, Address};
use core::sync::atomic::{AtomicU64, Ordering::Relaxed};
use core::time::Duration;
use libc::timespec;

/// What nearly every mutex on a futex holds when it is free, and while threads wait for it.
const FREE_LOCK: u32 = 0;
const CONTENDED_LOCK: u32 = 2;

/// The arguments of `FUTEX_WAIT` or `FUTEX_WAIT_BITSET`, none of them checked yet.
pub struct FutexWait {
    pub word: usize,
    pub operation: i32,
    pub expected: u32,
    pub timeout: usize,
    pub queues: u32,
}

pub enum Outcome {
    Changed,
    /// Make the call, with this relative timeout if the old one is partly used up.
    Sleep(Option<timespec>),
}

impl FutexWait {
    /// # Safety
    /// The timeout, if it is readable now, stays so until this returns.
    #[inline]
    pub unsafe fn busy_wait(&self) -> Outcome {
        let Some(plan) = Plan::new(self.word, Awaited::Event) else {
            return Outcome::Sleep(None);
        };
        // SAFETY: the caller's promise.
        let (Some(deadline), true) = (unsafe { self.deadline() }, self.word.is_multiple_of(4))
        else {
            return Outcome::Sleep(None);
        };
        // Only the kernel may read the word: a program may unmap one on which a thread still waits.
        let look = || futex::compare(Address(self.word), self.expected);
        let mut answer = look();
        if answer == Some(Ok(())) {
            let mut is_over = || {
                answer = look();
                answer != Some(Ok(()))
            };
            alone(self.word, self.expected, || {
                _ = plan.follow_shared(&deadline, &mut is_over)
            });
        }
        let has_changed = answer == Some(Err(Errno::EAGAIN));
        if has_changed && self.expected == CONTENDED_LOCK && deadline.outlasts(LONGEST_BUSY_WAIT) {
            wait_out_burst(self.word, plan.since_last_wait());
        }
        // Only the kernel knows whether a page may hold a shared futex.
        if has_changed && self.operation & libc::FUTEX_PRIVATE_FLAG != 0 {
            return Outcome::Changed;
        }
        let left = |(clock, time): (Clock, Duration)| time.saturating_sub(clock.kernel_now());
        let relative = deadline
            .timeout()
            .filter(|_| self.command() == libc::FUTEX_WAIT);
        Outcome::Sleep(relative.map(left).map(to_timespec))
    }

    fn command(&self) -> i32 {
        self.operation & !libc::FUTEX_PRIVATE_FLAG
    }

    /// None for anything that the kernel may refuse.
    ///
    /// # Safety
    /// As for `busy_wait`.
    unsafe fn deadline(&self) -> Option<Deadline> {
        const ON_REAL_TIME: i32 = libc::FUTEX_WAIT_BITSET | libc::FUTEX_CLOCK_REALTIME;
        let absolute_clock = match self.command() {
            libc::FUTEX_WAIT => None,
            libc::FUTEX_WAIT_BITSET if self.queues != 0 => Some(Clock::Monotonic),
            ON_REAL_TIME if self.queues != 0 => Some(Clock::Realtime),
            _ => return None,
        };
        if self.timeout == 0 {
            return Some(Deadline::NEVER);
        }
        // SAFETY: the caller's promise.
        let time = unsafe { read_time(self.timeout) }?;
        Some(match absolute_clock {
            Some(clock) => Deadline::at(clock, time),
            None => Deadline::at(
                Clock::Monotonic,
                Clock::Monotonic.kernel_now().checked_add(time)?,
            ),
        })
    }
}

/// # Safety
/// As for [`FutexWait::busy_wait`].
unsafe fn read_time(address: usize) -> Option<Duration> {
    const SMALLEST_PAGE: usize = 4096;
    let is_in_one_page = address % SMALLEST_PAGE <= SMALLEST_PAGE - size_of::<timespec>();
    let is_readable = || {
        matches!(
            futex::compare(Address(address), 0),
            Some(Ok(()) | Err(Errno::EAGAIN))
        )
    };
    // SAFETY: the kernel has just read from that page.
    let time = (is_in_one_page && is_readable())
        .then(|| unsafe { (address as *const timespec).read_unaligned() })?;
    (time.tv_sec >= 0 && (0..1_000_000_000).contains(&time.tv_nsec)).then(|| from_timespec(&time))
}

/// A thread that is back at a lock within moments may only be passing its cache line to and fro. If
/// a few looks show that others keep it busy with short holds, they get a burst, as on our own locks.
/// A word that is no such lock fails that test, and is spared it for a while.
fn wait_out_burst(word: usize, since_last_wait: u64) {
    const MOMENT: u64 = 12 * MICROSECOND;
    const SHORTEST_BURST: u64 = 4 * MICROSECOND;
    const LONGEST_BURST: u64 = 64 * MICROSECOND;
    const LOOKS: usize = 8;
    const WAITS_BETWEEN_TESTS: u8 = 8;
    let history = History::own().of(word, true);
    let last = u64::from(history.gap.load(Relaxed));
    let shorter = Some(last * 3 / 4).filter(|&time| time >= SHORTEST_BURST);
    history.gap.store(shorter.unwrap_or(0) as u16, Relaxed);
    if since_last_wait > 2 * last + MOMENT {
        return;
    }
    if let Some(left) = history.waits_until_test.load(Relaxed).checked_sub(1) {
        return history.waits_until_test.store(left, Relaxed);
    }
    let is_held = |_: &_| futex::compare(Address(word), FREE_LOCK) == Some(Err(Errno::EAGAIN));
    if (LOOKS / 2 + 1..LOOKS).contains(&(0..LOOKS).filter(is_held).count()) {
        let burst = (2 * last).clamp(SHORTEST_BURST, LONGEST_BURST);
        history.gap.store(burst as u16, Relaxed);
        pause_for(burst);
    } else if last == 0 {
        history.waits_until_test.store(WAITS_BETWEEN_TESTS, Relaxed);
    }
}

/// Runs `busy_wait` unless another thread is busy-waiting for the same change. They would all see it and
/// return, where the program may wake only one.
#[inline]
fn alone(word: usize, expected: u32, busy_wait: impl FnOnce()) {
    /// The value awaited, above the microsecond at which the wait began; or 0. A hint.
    #[repr(align(64))]
    struct BusyWaiter(AtomicU64);
    static BUSY_WAITERS: [BusyWaiter; 61] = [const { BusyWaiter(AtomicU64::new(0)) }; 61];

    let slot = &BUSY_WAITERS[word / 4 % BUSY_WAITERS.len()].0;
    let (key, now) = (expected ^ word as u32, (rough_now() / MICROSECOND) as u32);
    let other = slot.load(Relaxed);
    let age = u64::from(now.wrapping_sub(other as u32)) * MICROSECOND;
    if (other >> 32) as u32 == key && age < 2 * LONGEST_BUSY_WAIT {
        return;
    }
    let own = u64::from(key) << 32 | u64::from(now);
    slot.store(own, Relaxed);
    busy_wait();
    if slot.load(Relaxed) == own {
        slot.store(0, Relaxed);
    }
}
