//! Bounded channels of messages, with request and reply.

mod calls;
#[cfg(all(test, loom))]
mod models;
mod ring;

pub use calls::Request;

use super::shared::{FOREVER, Object, Region, Shared, Table, assert_layout, ensure};
use crate::sys::atomic::AtomicU32;
use crate::sys::atomic::Ordering::{Acquire, Relaxed, Release};
use crate::sys::{Errno, Result};
use crate::wait::Deadline;
use crate::watch;
use calls::Call;
use core::ffi::CStr;
use core::ptr::NonNull;
use ring::{End, Side, Slot};
use rsync_posix_formats::toolkit::channel::{self as format, Layout};
use rsync_posix_formats::toolkit::{Family, Shape, Span};

#[derive(Default)]
#[repr(C)]
struct State {
    /// Set once, under the locks of both ends.
    shut_down: AtomicU32,
    /// How many calls have had their memory reserved.
    calls_used: AtomicU32,
}
assert_layout!(State, format::STATE.stride, shut_down at format::SHUT_DOWN,
    calls_used at format::CALLS_USED);

pub struct Channel {
    layout: Layout,
    state: Shared<State>,
    ends: [Shared<End>; 2],
    slots: Table<Slot>,
    calls: Table<Call>,
    replies: Table<()>,
    region: Region,
}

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

    pub fn capacity(&self) -> usize {
        self.layout.capacity as usize
    }

    pub fn message_size(&self) -> usize {
        self.layout.message_size as usize
    }

    pub fn address(&self) -> usize {
        self.region.address()
    }

    /// Without a deadline, gives `EAGAIN` rather than wait.
    pub fn send(&self, message: &[u8], deadline: Option<&Deadline>) -> Result {
        self.send_with(message, None, deadline)
    }

    fn send_with(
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
            Ok(Some(()))
        })
    }

    /// A message that is longer than `buffer` stays queued: only its length comes back.
    pub fn receive(&self, buffer: Buffer, deadline: Option<&Deadline>) -> Result<Received> {
        let mut too_long = None;
        let received = self.pass(Side::Receiving, deadline, |slot, contents| {
            let (length, request) = slot.description();
            ensure(length <= self.message_size())?;
            ensure(request.is_none_or(|request| self.has_issued(request)))?;
            if request.is_some_and(|request| !self.is_awaited(request)) {
                return Ok(None);
            }
            if length > buffer.len() {
                let request = None;
                too_long = Some(Received { length, request });
                return Err(Errno::EMSGSIZE);
            }
            if let Some(request) = request
                && !self.accept(request)?
            {
                return Ok(None);
            }
            copy_out(buffer, contents, length);
            Ok(Some(Received { length, request }))
        });
        too_long.map_or(received, Ok)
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

    #[inline]
    fn check_state(&self) -> Result {
        let is_sound = || {
            self.state.shut_down.load(Relaxed) <= 1
                && self.state.calls_used.load(Relaxed) as usize <= self.calls.len()
        };
        ensure(cfg!(loom) || is_sound())
    }

    fn is_shut_down(&self) -> bool {
        self.state.shut_down.load(Acquire) != 0
    }
}

/// Writable memory, which may be uninitialised.
#[derive(Clone, Copy)]
pub struct Buffer(NonNull<[u8]>);

impl Buffer {
    /// # Safety
    /// The memory stays writable while the value is in use.
    pub unsafe fn new(memory: NonNull<[u8]>) -> Self {
        Self(memory)
    }

    pub fn len(self) -> usize {
        self.0.len()
    }
}

fn copy_in(room: NonNull<[u8]>, message: &[u8]) {
    let length = message.len().min(room.len());
    // SAFETY: both ranges are that long, and the protocol gives the room to one thread at a time.
    unsafe {
        room.cast()
            .copy_from(NonNull::from(message).cast::<u8>(), length)
    };
}

fn copy_out(buffer: Buffer, contents: NonNull<[u8]>, length: usize) {
    let length = length.min(buffer.len()).min(contents.len());
    // SAFETY: as in `copy_in`.
    unsafe { buffer.0.cast().copy_from(contents.cast::<u8>(), length) };
}
