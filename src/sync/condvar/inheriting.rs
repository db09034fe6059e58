//! Waits on a private condition variable with a priority-inheriting mutex.
//!
//! A real-time waiter is moved to the kernel's queue for that mutex, where no wake reaches it. So it
//! cannot have a pin, for which `destroy` would wait. It stays in the list instead until it has the
//! mutex, and `destroy` takes it out.

use super::Condvar;
use super::waiter::{Deferral, Manner, Status, Waiter};
use super::wake_list::WakeList;
use crate::sync::mutex::{Mutex, Requeue};
use crate::sys::futex::Wake;
use crate::sys::{Errno, Result};
use crate::wait::{Deadline, cancel};
use crate::watch;

/// Sleeps until a signaller has chosen `waiter`, and may return with the mutex's word. None if the
/// waiter must sleep in the ordinary way after all.
#[cold]
pub(super) fn sleep_until_moved(
    waiter: &Waiter,
    mutex: &Mutex,
    deadline: &Deadline,
) -> Option<Result> {
    while let Status::Listed(state) = waiter.prepare_to_sleep() {
        mutex.expect_hand_over();
        // A cancellation loses the kernel's answer.
        waiter.may_have_mutex.set(true);
        let queue = mutex.inheriting_queue();
        let wake = cancel::sleep_until_moved(deadline, waiter.word(), state, queue);
        waiter.may_have_mutex.set(wake == Some(Wake::Woken));
        if wake? == Wake::TimedOut {
            return Some(Err(Errno::ETIMEDOUT));
        }
    }
    Some(Ok(()))
}

impl Condvar {
    /// Takes the mutex first, since a wait for the list or for a signaller lends no priority. Says
    /// whether the waiter was signalled; None if it may have a pin, which it must give up first.
    #[cold]
    pub(super) fn leave_with_mutex(
        &self,
        waiter: &Waiter,
        mutex: &Mutex,
        was_cancelled: bool,
    ) -> Option<Result<bool>> {
        let is_signalled = match waiter.defer_leaving() {
            Deferral::TooLate if !waiter.inherits => return None,
            deferral => deferral != Deferral::Unsignalled,
        };
        watch::end_wait();
        // The word alone could mislead: a holder in another PID namespace may have this thread's id.
        let requeue = match is_signalled && waiter.may_have_mutex.get() {
            true => Requeue::Inheriting,
            false => Requeue::None,
        };
        let leave_list = |was_cancelled| {
            self.withdraw(waiter, (is_signalled && was_cancelled).into());
            waiter.finish();
        };
        // A signal handler may jump out of this wait too.
        let result = cancel::with_cleanup(|| leave_list(true), || mutex.relock_after_wait(requeue));
        leave_list(was_cancelled);
        waiter.help_successor(mutex);
        Some(result.map(|()| is_signalled))
    }

    /// They cannot leave before they have the mutex, which the caller may hold.
    pub(super) fn evict_deferred_waiters(&self) {
        self.lock_list();
        let (mut evicted, mut next) = (WakeList::default(), self.list.first());
        while let Some(waiter) = next {
            next = waiter.links.next();
            evicted.take(&self.list, waiter, Manner::Eviction);
        }
        self.unlock_list(0);
        evicted.release(None);
    }
}
