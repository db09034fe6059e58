//! Channels: bounded queues of messages, with request and reply.
//!
//! Any number of threads may send and receive. Each message arrives whole, once, and in the order
//! of sending. Signals do not end a wait.

#![allow(non_camel_case_types, reason = "C's names")]

use super::object::{self, Out, array, borrow, run};
use crate::ffi::convert;
use crate::sys::{Errno, Result};
use crate::toolkit::channel::{Buffer, Channel, Request};
use crate::toolkit::shared::FOREVER;
use crate::wait::Deadline;
use core::ffi::{c_char, c_int, c_void};
use libc::{clockid_t, mode_t, timespec};
use rsync_posix_formats::toolkit::channel as format;

/// A handle to a channel.
pub type rsync_channel_t = Channel;

/// Names a request that awaits its reply. 0 names none.
pub type rsync_request_t = u64;

/// The largest message size that a channel can have.
pub const RSYNC_CHANNEL_MAX_MESSAGE_SIZE: usize = 1048576;

const _: () = assert!(RSYNC_CHANNEL_MAX_MESSAGE_SIZE == format::MAX_MESSAGE_SIZE);

unsafe fn bytes<'a>(start: *const c_void, length: usize) -> Result<&'a [u8]> {
    // SAFETY: the module's contract.
    Ok(unsafe { array(start.cast(), length)?.as_ref() })
}

unsafe fn room(start: *mut c_void, size: usize) -> Result<Buffer> {
    // SAFETY: the module's contract.
    Ok(unsafe { Buffer::new(array(start.cast_const().cast(), size)?) })
}

fn check_fit(length: usize, size: usize) -> Result {
    (length <= size).then_some(()).ok_or(Errno::EMSGSIZE)
}

unsafe fn receive(
    channel: *mut Channel,
    buffer: *mut c_void,
    size: usize,
    length: *mut usize,
    request: *mut rsync_request_t,
    deadline: Option<&Deadline>,
) -> Result {
    // SAFETY: the module's contract.
    let (channel, buffer) = unsafe { (borrow(channel)?, room(buffer, size)?) };
    let received = channel.receive(buffer, deadline)?;
    if let Some(unwanted) = received.request
        && request.is_null()
    {
        // The message has been delivered, whether or not its sender still waits to hear so.
        let _ = channel.reply(unwanted, &[]);
    }
    // SAFETY: the module's contract.
    unsafe {
        Out::optional(length).put(received.length);
        Out::optional(request).put(Request::to_bits(received.request));
    }
    check_fit(received.length, buffer.len())
}

unsafe fn call(
    channel: &Channel,
    message: &[u8],
    reply: Buffer,
    reply_length: *mut usize,
    deadline: &Deadline,
) -> Result {
    // The server may close the handle as soon as it has replied.
    let room = reply.len().min(channel.message_size());
    let length = channel.call(message, reply, deadline)?;
    // SAFETY: the module's contract.
    unsafe { Out::optional(reply_length) }.put(length);
    check_fit(length, room)
}

/// Creates a channel that holds `capacity` messages, at least 1. Messages and replies have up to
/// `message_size` bytes. `EINVAL`: the queue would take more than 1 GiB.
#[unsafe(no_mangle)]
pub unsafe extern "C-unwind" fn rsync_channel_create(
    name: *const c_char,
    mode: mode_t,
    capacity: usize,
    message_size: usize,
    channel: *mut *mut rsync_channel_t,
) -> c_int {
    // SAFETY: the module's contract.
    unsafe {
        object::create(name, channel, |name| {
            Channel::create(name, mode, capacity, message_size)
        })
    }
}

/// Opens a named channel.
#[unsafe(no_mangle)]
pub unsafe extern "C-unwind" fn rsync_channel_open(
    name: *const c_char,
    channel: *mut *mut rsync_channel_t,
) -> c_int {
    // SAFETY: the module's contract.
    unsafe { object::open(name, channel) }
}

/// Frees a handle. Requests that the calling thread received through it and has not answered give
/// their callers `EOWNERDEAD`. To end the channel for everyone, see `rsync_channel_shutdown`.
#[unsafe(no_mangle)]
pub unsafe extern "C-unwind" fn rsync_channel_close(channel: *mut rsync_channel_t) -> c_int {
    // SAFETY: the module's contract.
    unsafe { object::close(channel) }
}

/// Removes a name, even that of a damaged channel. Open handles go on working.
#[unsafe(no_mangle)]
pub unsafe extern "C-unwind" fn rsync_channel_unlink(name: *const c_char) -> c_int {
    // SAFETY: the module's contract.
    unsafe { object::unlink::<Channel>(name) }
}

/// Ends the channel for everyone. Senders get `EPIPE`, and so do callers whose requests have not
/// been received. Receivers get the messages that remain, and then `EPIPE`. Replies still work.
#[unsafe(no_mangle)]
pub unsafe extern "C-unwind" fn rsync_channel_shutdown(channel: *mut rsync_channel_t) -> c_int {
    // SAFETY: the module's contract.
    run(|| unsafe { borrow(channel) }?.shut_down())
}

/// Gives the sizes that the channel was created with. Either result may be null.
#[unsafe(no_mangle)]
pub unsafe extern "C-unwind" fn rsync_channel_size(
    channel: *mut rsync_channel_t,
    capacity: *mut usize,
    message_size: *mut usize,
) -> c_int {
    // SAFETY: the module's contract.
    run(|| unsafe {
        let channel = borrow(channel)?;
        Out::optional(capacity).put(channel.capacity());
        Out::optional(message_size).put(channel.message_size());
        Ok(())
    })
}

