//! The ring of messages. Senders share one lock and receivers another, so that the two sides meet
//! only in the slot that passes between them.
//!
//! One store to a slot's turn commits a send or a receive. Until then a killed process has done
//! nothing; if it is killed just after, the next caller moves the position on for it.

use super::request::Request;
use super::state::{Channel, End, Slot, copy_in};
use crate::sys::atomic::Ordering::{Acquire, Relaxed, Release};
use crate::sys::futex::{self, Scope, Wake};
use crate::sys::{Errno, Result};
use crate::toolkit::shared::ensure;
use crate::wait::{Awaited, Deadline, busy_wait_inline};
use crate::watch::{self, Kind};
use core::ptr::NonNull;
use rsync_posix_formats::toolkit::channel as format;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Side {
    Sending,
    Receiving,
}

/// What a visit to a slot came to.
pub enum Visit<T> {
    Used(T),
    /// The slot is passed on, and the next one visited.
    Skipped,
    /// The slot stays as it is.
    Left(T),
}

/// The slot that a side uses next, and the turn at which it may.
#[derive(Clone, Copy)]
struct Next<'a> {
    position: u64,
    index: usize,
    slot: &'a Slot,
    turn: u64,
}

impl Next<'_> {
    /// How many turns the slot is past ours: -1 means "not yet".
    fn lead(self) -> i64 {
        self.slot.turn.load(Acquire).wrapping_sub(self.turn) as i64
    }
}

impl Channel {
    pub(super) fn send_with(
        &self,
        message: &[u8],
        request: Option<Request>,
        deadline: Option<&Deadline>,
    ) -> Result {
        if message.len() > self.message_size() {
            return Err(Errno::EMSGSIZE);
        }
        self.pass(Side::Sending, deadline, |slot, room| {
            slot.describe(message.len(), request);
            copy_in(room, message);
            Ok(Visit::Used(()))
        })
    }

    fn end(&self, side: Side) -> &End {
        &self.ends[side as usize]
    }

    #[inline]
    fn next(&self, side: Side) -> Result<Next<'_>> {
        let position = self.end(side).position.load(Relaxed);
        let capacity = u64::from(self.layout.capacity);
        let index = (position % capacity) as usize;
        Ok(Next {
            position,
            index,
            slot: self.slots.get(index).ok_or(Errno::EBADMSG)?,
            turn: (position / capacity).wrapping_mul(2) | side as u64,
        })
    }

    /// Waits for the side's next slot, and passes it on once `visit` has filled or read it. If
    /// `visit` fails, leaves the slot as it is.
    #[inline]
    pub(super) fn pass<T>(
        &self,
        side: Side,
        deadline: Option<&Deadline>,
        mut visit: impl FnMut(&Slot, NonNull<[u8]>) -> Result<Visit<T>>,
    ) -> Result<T> {
        watch::using(Kind::Channel, self.address());
        watch::signalling(Kind::Channel, self.address());
        if let Some(done) = self.try_pass(side, deadline, &mut visit)? {
            return Ok(done);
        }
        let deadline = deadline.ok_or(Errno::EAGAIN)?;
        watch::begin_wait!(Kind::Channel, self.address(), deadline.is_set());
        let result = (|| loop {
            let in_time = self.await_slot(side, deadline)?;
            match self.try_pass(side, Some(deadline), &mut visit)? {
                Some(done) => return Ok(done),
                None if in_time && !deadline.has_passed() => {}
                None => return Err(Errno::ETIMEDOUT),
            }
        })();
        watch::end_wait();
        result
    }

    fn try_pass<T>(
        &self,
        side: Side,
        deadline: Option<&Deadline>,
        visit: &mut impl FnMut(&Slot, NonNull<[u8]>) -> Result<Visit<T>>,
    ) -> Result<Option<T>> {
        let end = self.end(side);
        let _guard = end.lock.guard(deadline)?;
        self.check_state()?;
        // Read before the slot, so that a receiver gets every message sent before the shutdown.
        let is_shut_down = self.is_shut_down();
        if is_shut_down && side == Side::Sending {
            return Err(Errno::EPIPE);
        }
        let mut is_first = true;
        loop {
            let next = self.next(side)?;
            let done = match next.lead() {
                -1 if is_shut_down => return Err(Errno::EPIPE),
                -1 => return Ok(None),
                0 => {
                    let done = match visit(next.slot, self.slots.tail(next.index))? {
                        Visit::Used(done) => Some(done),
                        Visit::Skipped => None,
                        Visit::Left(done) => return Ok(Some(done)),
                    };
                    end.wake_other_side();
                    next.slot.turn.store(next.turn.wrapping_add(1), Release);
                    done
                }
                // Committed by a process that was killed before it could move the position.
                1 | 2 if is_first => None,
                _ => return Err(Errno::EBADMSG),
            };
            // Release: only so that a kill cannot find this done and the commit not.
            end.position.store(next.position.wrapping_add(1), Release);
            if done.is_some() {
                return Ok(done);
            }
            is_first = false;
        }
    }

    /// Whether the other end, which the caller has locked, has yet to pass the slot `next`. A kill
    /// can leave a position one short.
    fn is_awaiting_other_end(&self, side: Side, next: Next) -> bool {
        let other = self.ends[1 - side as usize].position.load(Relaxed);
        let lap = match side {
            Side::Sending => self.layout.capacity.into(),
            Side::Receiving => 0,
        };
        next.position.wrapping_sub(other.wrapping_add(lap)) <= 1
    }

    /// Returns when another try is worth making. False means that the deadline came.
    pub(super) fn await_slot(&self, side: Side, deadline: &Deadline) -> Result<bool> {
        let next = self.next(side)?;
        let is_ready = || next.lead() != -1 || self.is_shut_down();
        let spin_key = self.address() + side as usize * format::ENDS.stride;
        if busy_wait_inline(spin_key, Awaited::Event, deadline, is_ready) {
            return Ok(true);
        }
        let other = &self.ends[1 - side as usize];
        loop {
            // A waker holds this lock from before its wake until it has committed or died.
            let guard = other.lock.guard(Some(deadline))?;
            if is_ready() {
                return Ok(true);
            }
            ensure(self.is_awaiting_other_end(side, next))?;
            let (key, word) = (other.events.key(), other.events.announce_sleep());
            drop(guard);
            match futex::wait(word, key, Scope::Shared, deadline.timeout()) {
                Wake::TimedOut => return Ok(false),
                Wake::Failed(error) => return Err(error),
                _ => {}
            }
            if is_ready() {
                return Ok(true);
            }
        }
    }
}
