//! Waiting for a range.
//!
//! An unlock advances the table's event count. A holder that closes the file or dies tells nobody,
//! so a waiter also wakes every few milliseconds to see whether the holder's token is still there.

use super::deadlock::{Detector, Verdict};
use super::error::{Error, Result};
use super::latch::{EventCount, unless_truncated};
use super::member::{Attempt, Member, WaitState};
use super::table::{self, Lock, Now, Place};
use super::time_slice;
use crate::sys::atomic::AtomicU32;
use crate::sys::clock::{MICROSECOND, MILLISECOND};
use crate::sys::futex::{Queues, Scope, Wake};
use crate::sys::{self, Errno};
use crate::wait::{Awaited, Deadline, busy_wait};
use crate::watch::{self, Kind};
use core::cell::Cell;

const SHORTEST_NAP: u64 = MILLISECOND;
const LONGEST_NAP: u64 = 16 * MILLISECOND;
/// Each look takes the latch, so a longer queue looks less often.
const NAP_PER_WAITER: u64 = 200 * MICROSECOND;
const LONGEST_SCALED_NAP: u64 = 200 * MILLISECOND;
/// In a longer queue the wait is not about to end.
const MOST_TO_SPIN: u32 = 2;

/// How long a call that is not meant to wait puts up with a stalled table.
const LONGEST_STALL: u64 = 5000 * MILLISECOND;

/// What differs between the waits of `fcntl` and of a handle.
pub trait Sleeper {
    /// Sleeps while `word` holds `expected`, for at most `nap` nanoseconds. An error ends the wait.
    fn sleep(&self, word: &AtomicU32, expected: u32, queues: Queues, nap: u64) -> sys::Result;

    fn deadline(&self) -> &Deadline {
        &Deadline::NEVER
    }

    /// Checks after a sleep that the member is still one.
    fn confirm(&self, _member: &Member) -> Result {
        Ok(())
    }

    /// Sleeps where there is no event count to wait for.
    fn nap(&self, nanoseconds: u64) -> sys::Result {
        self.sleep(&AtomicU32::new(0), 0, Queues::ALL, nanoseconds)
    }
}

impl Sleeper for Deadline {
    fn sleep(&self, word: &AtomicU32, expected: u32, queues: Queues, nap: u64) -> sys::Result {
        match Deadline::sleep(self, word, expected, Scope::Shared, queues, Some(nap)) {
            Wake::TimedOut => Err(Errno::ETIMEDOUT),
            Wake::Failed(error) => unless_truncated(error),
            _ if self.has_passed() => Err(Errno::ETIMEDOUT),
            _ => Ok(()),
        }
    }

    fn deadline(&self) -> &Deadline {
        self
    }
}

/// Waits until `wanted` is granted. After an error the caller leaves the queue at `place`.
#[cold]
pub fn acquire(
    member: &Member,
    wanted: Lock,
    place: &Cell<Place>,
    sleeper: &impl Sleeper,
) -> Result {
    watch::begin_wait!(
        Kind::RecordLock,
        member.table.address(),
        sleeper.deadline().is_set(),
    );
    let result = wait_in_queue(member, wanted, place, sleeper);
    watch::end_wait();
    result.inspect(|()| member.note_grant(!sleeper.deadline().is_set()))
}

fn wait_in_queue(
    member: &Member,
    wanted: Lock,
    place: &Cell<Place>,
    sleeper: &impl Sleeper,
) -> Result {
    let (deadline, table) = (sleeper.deadline(), &member.table);
    let timed = deadline.is_set();
    let mut detector = Detector::default();
    let mut nap = SHORTEST_NAP;
    let (mut overtakes, mut has_deferred) = (false, false);
    loop {
        let wait = WaitState {
            place: place.get(),
            timed,
            thorough: nap > SHORTEST_NAP,
            overtakes: core::mem::take(&mut overtakes),
            has_deferred: core::mem::take(&mut has_deferred),
        };
        let (count, waiters, is_yielding) = match member.attempt(wanted, wait)? {
            Attempt::Granted => return Ok(()),
            Attempt::Refused => return Err(Error::WouldBlock),
            Attempt::Deferred { count } => {
                let queue = EventCount::queue(place.get().slot);
                sleeper.sleep(&table.events().0, count, queue, time_slice::LONGEST)?;
                sleeper.confirm(member)?;
                has_deferred = true;
                continue;
            }
            Attempt::Queued {
                place: now_at,
                count,
                waiters,
                is_yielding,
            } => {
                place.set(now_at);
                (count, waiters, is_yielding)
            }
        };
        let others = u64::from(waiters - 1);
        let usual_wait = (others * time_slice::LONGEST).min(LONGEST_NAP);
        // A timed wait ends by itself, so it is no part of a deadlock.
        match (!timed).then(|| detector.judge(table, place.get(), usual_wait, is_yielding)) {
            Some(Verdict::Deadlock) => return Err(Errno::EDEADLK.into()),
            Some(Verdict::Overtake) => {
                overtakes = true;
                continue;
            }
            Some(Verdict::Wait) | None => {}
        }
        let has_advanced = || table.events().count() != count;
        let may_spin = nap == SHORTEST_NAP && waiters <= MOST_TO_SPIN;
        if !(may_spin && busy_wait(table.address(), Awaited::Event, deadline, has_advanced)) {
            let limit = (nap.max(usual_wait) + others * NAP_PER_WAITER).min(LONGEST_SCALED_NAP);
            sleeper.sleep(
                &table.events().0,
                count,
                EventCount::queue(place.get().slot),
                limit,
            )?;
        }
        nap = (2 * nap).min(LONGEST_NAP);
        sleeper.confirm(member)?;
    }
}

/// Paces the repeats of a call that found the table stalled or had to join again.
#[derive(Default)]
pub struct Backoff {
    count: u32,
    first_at: u64,
}

impl Backoff {
    /// Pauses for a random and growing time, so that rivals fall out of step. Unless the call is
    /// `persistent`, it ends with `Stalled` after a few seconds.
    #[cold]
    pub fn pause(&mut self, sleeper: &impl Sleeper, persistent: bool) -> Result {
        self.count = self.count.saturating_add(1);
        let now = Now::read().nanoseconds;
        if self.count == 1 {
            self.first_at = now;
            return Ok(());
        }
        if !persistent && now - self.first_at > LONGEST_STALL {
            return Err(Error::Stalled);
        }
        let longest = (MICROSECOND << (4 + self.count.min(16))).min(LONGEST_NAP);
        Ok(sleeper.nap(longest / 4 + table::random() % longest)?)
    }
}
