//! One call's waiting: wherever a textbook algorithm spins, it asks its `Attempt`.

use super::board::Board;
use crate::sys::futex::Wake;
use crate::sys::{Errno, Result};
use crate::wait::{Awaited, Deadline, linger};
use crate::watch::{self, Kind};
use core::cell::Cell;

pub struct Attempt<'a> {
    board: &'a Board,
    lock_address: usize,
    me: usize,
    awaited: Awaited<'a>,
    /// `None` for a try-lock.
    deadline: Option<&'a Deadline>,
    has_waited: Cell<bool>,
    record: watch::Wait,
}

impl<'a> Attempt<'a> {
    pub fn new(
        board: &'a Board,
        lock_address: usize,
        me: usize,
        awaited: Awaited<'a>,
        deadline: Option<&'a Deadline>,
    ) -> Self {
        Self {
            board,
            lock_address,
            me,
            awaited,
            deadline,
            has_waited: Cell::new(false),
            record: watch::Wait::default(),
        }
    }

    pub fn until(&self, ready: impl FnMut() -> bool) -> Result {
        self.until_noting(1, ready)
    }

    /// Waits until `ready` returns true. `note`, never 0, lets wakers tell whom a change concerns.
    #[inline]
    pub fn until_noting(&self, note: u32, mut ready: impl FnMut() -> bool) -> Result {
        if ready() {
            Ok(())
        } else {
            self.wait(note, &mut ready)
        }
    }

    #[cold]
    fn wait(&self, note: u32, ready: &mut dyn FnMut() -> bool) -> Result {
        let deadline = self.deadline.ok_or(Errno::EBUSY)?;
        if !self.has_waited.replace(true) {
            watch::begin_wait_in(
                &self.record,
                Kind::Lock,
                self.lock_address,
                0,
                deadline.is_set(),
            );
        }
        while !linger(self.lock_address, self.awaited, deadline, &mut *ready) {
            let wake = self
                .board
                .sleep(self.me, note, deadline.timeout(), &mut *ready);
            // Testing after a timeout too means that a wake is never used up in vain.
            if wake.is_none() || ready() {
                break;
            }
            if wake == Some(Wake::TimedOut) {
                return Err(Errno::ETIMEDOUT);
            }
        }
        Ok(())
    }

    pub fn finish(self) {
        if self.has_waited.get() {
            watch::end_wait();
        }
    }
}
