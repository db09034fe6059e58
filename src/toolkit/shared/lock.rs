//! The robust mutex inside an object. Unlike a table's latch, it reports its holder's death.

use super::checks::ensure;
use crate::sync::mutex::{Kind, Mutex};
use crate::sys::clock::MILLISECOND;
use crate::sys::{Errno, Result, liveness, thread};
use crate::wait::Deadline;
use core::cell::UnsafeCell;

const KIND: Kind = Kind::NORMAL.shared().robust();

/// The lock is held for moments, so a try or an expired deadline is no reason to fail on it. Only
/// after this long is its holder taken to be stopped.
const TIMEOUT: u64 = 500 * MILLISECOND;

/// After this long, it is worth asking the kernel whether the holder is real.
const CHECK_HOLDER_AFTER: u64 = 20 * MILLISECOND;

/// For calls that have no deadline and cannot fail for want of waiting.
pub const FOREVER: Option<&Deadline> = Some(&Deadline::NEVER);

#[repr(transparent)]
pub struct Lock(UnsafeCell<Mutex>);

// SAFETY: the cell is written only by `initialise`, before the lock is shared.
unsafe impl Sync for Lock {}

impl Default for Lock {
    fn default() -> Self {
        Self(UnsafeCell::new(Mutex::new(KIND)))
    }
}

impl Lock {
    /// Only while the object is being created.
    pub fn initialise(&self) {
        // SAFETY: nobody else can reach the object yet.
        unsafe { self.0.get().write(Mutex::new(KIND)) }
    }

    #[inline]
    fn mutex(&self) -> &Mutex {
        // SAFETY: see `Sync` above.
        unsafe { &*self.0.get() }
    }

    #[inline]
    pub fn is_sound(&self) -> bool {
        self.mutex().is_sound_as(KIND)
    }

    /// Says whether the last holder died. If it is stopped instead, gives `ETIMEDOUT`, or `EAGAIN`
    /// to a caller without a deadline.
    #[inline]
    pub fn acquire(&self, deadline: Option<&Deadline>) -> Result<bool> {
        ensure(self.is_sound())?;
        let mutex = self.mutex();
        let is_untimed = deadline.is_some_and(|deadline| !deadline.is_set());
        // In a model, a limit would hide lost wake-ups.
        let locked = if cfg!(loom) || (is_untimed && mutex.robust_holder() == 0) {
            mutex.lock()
        } else if is_untimed {
            self.lock_contended(deadline)
        } else {
            match mutex.try_lock() {
                Err(Errno::EBUSY) => self.lock_contended(deadline),
                result => result,
            }
        };
        match locked {
            Ok(()) => Ok(false),
            // If this thread dies during the repair, the next one is told again.
            Err(Errno::EOWNERDEAD) => mutex.make_consistent().map(|()| true),
            Err(Errno::ETIMEDOUT) => Err(deadline.map_or(Errno::EAGAIN, |_| Errno::ETIMEDOUT)),
            Err(Errno::ENOTRECOVERABLE) => Err(Errno::EBADMSG),
            Err(error) => Err(error),
        }
    }

    #[cold]
    fn lock_contended(&self, deadline: Option<&Deadline>) -> Result {
        let mutex = self.mutex();
        ensure(mutex.robust_holder() != thread::id())?;
        match mutex.lock_until(&Deadline::after(CHECK_HOLDER_AFTER)) {
            Err(Errno::ETIMEDOUT) => {}
            result => return result,
        }
        // A thread leaves the word before it loses its memory, hence the second look.
        let holder = mutex.robust_holder();
        ensure(
            holder == 0 || liveness::may_share_memory(holder) || mutex.robust_holder() != holder,
        )?;
        match (
            mutex.lock_until(&Deadline::after(TIMEOUT - CHECK_HOLDER_AFTER)),
            deadline,
        ) {
            (Err(Errno::ETIMEDOUT), Some(deadline)) => mutex.lock_until(deadline),
            (result, _) => result,
        }
    }

    #[inline]
    pub fn release(&self) {
        // This fails only if the lock was damaged while held, which the next `acquire` reports.
        let _ = self.mutex().unlock();
    }

    /// For data that a dead holder leaves in no need of repair.
    #[inline]
    pub fn guard(&self, deadline: Option<&Deadline>) -> Result<Guard<'_>> {
        self.acquire(deadline).map(|_| Guard(self))
    }
}

pub struct Guard<'a>(&'a Lock);

impl Drop for Guard<'_> {
    #[inline]
    fn drop(&mut self) {
        self.0.release();
    }
}
