//! The clocks that deadlines name, and a cheap rough one for the waiting policy.

use super::syscall::syscall;
use super::{Errno, Result};
use core::time::Duration;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Clock {
    Realtime,
    Monotonic,
}

impl Clock {
    pub fn from_id(id: libc::clockid_t) -> Result<Self> {
        match id {
            libc::CLOCK_REALTIME => Ok(Self::Realtime),
            libc::CLOCK_MONOTONIC => Ok(Self::Monotonic),
            _ => Err(Errno::EINVAL),
        }
    }

    pub fn id(self) -> libc::clockid_t {
        match self {
            Self::Realtime => libc::CLOCK_REALTIME,
            Self::Monotonic => libc::CLOCK_MONOTONIC,
        }
    }

    /// The time as the program sees it. Untimed lock calls must not ask: a library that fakes the
    /// time takes a lock in here.
    pub fn now(self) -> Duration {
        let mut time = to_timespec(Duration::ZERO);
        // SAFETY: `time` is writable.
        unsafe { libc::clock_gettime(self.id(), &mut time) };
        from_timespec(&time)
    }

    /// The time as futex timeouts see it, at the price of a system call.
    pub fn kernel_now(self) -> Duration {
        let mut time = to_timespec(Duration::ZERO);
        let arguments = [self.id() as usize, &raw mut time as usize];
        // SAFETY: `time` is writable.
        let _ = unsafe { syscall(libc::SYS_clock_gettime, arguments) };
        from_timespec(&time)
    }
}

/// Times before the clock's epoch become the epoch, which has passed too.
pub fn from_timespec(time: &libc::timespec) -> Duration {
    u64::try_from(time.tv_sec).map_or(Duration::ZERO, |seconds| {
        Duration::new(seconds, time.tv_nsec as u32)
    })
}

pub fn to_timespec(time: Duration) -> libc::timespec {
    libc::timespec {
        tv_sec: i64::try_from(time.as_secs()).unwrap_or(i64::MAX),
        tv_nsec: time.subsec_nanos().into(),
    }
}

pub const MICROSECOND: u64 = 1_000;
pub const MILLISECOND: u64 = 1_000_000;

/// Nanoseconds, roughly: the time-stamp counter read as if it ran at 2.7 GHz. Real ones run at
/// 1.5 to 5 GHz and may differ between cores, so this serves heuristics only.
#[cfg(not(loom))]
#[inline]
pub fn rough_now() -> u64 {
    // SAFETY: every x86-64 processor has the instruction.
    (unsafe { core::arch::x86_64::_rdtsc() } >> 3) * 3
}

#[cfg(loom)]
pub use super::model::rough_now;

/// Rough nanoseconds since `start`. A clock that stepped back reads as a long time, which ends
/// whatever was being timed.
#[inline]
pub fn rough_since(start: u64) -> u64 {
    rough_now().wrapping_sub(start)
}
