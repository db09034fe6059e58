//! Channels.

use super::fields::{Fields, Span, Thread};

pub const MAX_MESSAGE_SIZE: usize = 1 << 20;
pub const MAX_RING_SIZE: usize = 1 << 30;

pub const STATE: Span = Span::single(64, 64);
/// The sending end, then the receiving end.
pub const ENDS: Span = STATE.followed_by(128, 2);
/// Requests under way.
pub const CALLS: Span = ENDS.followed_by(128, 1024);

/// Offsets in [`STATE`].
pub const SHUT_DOWN: usize = 0;
pub const CALLS_USED: usize = 4;

/// The offset in an end of the number of messages that have passed it.
pub const END_POSITION: usize = 40;
/// The offset in a call, which starts with its caller's liveness lock, of its server's.
pub const CALL_SERVER: usize = 64;
/// The bytes in a slot of the ring that precede the message.
pub const SLOT_HEADER: usize = 24;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Layout {
    pub capacity: u32,
    pub message_size: u32,
}

impl Layout {
    pub fn new(capacity: usize, message_size: usize) -> Option<Self> {
        let layout = Self {
            capacity: capacity.try_into().ok()?,
            message_size: message_size.try_into().ok()?,
        };
        let fits = message_size <= MAX_MESSAGE_SIZE
            && (1..=MAX_RING_SIZE / layout.ring().stride).contains(&capacity);
        fits.then_some(layout)
    }

    pub fn ring(self) -> Span {
        let stride = (SLOT_HEADER + self.message_size as usize).next_multiple_of(64);
        CALLS.followed_by(stride, self.capacity as usize)
    }

    /// Each call's room for its reply.
    pub fn replies(self) -> Span {
        let ring = self.ring();
        ring.followed_by(ring.stride, CALLS.count)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Call {
    pub caller: Thread,
    /// The thread that owes the reply, once one has received the request.
    pub server: Option<Thread>,
}

#[derive(Clone, Copy)]
pub struct View<'a> {
    pub(super) file: Fields<'a>,
    pub layout: Layout,
}

impl View<'_> {
    pub(super) fn is_sound(self) -> bool {
        let is_possible =
            |call: Call| call.caller.is_possible() && call.server.is_none_or(Thread::is_possible);
        self.file.u32(STATE.offset + SHUT_DOWN) <= 1
            && self.file.u32(STATE.offset + CALLS_USED) as usize <= CALLS.count
            && self.calls().all(is_possible)
    }

    pub fn is_shut_down(self) -> bool {
        self.file.u32(STATE.offset + SHUT_DOWN) != 0
    }

    /// Messages sent and not yet received.
    pub fn queued(self) -> u64 {
        let position = |end| self.file.u64(ENDS.at(end) + END_POSITION);
        let queued = position(0).saturating_sub(position(1));
        queued.min(self.layout.capacity.into())
    }

    pub fn calls(self) -> impl Iterator<Item = Call> {
        let used = self.file.u32(STATE.offset + CALLS_USED);
        CALLS.first(used).filter_map(move |call| {
            Some(Call {
                caller: self.file.holder(call)?,
                server: self.file.holder(call + CALL_SERVER),
            })
        })
    }
}
