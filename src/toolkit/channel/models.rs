use super::{Buffer, Channel, Request, Side};
use crate::sys::clock::Clock;
use crate::sys::{Errno, Result, model};
use crate::toolkit::shared::FOREVER;
use crate::wait::Deadline;
use core::ptr::NonNull;
use core::time::Duration;
use std::rc::Rc;

/// Loom does not see the bytes of a message, so a message here is its length.
const BYTES: [u8; 8] = [0; 8];

fn new_channel() -> Rc<Channel> {
    Rc::new(Channel::create(None, 0, 1, BYTES.len()).unwrap())
}

fn with_buffer<T>(body: impl FnOnce(Buffer) -> T) -> T {
    let mut bytes = BYTES;
    // SAFETY: the bytes outlive the call.
    body(unsafe { Buffer::new(NonNull::from(&mut bytes[..])) })
}

fn receive(channel: &Channel) -> Result<usize> {
    with_buffer(|buffer| channel.receive(buffer, FOREVER)).map(|received| received.length)
}

fn receive_request(channel: &Channel, deadline: Option<&Deadline>) -> Option<Request> {
    (with_buffer(|buffer| channel.receive(buffer, deadline)).ok())?.request
}

fn call(channel: &Channel) -> Result<usize> {
    with_buffer(|reply| channel.call(&[], reply, &Deadline::NEVER))
}

#[test]
fn messages_pass_in_order_through_one_slot() {
    model::check(3, || {
        let channel = new_channel();
        let receiver = model::spawn(&channel, |channel| [receive(channel), receive(channel)]);
        channel.send(&BYTES[..1], FOREVER).unwrap();
        channel.send(&BYTES[..2], FOREVER).unwrap();
        assert_eq!(receiver.join().unwrap(), [Ok(1), Ok(2)]);
    });
}

#[test]
fn of_two_receivers_one_gets_the_message_and_one_the_shutdown() {
    model::check(1, || {
        let channel = new_channel();
        let receivers = [
            model::spawn(&channel, receive),
            model::spawn(&channel, receive),
        ];
        channel.send(&BYTES[..1], FOREVER).unwrap();
        channel.shut_down().unwrap();
        let results = receivers.map(|receiver| receiver.join().unwrap());
        assert!(results.contains(&Ok(1)) && results.contains(&Err(Errno::EPIPE)));
    });
}

#[test]
fn a_caller_gets_its_reply() {
    model::check(3, || {
        let channel = new_channel();
        let caller = model::spawn(&channel, call);
        let request = receive_request(&channel, FOREVER).unwrap();
        channel.reply(request, &BYTES[..3]).unwrap();
        assert_eq!(caller.join().unwrap(), Ok(3));
    });
}

#[test]
fn a_caller_learns_that_its_server_died() {
    model::check(3, || {
        let channel = new_channel();
        let caller = model::spawn(&channel, call);
        receive_request(&channel, FOREVER).unwrap();
        channel.calls.get(0).unwrap().server.kill_holder();
        assert_eq!(caller.join().unwrap(), Err(Errno::EOWNERDEAD));
    });
}

#[test]
fn a_shutdown_reaches_a_caller() {
    model::check(3, || {
        let channel = new_channel();
        let caller = model::spawn(&channel, call);
        channel.shut_down().unwrap();
        assert_eq!(caller.join().unwrap(), Err(Errno::EPIPE));
    });
}

#[test]
fn both_sides_agree_whether_a_reply_beat_the_deadline() {
    model::check(3, || {
        let channel = new_channel();
        let caller = model::spawn(&channel, |channel| {
            let deadline = Deadline::at(Clock::Monotonic, Duration::ZERO);
            with_buffer(|reply| channel.call(&[], reply, &deadline))
        });
        let request = receive_request(&channel, None);
        let replied = request.is_some_and(|request| channel.reply(request, &BYTES[..3]).is_ok());
        let expected = if replied {
            Ok(3)
        } else {
            Err(Errno::ETIMEDOUT)
        };
        assert_eq!(caller.join().unwrap(), expected);
    });
}

#[test]
fn a_request_survives_a_receiver_that_is_still_dying() {
    model::check(1, || {
        let channel = new_channel();
        let caller = model::spawn(&channel, call);
        channel
            .await_slot(Side::Receiving, &Deadline::NEVER)
            .unwrap();
        let liveness = &channel.calls.get(0).unwrap().server;
        assert!(liveness.try_hold());
        let server = model::spawn(&channel, |channel| {
            channel.reply(receive_request(channel, FOREVER).unwrap(), &BYTES[..3])
        });
        loom::thread::yield_now();
        liveness.kill_holder();
        assert_eq!(
            (server.join().unwrap(), caller.join().unwrap()),
            (Ok(()), Ok(3))
        );
    });
}
