//! Making a run's writes take effect.

use super::domain::{LOCKED, WATCHED, keep_order_in_models};
use super::write_set::Write;
use super::{Exit, Step, Transaction, Word};
use crate::sys::atomic::Ordering::{Relaxed, Release, SeqCst};
use crate::sys::hint::likely;
use core::cell::Cell;
use core::mem::replace;
use core::sync::atomic::compiler_fence;

/// How far a commit has come. Only the child of a `fork` asks, which sees its parent's threads as a
/// signal handler would.
#[derive(Clone, Copy)]
pub enum Phase {
    Outside = 0,
    Locking,
    /// The commit is certain.
    Writing,
}

/// Why a commit cannot go on.
enum Obstacle {
    Held { address: usize, stamp: u64 },
    Conflict,
}

impl Transaction {
    /// Ends the run, unless it fails.
    #[inline(always)]
    pub(super) fn commit(&self) -> Step {
        if self.writes.len() != 0 {
            self.commit_writes()?;
        }
        self.leave_run();
        self.undo.clear();
        self.retired.commit(self.domain);
        Ok(())
    }

    #[inline(always)]
    fn commit_writes(&self) -> Step {
        if self.has_priority.get() {
            self.reserve_writes();
        }
        // SAFETY: the function has returned.
        let writes = unsafe { self.writes.entries() };
        let (stamp, snapshot) = (self.begin_locking(), self.snapshot.get());
        if let Some(first) = (writes.iter()).find(|write| !lock_at_once(write, snapshot, stamp)) {
            self.lock_in_full(writes, first)?;
        }
        keep_order_in_models();
        // Before the check, so that whoever overwrites what this run read has no older version.
        let version = self.domain.next_version();
        if self.must_defer() || self.validate().is_err() {
            self.back_out();
            return Err(Exit::Conflict);
        }
        self.enter(Phase::Writing);
        writes.iter().map(Cell::get).for_each(write_back);
        let mut marks = 0;
        for write in writes.iter().map(Cell::get).filter(Write::took_its_lock) {
            // Release pairs with the first load in `load_within_snapshot`, and with `take`.
            write.lock.store(version, Release);
            marks |= write.displaced;
        }
        self.enter(Phase::Outside);
        if marks & WATCHED != 0 {
            self.wake_watchers();
        }
        self.writes.clear();
        Ok(())
    }

    /// Gives the stamp. Its count tells this commit from the thread's next, which a waiter might
    /// otherwise wait out.
    #[inline(always)]
    fn begin_locking(&self) -> u64 {
        let count = (self.stamp.get() as u32).wrapping_add(1);
        let stamp = LOCKED | u64::from(self.entry.number) << 32 | u64::from(count);
        self.stamp.set(stamp);
        self.enter(Phase::Locking);
        stamp
    }

    /// Takes the locks from that of `first` on. A failure leaves none taken.
    #[cold]
    #[inline(never)]
    fn lock_in_full(&self, writes: &[Cell<Write>], first: &Cell<Write>) -> Step {
        let taken = writes.iter().take_while(|it| !core::ptr::eq(*it, first));
        let mut taken = taken.count();
        while let Err(obstacle) = writes.iter().skip(taken).try_for_each(|it| self.lock(it)) {
            self.back_out();
            match obstacle {
                Obstacle::Held { address, stamp } => self.await_unlock(address, stamp)?,
                Obstacle::Conflict => return Err(Exit::Conflict),
            }
            self.begin_locking();
            taken = 0;
        }
        Ok(())
    }

    fn lock(&self, write: &Cell<Write>) -> Result<(), Obstacle> {
        let Write { address, lock, .. } = write.get();
        let (own, mut has_extended) = (self.stamp.get(), false);
        loop {
            let word = lock.load(Relaxed);
            match word {
                // An earlier word shares the lock.
                _ if word == own => {
                    write.update(|write| Write {
                        displaced: own,
                        ..write
                    });
                    return Ok(());
                }
                stamp @ LOCKED.. => return Err(Obstacle::Held { address, stamp }),
                // The run need not have read the word.
                _ if word > self.snapshot.get() => {
                    (self.extend_snapshot(word, replace(&mut has_extended, true)))
                        .or(Err(Obstacle::Conflict))?;
                }
                _ => {}
            }
            if take(write, word, own) {
                return Ok(());
            }
        }
    }

    /// Puts the locks back as they were.
    #[cold]
    #[inline(never)]
    fn back_out(&self) {
        // The first entry under each lock is the one that took it.
        for write in self.writes.iter().filter(|&write| self.has_locked(write)) {
            // Release hands on what `take` acquired.
            write.lock.store(write.displaced, Release);
        }
        self.enter(Phase::Outside);
    }

    /// Relaxed: nobody else stores this stamp.
    pub(super) fn has_locked(&self, write: Write) -> bool {
        write.lock.load(Relaxed) == self.stamp.get()
    }

    #[inline(always)]
    pub(super) fn enter(&self, phase: Phase) {
        compiler_fence(SeqCst);
        self.phase.store(phase as u8, Relaxed);
        compiler_fence(SeqCst);
    }
}

#[inline(always)]
fn lock_at_once(write: &Cell<Write>, snapshot: u64, stamp: u64) -> bool {
    let word = write.get().lock.load(Relaxed);
    likely(word <= snapshot && take(write, word, stamp))
}

/// Takes the lock if it still holds `displaced`.
#[inline(always)]
fn take(write: &Cell<Write>, displaced: u64, stamp: u64) -> bool {
    write.update(|write| Write { displaced, ..write });
    // Pairs with the last unlocking, and with the mark of a thread that is going to sleep.
    (write
        .get()
        .lock
        .compare_exchange(displaced, stamp, SeqCst, Relaxed))
    .is_ok()
}

#[inline(always)]
pub fn write_back(write: Write) {
    // SAFETY: the program keeps a word alive until the runs that use it have ended.
    let word = unsafe { &*core::ptr::with_exposed_provenance::<Word>(write.address) };
    // Release pairs with the load in `load_within_snapshot`, which then sees the lock taken.
    word.store(write.value, Release);
}