/// Waits for room, and queues a copy of the message.
/// `EMSGSIZE`: it is longer than the channel's message size. `EPIPE`: the channel is shut down.
#[unsafe(no_mangle)]
pub unsafe extern "C-unwind" fn rsync_channel_send(
    channel: *mut rsync_channel_t,
    message: *const c_void,
    length: usize,
) -> c_int {
    // SAFETY: the module's contract.
    run(|| unsafe { borrow(channel)?.send(bytes(message, length)?, FOREVER) })
}

/// Like `rsync_channel_send`, but gives `EAGAIN` rather than wait.
#[unsafe(no_mangle)]
pub unsafe extern "C-unwind" fn rsync_channel_trysend(
    channel: *mut rsync_channel_t,
    message: *const c_void,
    length: usize,
) -> c_int {
    // SAFETY: the module's contract.
    run(|| unsafe { borrow(channel)?.send(bytes(message, length)?, None) })
}

/// Like `rsync_channel_send`, but gives `ETIMEDOUT` at the deadline.
#[unsafe(no_mangle)]
pub unsafe extern "C-unwind" fn rsync_channel_clocksend(
    channel: *mut rsync_channel_t,
    message: *const c_void,
    length: usize,
    clock: clockid_t,
    deadline: *const timespec,
) -> c_int {
    // SAFETY: the module's contract.
    run(|| unsafe {
        let deadline = convert::deadline(clock, deadline)?;
        borrow(channel)?.send(bytes(message, length)?, Some(&deadline))
    })
}

/// Waits for a message, copies it to `buffer` and gives its `length`, which may be null.
/// `request` is 0 for a plain message; otherwise the calling thread owes `rsync_channel_reply`. If
/// `request` is null, a caller gets an empty reply at once.
/// `EMSGSIZE`: the message is longer than `size`; it stays queued, and `length` is set.
/// `EPIPE`: the channel is shut down and empty.
#[unsafe(no_mangle)]
pub unsafe extern "C-unwind" fn rsync_channel_receive(
    channel: *mut rsync_channel_t,
    buffer: *mut c_void,
    size: usize,
    length: *mut usize,
    request: *mut rsync_request_t,
) -> c_int {
    // SAFETY: the module's contract.
    run(|| unsafe { receive(channel, buffer, size, length, request, FOREVER) })
}

/// Like `rsync_channel_receive`, but gives `EAGAIN` rather than wait.
#[unsafe(no_mangle)]
pub unsafe extern "C-unwind" fn rsync_channel_tryreceive(
    channel: *mut rsync_channel_t,
    buffer: *mut c_void,
    size: usize,
    length: *mut usize,
    request: *mut rsync_request_t,
) -> c_int {
    // SAFETY: the module's contract.
    run(|| unsafe { receive(channel, buffer, size, length, request, None) })
}

/// Like `rsync_channel_receive`, but gives `ETIMEDOUT` at the deadline.
#[unsafe(no_mangle)]
pub unsafe extern "C-unwind" fn rsync_channel_clockreceive(
    channel: *mut rsync_channel_t,
    buffer: *mut c_void,
    size: usize,
    length: *mut usize,
    request: *mut rsync_request_t,
    clock: clockid_t,
    deadline: *const timespec,
) -> c_int {
    // SAFETY: the module's contract.
    run(|| unsafe {
        let deadline = convert::deadline(clock, deadline)?;
        receive(channel, buffer, size, length, request, Some(&deadline))
    })
}

/// Sends a request, waits for its reply and gives that reply's length in `reply_length`, which may
/// be null. Besides the errors of `rsync_channel_send`:
/// `EOWNERDEAD`: the thread that received the request ended without replying.
/// `EMSGSIZE`, with `reply_length` set: the request was served, but its reply did not fit.
/// `ENOSPC`: 1024 calls are under way already.
#[unsafe(no_mangle)]
pub unsafe extern "C-unwind" fn rsync_channel_call(
    channel: *mut rsync_channel_t,
    message: *const c_void,
    length: usize,
    reply: *mut c_void,
    reply_size: usize,
    reply_length: *mut usize,
) -> c_int {
    // SAFETY: the module's contract.
    run(|| unsafe {
        let (message, reply) = (bytes(message, length)?, room(reply, reply_size)?);
        let channel = borrow(channel)?;
        call(channel, message, reply, reply_length, &Deadline::NEVER)
    })
}

/// Like `rsync_channel_call`, but gives `ETIMEDOUT` at the deadline. A request that has not been
/// received by then never will be.
#[unsafe(no_mangle)]
pub unsafe extern "C-unwind" fn rsync_channel_clockcall(
    channel: *mut rsync_channel_t,
    message: *const c_void,
    length: usize,
    reply: *mut c_void,
    reply_size: usize,
    reply_length: *mut usize,
    clock: clockid_t,
    deadline: *const timespec,
) -> c_int {
    // SAFETY: the module's contract.
    run(|| unsafe {
        let (message, reply) = (bytes(message, length)?, room(reply, reply_size)?);
        let deadline = convert::deadline(clock, deadline)?;
        call(borrow(channel)?, message, reply, reply_length, &deadline)
    })
}

/// Answers a request, at once or after other requests. Never waits.
/// `EPERM`: the calling thread did not receive this request, or has answered it. These two also end
/// the request: `EPIPE`, the caller has died or given up; `EMSGSIZE`, the reply is too long for the
/// caller's buffer or the channel, which the caller is told.
#[unsafe(no_mangle)]
pub unsafe extern "C-unwind" fn rsync_channel_reply(
    channel: *mut rsync_channel_t,
    request: rsync_request_t,
    message: *const c_void,
    length: usize,
) -> c_int {
    // SAFETY: the module's contract.
    run(|| unsafe {
        let request = Request::from_bits(request).ok_or(Errno::EINVAL)?;
        borrow(channel)?.reply(request, bytes(message, length)?)
    })
}
