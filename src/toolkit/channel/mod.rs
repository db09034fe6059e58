//! Bounded channels of messages, with request and reply.

mod calls;
#[cfg(all(test, loom))]
mod models;
mod request;
mod ring;
mod state;

pub use request::Request;
pub use state::{Buffer, Channel};

use super::shared::{FOREVER, Object, Region, Shared, ensure};
use crate::sys::atomic::Ordering::Release;
use crate::sys::{Errno, Result};
use crate::wait::Deadline;
use crate::watch;

use core::ffi::CStr;
use ring::{Side, Visit};
use rsync_posix_formats::toolkit::channel::{self as format, Layout};
use rsync_posix_formats::toolkit::{Family, Shape, Span};
use state::{End, copy_out};

impl Object for Channel {
    const FAMILY: Family = Family::Channel;

    fn watched_as(&self) -> (watch::Kind, usize) {
        (watch::Kind::Channel, self.address())
    }

    fn attach(region: Region) -> Result<Self> {
        let Shape::Channel(layout) = region.shape() else {
            return Err(Errno::EBADMSG);
        };
        let end = |index| Span::single(format::ENDS.at(index), format::ENDS.stride);
        // SAFETY: the types are made of atomics, the spans are this shape's, and the channel owns
        // the region.
        unsafe {
            Ok(Self {
                layout,
                state: region.single(format::STATE),
                ends: [region.single(end(0)), region.single(end(1))],
                slots: region.table(layout.ring()),
                calls: region.table(format::CALLS),
                replies: region.table(layout.replies()),
                region,
            })
        }
    }

    fn is_sound(&self) -> bool {
        self.ends.iter().all(|end| end.lock.is_sound()) && self.check_state().is_ok()
    }

    fn let_go(&self) -> bool {
        // A call that has taken effect still holds its end's lock for a moment.
        let is_quiet =
            |end: &Shared<End>| matches!(end.lock.guard(None), Ok(_) | Err(Errno::EBADMSG));
        let is_quiet = self.ends.iter().all(is_quiet);
        self.abandon_requests() && is_quiet
    }
}

/// A message that has been copied to the receiver.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Received {
    pub length: usize,
    pub request: Option<Request>,
}

impl Channel {
    pub fn create(
        name: Option<&CStr>,
        mode: u32,
        capacity: usize,
        message_size: usize,
    ) -> Result<Self> {
        let layout = Layout::new(capacity, message_size).ok_or(Errno::EINVAL)?;
        Region::create(name, mode, Shape::Channel(layout), |channel: &Self| {
            channel.ends.iter().for_each(|end| end.lock.initialise());
            channel.slots.reserve_all()
        })
    }

    /// Without a deadline, gives `EAGAIN` rather than wait.
    pub fn send(&self, message: &[u8], deadline: Option<&Deadline>) -> Result {
        self.send_with(message, None, deadline)
    }

    /// A message that is longer than `buffer` stays queued: only its length comes back.
    pub fn receive(&self, buffer: Buffer, deadline: Option<&Deadline>) -> Result<Received> {
        self.pass(Side::Receiving, deadline, |slot, contents| {
            let (length, request) = slot.description();
            ensure(length <= self.message_size())?;
            ensure(request.is_none_or(|request| self.has_issued(request)))?;
            if request.is_some_and(|request| !self.is_awaited(request)) {
                return Ok(Visit::Skipped);
            }
            if length > buffer.len() {
                let request = None;
                return Ok(Visit::Left(Received { length, request }));
            }
            if let Some(request) = request
                && !self.accept(request)?
            {
                return Ok(Visit::Skipped);
            }
            copy_out(buffer, contents, length);
            Ok(Visit::Used(Received { length, request }))
        })
    }

    /// Refuses further messages. Those already sent can still be received.
    pub fn shut_down(&self) -> Result {
        let _guards = (
            self.ends[0].lock.guard(FOREVER)?,
            self.ends[1].lock.guard(FOREVER)?,
        );
        self.check_state()?;
        self.ends.iter().for_each(|end| end.wake_other_side());
        self.alert_callers();
        // Release: with the acquire in `is_shut_down`, a receiver that sees this sees every send.
        self.state.shut_down.store(1, Release);
        Ok(())
    }
}
