//! The robust mutex inside an object.

use crate::sync::mutex::{Kind, Mutex};
use crate::sys::{Errno, Result};
use core::cell::UnsafeCell;

const KIND: Kind = Kind::NORMAL.shared().robust();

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
        self.mutex().kind() == KIND
    }

    /// Says whether the last holder died.
    #[inline]
    pub fn acquire(&self) -> Result<bool> {
        if !self.is_sound() {
            return Err(Errno::EBADMSG);
        }
        match self.mutex().lock() {
            Ok(()) => Ok(false),
            // If this thread dies during the repair, the next one is told again.
            Err(Errno::EOWNERDEAD) => self.mutex().make_consistent().map(|()| true),
            Err(_) => Err(Errno::EBADMSG),
        }
    }

    #[inline]
    pub fn release(&self) {
        // This fails only if the lock was damaged while held, which the next `acquire` reports.
        let _ = self.mutex().unlock();
    }

    /// For data that a dead holder leaves in no need of repair.
    #[inline]
    pub fn guard(&self) -> Result<Guard<'_>> {
        self.acquire().map(|_| Guard(self))
    }
}

pub struct Guard<'a>(&'a Lock);

impl Drop for Guard<'_> {
    #[inline]
    fn drop(&mut self) {
        self.0.release();
    }
}
