//! Request and reply. A caller borrows a `Call`, sends its number along with the request, and
//! sleeps on the liveness lock of whoever receives it: the reply and the server's death both wake
//! it.

use super::request::{Call, ONE_USE, PHASE_BITS, Phase, Request};
use super::state::{Buffer, Channel, copy_in, copy_out};
use crate::sys::atomic::Ordering::{Acquire, Relaxed};
use crate::sys::futex::{self, Scope, Wake};
use crate::sys::{Errno, Result};
use crate::toolkit::shared::ensure;
use crate::wait::{Awaited, Deadline, busy_wait_inline};
use crate::watch::{self, Kind};
use rsync_posix_formats::toolkit::channel as format;

impl Channel {
    /// Returns the reply's length. If that is more than `reply` or the channel can hold, nothing
    /// was copied.
    pub fn call(&self, message: &[u8], reply: Buffer, deadline: &Deadline) -> Result<usize> {
        let (call, request) = self.claim_call()?;
        let room = reply.len().min(self.message_size());
        call.room.store(room as u32, Relaxed);
        let mut result = self.send_with(message, Some(request), Some(deadline));
        if result.is_ok() {
            watch::begin_wait!(Kind::Channel, self.address(), deadline.is_set());
            result = self.await_reply(call, request, deadline);
            watch::end_wait();
        }
        let result = match result {
            Err(error) if call.withdraw(request) => Err(error),
            _ => Ok(call.length.load(Relaxed) as usize),
        };
        if let Ok(length) = result
            && length <= room
        {
            copy_out(reply, self.replies.tail(request.index()), length);
        }
        call.caller.release();
        result
    }

    fn claim_call(&self) -> Result<(&Call, Request)> {
        self.check_state()?;
        for index in 0..self.calls.len() {
            if index >= self.state.calls_used.load(Relaxed) as usize {
                self.calls.reserve(index)?;
                self.replies.reserve(index)?;
                // Relaxed: whoever has to see this gets it with the request, or through the sending
                // end's lock.
                self.state.calls_used.fetch_max(index as u32 + 1, Relaxed);
            }
            let call = self.calls.get(index).ok_or(Errno::EBADMSG)?;
            if let Some(request) = call.claim(index) {
                return Ok((call, request));
            }
            ensure(call.caller.is_sound() && call.server.is_sound())?;
        }
        Err(Errno::ENOSPC)
    }

    fn await_reply(&self, call: &Call, request: Request, deadline: &Deadline) -> Result {
        let is_replied = || call.is(request, Phase::Replied);
        let spin_key = self.address() + format::CALLS.offset;
        if busy_wait_inline(spin_key, Awaited::Event, deadline, is_replied) {
            return Ok(());
        }
        while !is_replied() {
            // A shutdown holds this lock from before its alert until it has committed or died.
            let guard = self.ends[0].lock.guard(Some(deadline))?;
            let (is_shut_down, (word, value)) = (self.is_shut_down(), call.server.watch());
            drop(guard);
            if call.is(request, Phase::Queued) {
                if is_shut_down && call.advance(request, Phase::Queued, Phase::Withdrawn) {
                    return Err(Errno::EPIPE);
                }
            } else if !call.is(request, Phase::Serving) {
                return is_replied().then_some(()).ok_or(Errno::EBADMSG);
            } else if !call.server.is_held() {
                // Or it has just replied, which `withdraw` will find.
                return Err(Errno::EOWNERDEAD);
            } else {
                call.server.check_holder()?;
            }
            match futex::wait(word, value, Scope::Shared, deadline.timeout()) {
                Wake::TimedOut => return Err(Errno::ETIMEDOUT),
                Wake::Failed(error) => return Err(error),
                _ => {}
            }
        }
        Ok(())
    }

    /// Other calls lie in holes of the file, and reading one takes memory that may not be there.
    fn call_of(&self, request: Request) -> Option<&Call> {
        let is_used = request.index() < self.state.calls_used.load(Relaxed) as usize;
        self.calls.get(request.index()).filter(|_| is_used)
    }

    /// Whether some caller could have been given this number.
    pub(super) fn has_issued(&self, request: Request) -> bool {
        let bits = request.0.get();
        bits >= ONE_USE && bits.trailing_zeros() >= PHASE_BITS && self.call_of(request).is_some()
    }

    pub(super) fn is_awaited(&self, request: Request) -> bool {
        let call = self.call_of(request);
        call.is_some_and(|call| call.is(request, Phase::Queued) && call.caller.is_held())
    }

    /// Makes the calling thread the server of an awaited request, unless its caller gives up
    /// first. Only under the receiving end's lock.
    pub(super) fn accept(&self, request: Request) -> Result<bool> {
        let call = self.call_of(request).ok_or(Errno::EBADMSG)?;
        call.server.hold_vacant()?;
        let accepted = call.advance(request, Phase::Queued, Phase::Serving);
        if !accepted {
            call.server.release();
        }
        Ok(accepted)
    }

    /// Ends the request, unless it is not the calling thread's to end (`EPERM`).
    pub fn reply(&self, request: Request, message: &[u8]) -> Result {
        let call = self.call_of(request).ok_or(Errno::EPERM)?;
        let is_current = call.state.load(Acquire) >> PHASE_BITS << PHASE_BITS == request.0.get();
        if !is_current || !call.server.is_mine() {
            return Err(Errno::EPERM);
        }
        watch::signalling(Kind::Channel, self.address());
        let fits = message.len() <= call.room.load(Relaxed) as usize;
        if fits {
            copy_in(self.replies.tail(request.index()), message);
        }
        let length = u32::try_from(message.len()).unwrap_or(u32::MAX);
        call.length.store(length, Relaxed);
        let delivered =
            call.caller.is_held() && call.advance(request, Phase::Serving, Phase::Replied);
        ensure(call.server.release())?;
        match (delivered, fits) {
            (false, _) => Err(Errno::EPIPE),
            (true, false) => Err(Errno::EMSGSIZE),
            (true, true) => Ok(()),
        }
    }

    fn used_calls(&self) -> impl Iterator<Item = &Call> {
        self.calls.first(self.state.calls_used.load(Relaxed))
    }

    /// Makes callers whose requests are still queued look again.
    pub(super) fn alert_callers(&self) {
        let waiting = self.used_calls().filter(|call| call.caller.is_held());
        waiting.for_each(|call| call.server.alert_watcher());
    }

    /// False if another thread still owes or awaits a reply through this handle.
    pub(super) fn abandon_requests(&self) -> bool {
        let is_in_use = |call: &&Call| !call.server.let_go() || call.caller.pins_memory();
        self.used_calls().filter(is_in_use).count() == 0
    }
}
