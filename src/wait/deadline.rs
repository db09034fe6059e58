//! The moment at which a wait gives up.

use crate::sys::atomic::AtomicU32;
use crate::sys::clock::{Clock, MILLISECOND, from_timespec};
use crate::sys::futex::{self, Queues, Scope, Timeout, Wake, Word};
use crate::sys::{Errno, Result, sandbox};
use core::time::Duration;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Deadline(Timeout);

impl Deadline {
    pub const NEVER: Self = Self(None);

    /// `EINVAL` if the nanoseconds are out of range. Any number of seconds is fine.
    pub fn new(clock: Clock, time: &libc::timespec) -> Result<Self> {
        if (0..1_000_000_000).contains(&time.tv_nsec) {
            Ok(Self::at(clock, from_timespec(time)))
        } else {
            Err(Errno::EINVAL)
        }
    }

    pub fn at(clock: Clock, time: Duration) -> Self {
        Self(Some((clock, time)))
    }

    pub fn after(nanoseconds: u64) -> Self {
        let now = Clock::Monotonic.now_or_later();
        Self::at(Clock::Monotonic, now + Duration::from_nanos(nanoseconds))
    }

    pub fn timeout(&self) -> Timeout {
        self.0
    }

    pub fn is_set(&self) -> bool {
        self.0.is_some()
    }

    /// On two clocks, as they stand now.
    pub fn is_before(&self, other: &Self) -> bool {
        match (self.0, other.0) {
            (Some((clock, time)), Some((its_clock, its))) if clock == its_clock => time < its,
            (Some(_), Some(_)) => self.time_left() < other.time_left(),
            (own, _) => own.is_some(),
        }
    }

    /// Always false in a model, where only a sleep can time out.
    pub fn has_passed(&self) -> bool {
        !cfg!(loom)
            && self
                .0
                .is_some_and(|(clock, time)| clock.kernel_now() >= time)
    }

    /// Sleeps on `word` until the deadline, but for at most `longest` nanoseconds if that is given.
    /// Running out of `longest` reads as `NapOver`; `TimedOut` always means the deadline.
    pub fn sleep(
        &self,
        word: &impl Word,
        expected: u32,
        scope: Scope,
        queues: Queues,
        longest: Option<u64>,
    ) -> Wake {
        // A confined process has only a coarse clock, and makes no use of queues.
        if let (true, Scope::Private, Some(nap)) = (sandbox::is_confined(), scope, longest)
            && self.outlasts(nap)
        {
            return futex::nap(word, expected, nap);
        }
        self.limited(longest, |timeout| {
            futex::wait_in(word, expected, scope, queues, timeout)
        })
    }

    /// Sleeps until the deadline, but for at most `nanoseconds`.
    pub fn nap(&self, nanoseconds: u64) -> Wake {
        let never_woken = AtomicU32::new(0);
        self.sleep(
            &never_woken,
            0,
            Scope::Private,
            Queues::ALL,
            Some(nanoseconds),
        )
    }

    pub(super) fn limited(
        &self,
        longest: Option<u64>,
        sleep: impl FnOnce(Timeout) -> Wake,
    ) -> Wake {
        let nap = longest.filter(|&nap| self.outlasts(nap));
        match sleep(nap.map_or(self.0, |nap| Self::after(nap).0)) {
            Wake::TimedOut if nap.is_some() => Wake::NapOver,
            wake => wake,
        }
    }

    /// Whether the deadline is more than `nanoseconds` away.
    pub fn outlasts(&self, nanoseconds: u64) -> bool {
        self.time_left() > nanoseconds
    }

    /// In nanoseconds, by the clock that a sleep would go by. It may be a tick too little.
    #[inline]
    pub(super) fn time_left(&self) -> u64 {
        self.0.map_or(u64::MAX, |(clock, time)| {
            let left = time.saturating_sub(clock.now_or_later());
            u64::try_from(left.as_nanos()).unwrap_or(u64::MAX)
        })
    }
}

/// Ever longer limits on a sleep, for a waiter whose wake may go to a thread that is then killed
/// or suspended before it can pass the wake on.
#[derive(Clone, Copy, Default)]
pub struct Recheck {
    sleeps: u32,
}

impl Recheck {
    const DOUBLINGS: u32 = 3;

    /// The limit at which the doubling stops.
    pub fn rarely() -> Option<u64> {
        Self::limit(Self::DOUBLINGS)
    }

    pub fn next_limit(&mut self) -> Option<u64> {
        let limit = Self::limit(self.sleeps);
        self.sleeps = Self::DOUBLINGS.min(self.sleeps + 1);
        limit
    }

    /// None in a model, where a limit would hide lost wake-ups.
    fn limit(doublings: u32) -> Option<u64> {
        if cfg!(loom) {
            None
        } else {
            Some((u64::from(crate::options::first_recheck()) * MILLISECOND) << doublings)
        }
    }
}
