//! Sleeping until something that a run read has changed.
//!
//! A sleeper publishes a filter of its locks, and then marks each `WATCHED` if it is still within
//! the snapshot. A commit learns of the mark from the exchange that takes the lock, so it pays
//! nothing for unwatched words. It then wakes the threads whose filters match, and they look again.

use super::Transaction;
use super::domain::{Lock, WATCHED, lock_number};
use super::waiting::Event;
use crate::sys::atomic::Ordering::{Relaxed, Release};
use crate::sys::futex::{self, Scope, Word};
use crate::sys::{Errno, Result};
use crate::wait::{Deadline, note_partner};
use crate::watch::{self, Kind};

/// In every sleeper's filter, so that clearing it changes the half that the kernel watches.
const ASLEEP: u64 = 1;

fn filter(lock: &Lock) -> u64 {
    (ASLEEP << 1) << (lock_number(lock) % 63)
}

impl Transaction {
    /// A nested transaction has retried. Fails if it may not wait, and otherwise sees to it that the
    /// outermost runs again by its deadline.
    pub fn pass_retry_on(&self, deadline: Option<&Deadline>) -> Result {
        let deadline = deadline.ok_or(Errno::EAGAIN)?;
        if deadline.has_passed() {
            return Err(Errno::ETIMEDOUT);
        }
        if deadline.is_before(&self.alarm.get()) {
            self.alarm.set(*deadline);
        }
        Ok(())
    }

    /// After a run that retried. It touches none of the words, which may have been freed.
    pub(super) fn await_change(&self) -> Result {
        let (deadline, alarm) = (self.deadline.get().ok_or(Errno::EAGAIN)?, self.alarm.get());
        if self.reads.len() == 0 {
            if !alarm.is_set() {
                return Err(Errno::EDEADLK);
            }
            self.last_read.set(self.domain.address());
        }
        // The enclosing function gets to hear of a nested deadline that is also the outermost's.
        let has_alarm = alarm.is_set() && (alarm == deadline || alarm.is_before(&deadline));
        // Words that keep changing would keep the thread from ever sleeping.
        if !has_alarm && deadline.has_passed() {
            return Err(Errno::ETIMEDOUT);
        }
        let awaited = self.last_read.get();
        self.entry.awaited.store(awaited, Relaxed);
        watch::using(Kind::Transaction, awaited);
        let limit = if has_alarm { alarm } else { deadline };
        match self.wait_for(Event::Change, Some(&limit)) {
            Err(Errno::ETIMEDOUT) if has_alarm => Ok(()),
            result => result,
        }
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
        // Release pairs with the exchange in `take`, and carries the filter. So it writes even if
        // the mark is there.
        lock.fetch_update(Release, Relaxed, mark).is_ok()
    }

    /// After a commit has unlocked. Relaxed: a woken thread learns what changed from the locks.
    #[cold]
    #[inline(never)]
    pub(super) fn wake_watchers(&self) {
        let changed = (self.writes.iter())
            .filter(|write| write.took_its_lock() && write.displaced & WATCHED != 0)
            .fold(0, |bits, write| bits | filter(write.lock));
        for entry in self.threads.iter().map(|thread| &thread.entry) {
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
