//! The clocks that deadlines name, and a cheap rough one for the waiting policy.

use super::elf::Object;
use super::errno::through_glibc;
use super::{Errno, Result, raw, sandbox};
use core::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use core::time::Duration;
use nix::time::ClockId;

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

    /// Untimed lock calls must not ask: a library that fakes the time takes a lock in here.
    pub fn as_the_program_sees_it(self) -> libc::timespec {
        let now = through_glibc(|| ClockId::from_raw(self.id()).now());
        now.map_or(to_timespec(Duration::ZERO), |now| *now.as_ref())
    }

    /// The time as futex timeouts see it. On some machines this takes a system call.
    #[inline(never)]
    pub fn kernel_now(self) -> Duration {
        match sandbox::has_counter() {
            true => read(self.id()),
            false => ask_kernel(self.id()),
        }
    }

    /// The same, or in a confined process up to a timer tick more.
    pub fn now_or_later(self) -> Duration {
        const LONGEST_TICK: Duration = Duration::from_millis(10);
        let coarse = match self {
            Self::Realtime => libc::CLOCK_REALTIME_COARSE,
            Self::Monotonic => libc::CLOCK_MONOTONIC_COARSE,
        };
        sandbox::optional(|| read(self.id())).unwrap_or_else(|| read(coarse) + LONGEST_TICK)
    }
}

/// Asks the vDSO itself, past any wrapper. For a coarse clock that reads no counter and makes no call.
fn read(id: libc::clockid_t) -> Duration {
    type Function = unsafe extern "C" fn(libc::clockid_t, *mut libc::timespec) -> i32;
    static FUNCTION: AtomicUsize = AtomicUsize::new(0);
    #[cold]
    fn find() -> usize {
        let vdso = Object::named(b"linux-vdso.so.1");
        let found = vdso.and_then(|vdso| vdso.address_of(b"__vdso_clock_gettime"));
        // A statically linked program has no list of objects, and no wrappers either.
        let glibcs = || Object::glibc()?.address_of(b"clock_gettime");
        found
            .or_else(glibcs)
            .unwrap_or(libc::clock_gettime as Function as usize)
    }
    if FUNCTION.load(Relaxed) == 0 {
        FUNCTION.store(find(), Relaxed);
    }
    let mut time = to_timespec(Duration::ZERO);
    // SAFETY: each of the three has this type, and `time` is writable.
    unsafe { core::mem::transmute::<usize, Function>(FUNCTION.load(Relaxed))(id, &mut time) };
    from_timespec(&time)
}

fn ask_kernel(id: libc::clockid_t) -> Duration {
    let mut time = to_timespec(Duration::ZERO);
    let _ = raw::clock_gettime(id, &mut time);
    from_timespec(&time)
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
/// 1.5 to 5 GHz and may differ between cores, so this serves heuristics only. Where the counter
/// is off, it moves in steps of milliseconds.
#[cfg(not(loom))]
#[inline]
pub fn rough_now() -> u64 {
    #[cold]
    #[inline(never)]
    fn without_counter() -> u64 {
        read(libc::CLOCK_MONOTONIC_COARSE).as_nanos() as u64
    }
    if !sandbox::has_counter() {
        return without_counter();
    }
    (super::observe::ticks() >> 3) * 3
}

#[cfg(loom)]
pub use super::model::clock::rough_now;

/// Rough nanoseconds since `start`. A clock that stepped back reads as a long time, which ends
/// whatever was being timed.
#[inline]
pub fn rough_since(start: u64) -> u64 {
    rough_now().wrapping_sub(start)
}
