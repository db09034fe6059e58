//! Taking a set of mutexes without deadlock.
//!
//! Address order alone would not do: processes map shared mutexes at different addresses, and other
//! code locks them one by one in an order of its own. So a caller waits without limit only while
//! it holds none of the set. For the others it waits a bounded time, and then lets go of all and
//! starts again with the one that stopped it. The bound starts at zero and grows, since busy
//! mutexes may never be free together.

#[cfg(all(test, loom))]
mod models;

use crate::binding::mutex_calls;
use crate::sync::mutex::Mutex;
use crate::sys::clock::{MICROSECOND, MILLISECOND};
use crate::sys::glibc::{self, Call};
use crate::sys::{Errno, Result};
use crate::wait::Deadline;
use crate::watch::{self, Acquisition, Kind};
use core::{ptr, slice};

const FIRST_TIMEOUT: u64 = 100 * MICROSECOND;
const LONGEST_TIMEOUT: u64 = 1_000 * MILLISECOND;
/// Rounds that only try the other mutexes.
const TRY_ROUNDS: u32 = if cfg!(loom) { 1 } else { 3 };

/// An error, and the mutex that gave it. None of the set is held, except that mutex after
/// `EOWNERDEAD`: unlocking it unrepaired would ruin it.
pub struct Failure<'a>(pub Errno, pub &'a Mutex);

pub type Outcome<'a> = core::result::Result<(), Failure<'a>>;

/// Distinct mutexes, by address. Callers that agree on the order seldom have to start again.
pub struct Set<'a>(&'a [&'a Mutex]);

impl<'a> Set<'a> {
    pub fn new(mutexes: &'a mut [&'a Mutex]) -> Self {
        mutexes.sort_unstable_by_key(|&mutex| address(mutex));
        let mut distinct = 0;
        for index in 0..mutexes.len() {
            if distinct == 0 || !ptr::eq(mutexes[distinct - 1], mutexes[index]) {
                mutexes[distinct] = mutexes[index];
                distinct += 1;
            }
        }
        Self(&mutexes[..distinct])
    }

    /// Without a deadline (not even `NEVER`) this is a try-lock.
    pub fn lock(&self, deadline: Option<&Deadline>) -> Outcome<'a> {
        if watch::is_on() && deadline.is_some_and(|deadline| !deadline.is_set()) {
            // Each follows the locks held earlier, but the set has no order within itself.
            self.0
                .iter()
                .for_each(|mutex| _ = Acquisition::begin(Kind::Mutex, address(mutex), true));
        }
        let outcome = self.take(deadline);
        let held = match &outcome {
            Ok(()) => self.0,
            Err(Failure(Errno::EOWNERDEAD, mutex)) => slice::from_ref(mutex),
            Err(_) => &[],
        };
        held.iter()
            .for_each(|mutex| watch::acquired(Kind::Mutex, address(mutex), false));
        outcome
    }

    fn take(&self, deadline: Option<&Deadline>) -> Outcome<'a> {
        let Some(&(mut first)) = self.0.first() else {
            return Ok(());
        };
        let mut round = 0_u32;
        loop {
            let taken =
                deadline.map_or_else(|| try_lock(first), |deadline| lock_until(first, deadline));
            taken.map_err(|error| Failure(error, first))?;
            let timeout = deadline.zip(timeout(round));
            let Err(Failure(error, obstacle)) = self.add_others(first, timeout) else {
                return Ok(());
            };
            match deadline {
                Some(deadline) if [Errno::EBUSY, Errno::ETIMEDOUT].contains(&error) => {
                    if deadline.has_passed() {
                        return Err(Failure(Errno::ETIMEDOUT, obstacle));
                    }
                }
                _ => return Err(Failure(error, obstacle)),
            }
            first = obstacle;
            round = round.saturating_add(1);
        }
    }

    /// Unlocks all that it can, and returns the first error.
    pub fn unlock(&self) -> Result {
        self.0
            .iter()
            .rev()
            .inspect(|mutex| watch::releasing(Kind::Mutex, address(mutex)))
            .map(|mutex| unlock(mutex))
            .fold(Ok(()), Result::and)
    }

    fn add_others(&self, first: &'a Mutex, timeout: Option<(&Deadline, u64)>) -> Outcome<'a> {
        let others = self.0.iter().copied().filter(|&one| !ptr::eq(one, first));
        for (taken, mutex) in others.clone().enumerate() {
            // The kernel would take a cycle through a wait for an inheriting mutex for a deadlock,
            // limit or not, and refuse whichever thread closed it.
            let timeout = timeout.filter(|_| !mutex.kind().is_inheriting());
            let result = match (try_lock(mutex), timeout) {
                (Err(Errno::EBUSY), Some((deadline, longest))) if deadline.outlasts(longest) => {
                    lock_until(mutex, &Deadline::after(longest))
                }
                (Err(Errno::EBUSY), Some((deadline, _))) => lock_until(mutex, deadline),
                (result, _) => result,
            };
            if let Err(error) = result {
                others
                    .take(taken)
                    .chain([first])
                    .for_each(|held| _ = unlock(held));
                return Err(Failure(error, mutex));
            }
        }
        Ok(())
    }
}

fn try_lock(mutex: &Mutex) -> Result {
    if glibc::steps_aside() {
        // SAFETY: a set holds the program's mutexes.
        return unsafe { mutex_calls::plain(Call::pthread_mutex_trylock, address(mutex)) };
    }
    mutex.try_lock()
}

fn lock_until(mutex: &Mutex, deadline: &Deadline) -> Result {
    if glibc::steps_aside() {
        // SAFETY: a set holds the program's mutexes.
        return unsafe { mutex_calls::lock_until(address(mutex), deadline.timeout()) };
    }
    mutex.lock_until(deadline)
}

fn unlock(mutex: &Mutex) -> Result {
    if glibc::steps_aside() {
        // SAFETY: a set holds the program's mutexes.
        return unsafe { mutex_calls::plain(Call::pthread_mutex_unlock, address(mutex)) };
    }
    mutex.unlock()
}

fn address(mutex: &Mutex) -> usize {
    ptr::from_ref(mutex).addr()
}

fn timeout(round: u32) -> Option<u64> {
    let doublings = round.checked_sub(TRY_ROUNDS)?;
    Some(LONGEST_TIMEOUT.min(FIRST_TIMEOUT.saturating_mul(2_u64.saturating_pow(doublings))))
}
