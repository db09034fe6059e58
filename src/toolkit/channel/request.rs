//! A request's number, and the record in which its caller and server meet.

use crate::sys::atomic::Ordering::{AcqRel, Acquire};
use crate::sys::atomic::{AtomicU32, AtomicU64};
use crate::toolkit::shared::{LivenessLock, assert_layout};
use core::num::NonZeroU64;
use rsync_posix_formats::toolkit::channel as format;

/// From the top: how many times the call has been used, its index, and room for a `Phase`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Request(pub(super) NonZeroU64);

pub const PHASE_BITS: u32 = 2;

pub const ONE_USE: u64 = (format::CALLS.count as u64) << PHASE_BITS;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Phase {
    /// Set by the caller, from either of the next two, when it gives up.
    Withdrawn,
    /// Set by the caller.
    Queued,
    /// Set by a receiver, which holds `server` from before this until after the next.
    Serving,
    Replied,
}

impl Request {
    pub fn from_bits(bits: u64) -> Option<Self> {
        NonZeroU64::new(bits).map(Self)
    }

    pub fn to_bits(request: Option<Self>) -> u64 {
        request.map_or(0, |request| request.0.get())
    }

    pub fn following(state: u64, index: usize) -> Self {
        let uses = (state & !(ONE_USE - 1)).wrapping_add(ONE_USE).max(ONE_USE);
        Self(NonZeroU64::new(uses | (index as u64) << PHASE_BITS).unwrap_or(NonZeroU64::MAX))
    }

    pub fn index(self) -> usize {
        ((self.0.get() % ONE_USE) >> PHASE_BITS) as usize
    }

    pub fn at(self, phase: Phase) -> u64 {
        self.0.get() | phase as u64
    }
}

#[derive(Default)]
#[repr(C)]
pub struct Call {
    pub(super) caller: LivenessLock,
    _padding: [u64; 3],
    pub(super) server: LivenessLock,
    /// A request and its phase. Every change releases and every read acquires, which hands over
    /// the reply and the two relaxed fields below.
    pub(super) state: AtomicU64,
    pub(super) room: AtomicU32,
    pub(super) length: AtomicU32,
}

assert_layout!(Call, format::CALLS.stride, server at format::CALL_SERVER);

impl Call {
    pub fn is(&self, request: Request, phase: Phase) -> bool {
        self.state.load(Acquire) == request.at(phase)
    }

    pub fn advance(&self, request: Request, from: Phase, to: Phase) -> bool {
        let (from, to) = (request.at(from), request.at(to));
        (self.state.compare_exchange(from, to, AcqRel, Acquire)).is_ok()
    }

    /// Fails while an earlier caller is here, or its server may still write a reply.
    pub fn claim(&self, index: usize) -> Option<Request> {
        // Even a brief hold would make the server of a dead caller think that it still waits.
        if self.server.is_held() || !self.caller.try_hold() {
            return None;
        }
        let state = self.state.load(Acquire);
        let request = Request::following(state, index);
        let queued = request.at(Phase::Queued);
        // A receiver may be accepting a dead caller's request right now, hence the comparison.
        if self.server.is_held()
            || (self.state.compare_exchange(state, queued, AcqRel, Acquire)).is_err()
        {
            self.caller.release();
            return None;
        }
        Some(request)
    }

    /// False if the reply came first.
    pub fn withdraw(&self, request: Request) -> bool {
        self.advance(request, Phase::Queued, Phase::Withdrawn)
            || self.advance(request, Phase::Serving, Phase::Withdrawn)
            || !self.is(request, Phase::Replied)
    }
}
