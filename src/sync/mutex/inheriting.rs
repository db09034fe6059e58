//! The word of a priority-inheriting mutex. The kernel queues the waiters and hands the mutex over,
//! so they neither busy-wait nor claim.
//!
//! The kernel looks the owner's id up in the waiter's PID namespace. An owner in another one looks
//! like nobody (`ESRCH`), like the waiter itself (`EDEADLK`) or like a stranger, and none of these
//! may leave the waiter asleep beside a free mutex.
//!
//! So the waiter for a shared mutex looks again now and then, which costs it its place in the queue.
//! To make that rare, the holder leaves its [`namespace_tag`] in `turns`, and a waiter with the same tag
//! trusts the kernel.

use super::owned::OWNER_DIED;
use super::{Kind, LockMode, Mutex};
use crate::sync::identity;
use crate::sys::atomic::Ordering::{Acquire, Relaxed, Release};
use crate::sys::clock::{Clock, MILLISECOND};
use crate::sys::futex::{self, Scope, Timeout, Wake};
use crate::sys::{Errno, Result, fork};
use crate::wait::Deadline;
use crate::watch;
use core::time::Duration;

/// Between tries, while the kernel will not queue the waiter, or may have queued it wrongly.
const SHORTEST_NAP: u64 = 10 * MILLISECOND;
const LONGEST_NAP: u64 = 2000 * MILLISECOND;
/// Between looks behind a trusted holder, since a tag can be stale.
const TRUSTING_SLEEP: u64 = 60_000 * MILLISECOND;

/// Alike in related processes of one PID namespace. Even, since taking the mutex counts one turn.
#[inline(never)]
fn namespace_tag() -> u16 {
    ((fork::family() >> 16) as u16 & !1).max(2)
}

impl Mutex {
    /// `ENOTSUP` if the kernel could not queue its waiters.
    pub fn inheriting(kind: Kind) -> Result<Self> {
        // Settled now, for the children to come.
        fork::family();
        let mutex = futex::can_inherit().then(|| Self::new(kind.inheriting()));
        mutex.ok_or(Errno::ENOTSUP)
    }

    /// Takes the word, and says whether its last owner died holding it.
    #[cold]
    pub(super) fn take_inheriting(&self, kind: Kind, id: u32, mode: LockMode) -> Result<bool> {
        let owner_died = self.take_inheriting_word(kind, id, mode)?;
        self.leave_tag(kind);
        Ok(owner_died)
    }

    #[inline]
    pub(super) fn leave_tag(&self, kind: Kind) {
        if kind.scope() == Scope::Shared {
            self.turns.restart_at(namespace_tag());
        }
    }

    fn take_inheriting_word(&self, kind: Kind, id: u32, mode: LockMode) -> Result<bool> {
        match mode {
            // Acquire pairs with the release in `free_inheriting`. The kernel orders its own changes.
            _ if self.word.compare_exchange(0, id, Acquire, Relaxed).is_ok() => return Ok(false),
            LockMode::Try if self.id_in_word() != 0 => return Err(Errno::EBUSY),
            LockMode::Try => {
                futex::try_lock_inheriting(&self.word, kind.scope()).or(Err(Errno::EBUSY))?;
            }
            LockMode::Wait(deadline) => {
                watch::begin_wait!(watch::Kind::Mutex, identity(self), deadline.is_set());
                let result = self.wait_inheriting(kind, deadline);
                watch::end_wait();
                result?;
            }
        }
        Ok(self.clear_owner_died())
    }

    /// For a thread to which the kernel has given the word.
    pub(super) fn clear_owner_died(&self) -> bool {
        let owner_died = self.word.load(Acquire) & OWNER_DIED != 0;
        if owner_died {
            self.word.fetch_and(!OWNER_DIED, Relaxed);
        }
        owner_died
    }

    fn wait_inheriting(&self, kind: Kind, deadline: &Deadline) -> Result {
        let scope = kind.scope();
        let mut nap = SHORTEST_NAP;
        let mut back_off = || pause(deadline, nap).map(|()| nap = LONGEST_NAP.min(2 * nap));
        loop {
            // A stranger never hands the mutex over.
            let is_trusted = self.turns.so_far() & !1 == namespace_tag();
            let longest = if is_trusted {
                TRUSTING_SLEEP
            } else {
                LONGEST_NAP
            };
            let next_look = (scope == Scope::Shared)
                .then(|| next_look(deadline, longest))
                .flatten();
            match futex::lock_inheriting(&self.word, scope, next_look.or(deadline.timeout())) {
                Wake::Woken => return Ok(()),
                Wake::TimedOut if next_look.is_none() => return Err(Errno::ETIMEDOUT),
                Wake::TimedOut | Wake::Changed | Wake::Interrupted | Wake::NapOver => {}
                // POSIX says that the caller blocks. A cycle can end, when another member times out.
                Wake::Failed(Errno::EDEADLK) if !kind.is_error_checking() => {
                    back_off()?;
                }
                // The owner has ended, and the mutex stays locked for good.
                Wake::Failed(Errno::ESRCH) if scope == Scope::Private => loop {
                    back_off()?;
                },
                // The same, or else the owner is out of sight: a timed call can wait to find out.
                Wake::Failed(Errno::ESRCH) if !kind.is_robust() && deadline.is_set() => {
                    back_off()?;
                }
                Wake::Failed(error) => return Err(error),
            }
        }
    }

    #[inline(always)]
    pub(super) fn free_inheriting(&self, scope: Scope, id: u32) -> Result {
        // The next holder may leave no tag. One that is queued already shares this namespace.
        if scope == Scope::Shared && self.word.load(Relaxed) == id {
            self.turns.restart_at(0);
        }
        match self.word.compare_exchange(id, 0, Release, Relaxed) {
            Ok(_) => Ok(()),
            Err(_) => self.hand_over(scope),
        }
    }

    #[cold]
    fn hand_over(&self, scope: Scope) -> Result {
        match futex::unlock_inheriting(&self.word, scope) {
            // The waiters are queued behind a stranger. They find the word free when they look again.
            Err(Errno::EINVAL) if scope == Scope::Shared => {
                self.turns.restart_at(0);
                self.word.store(0, Release);
                Ok(())
            }
            result => result,
        }
    }
}

/// None if `deadline` comes first. Real time is the default because the monotonic clock takes another
/// futex operation, which a filter written for glibc need not allow.
fn next_look(deadline: &Deadline, nanoseconds: u64) -> Timeout {
    let clock = deadline
        .timeout()
        .map_or(Clock::Realtime, |(clock, _)| clock);
    let time = || clock.now_or_later() + Duration::from_nanos(nanoseconds);
    deadline.outlasts(nanoseconds).then(|| (clock, time()))
}

/// Fails once `deadline` has come.
fn pause(deadline: &Deadline, nanoseconds: u64) -> Result {
    deadline.nap(nanoseconds).ending().map_or(Ok(()), Err)
}
