//! Sleeping until something that a run read has changed.
//!
//! A sleeper publishes a filter of its locks, and then marks each `WATCHED` if it is still within
//! the snapshot. A commit learns of the mark from the exchange that takes the lock, so it pays
//! nothing for unwatched words. It then wakes the threads whose filters match, and they look again.

use super::Transaction;
use super::domain::{Lock, WATCHED, lock_number};
use super::state::Threads;
use super::waiting::Event;
use crate::sys::atomic::Ordering::{Relaxed, Release};
use crate::sys::futex::{self, Scope, Word};
use crate::sys::{Errno, Result};
use crate::wait::{Deadline, note_partner};
use crate::watch::{self, Kind};

/// In every sleeper's filter, so that clearing it changes the half that the kernel watches.
const ASLEEP: u64 = 1;

pub fn filter(lock: &Lock) -> u64 {
    (ASLEEP << 1) << (lock_number(lock) % 63)
}

impl Transaction {
    /// After a run that retried. It touches none of the words, which may have been freed.
    pub(super) fn await_change(&self) -> Result {
        let deadline = self.deadline.get().ok_or(Errno::EAGAIN)?;
        if self.reads.len() == 0 {
            return Err(Errno::EDEADLK);
        }
        // Words that keep changing would keep the thread from ever sleeping.
        if deadline.has_passed() {
            return Err(Errno::ETIMEDOUT);
        }
        let awaited = self.last_read.get();
        self.entry.awaited.store(awaited, Relaxed);
        watch::using(Kind::Transaction, awaited);
        self.wait_for(Event::Change, Some(&deadline))
    }

    pub(super) fn sleep_until_change(&self, deadline: &Deadline) -> Result {
        let interest = &self.entry.interest;
        let bits = (self.reads.iter()).fold(ASLEEP, |bits, lock| bits | filter(lock));
        let result = loop {
            interest.store(bits, Relaxed);
            if !self.reads.iter().all(|lock| self.watch(lock)) {
                break Ok(());
            }
            let wake = futex::wait(interest, bits as u32, Scope::Private, deadline.timeout());
            if let Some(error) = wake.ending() {
                break Err(error);
            }
        };
        interest.store(0, Relaxed);
        result
    }

    /// False if the lock is newer than the snapshot, or is held: the next run then waits for it.
    fn watch(&self, lock: &Lock) -> bool {
        let mark = |word| (word <= self.snapshot.get()).then_some(word | WATCHED);
        // Release pairs with the exchange in `lock`, and carries the filter. So it writes even if
        // the mark is there.
        lock.fetch_update(Release, Relaxed, mark).is_ok()
    }
}

impl Threads {
    /// Relaxed: a woken thread learns what changed from the locks.
    #[cold]
    #[inline(never)]
    pub(super) fn wake_watchers(&self, changed: u64) {
        for entry in self.iter().map(|thread| &thread.entry) {
            if entry.interest.load(Relaxed) & changed == 0 {
                continue;
            }
            watch::signalling(Kind::Transaction, entry.awaited.load(Relaxed));
            if entry.interest.swap(0, Relaxed) != 0 {
                futex::wake(entry.interest.address(), 1, Scope::Private);
                note_partner();
            }
        }
    }
}
