use super::Allocator;
use crate::sys::clock::Clock;
use crate::sys::futex::Wake;
use crate::sys::{Errno, Result, model};
use crate::toolkit::shared::FOREVER;
use crate::wait::Deadline;
use core::time::Duration;
use loom::thread::{JoinHandle, spawn};
use std::sync::Arc;

/// An allocator of one kind, with a client for each maximum.
fn new<const N: usize>(total: u32, maxima: [u32; N]) -> (Arc<Allocator>, [u64; N]) {
    let allocator = Arc::new(Allocator::create(None, 0, &[total]).unwrap());
    let clients = maxima.map(|most| allocator.join(&[most]).unwrap());
    (allocator, clients)
}

fn start(allocator: &Arc<Allocator>, client: u64, units: u32, by: Deadline) -> JoinHandle<Result> {
    let allocator = allocator.clone();
    spawn(move || allocator.request(client, &[units], Some(&by)))
}

fn held(allocator: &Allocator, client: u64) -> u32 {
    allocator.snapshot(Some(client)).unwrap().held[0]
}

#[test]
fn clients_that_take_units_one_by_one_all_finish() {
    fn work(allocator: &Allocator, client: u64) {
        allocator.request(client, &[1], FOREVER).unwrap();
        allocator.request(client, &[1], FOREVER).unwrap();
        allocator.leave(client).unwrap();
    }
    model::check(2, || {
        let (allocator, [first, second]) = new(2, [2, 2]);
        let theirs = allocator.clone();
        let other = spawn(move || work(&theirs, second));
        work(&allocator, first);
        other.join().unwrap();
        assert_eq!(allocator.snapshot(None).unwrap().available[0], 2);
    });
}

#[test]
fn one_release_serves_every_waiter_that_it_can() {
    model::check(2, || {
        let (allocator, [holder, first, second]) = new(2, [2, 1, 1]);
        allocator.request(holder, &[2], None).unwrap();
        let waiters = [first, second].map(|one| start(&allocator, one, 1, Deadline::NEVER));
        allocator.release(holder, &[2]).unwrap();
        assert_eq!(waiters.map(|one| one.join().unwrap()), [Ok(()); 2]);
    });
}

#[test]
fn a_request_that_times_out_has_changed_nothing() {
    model::check(3, || {
        let (allocator, [holder, client]) = new(1, [1, 1]);
        allocator.request(holder, &[1], None).unwrap();
        let deadline = Deadline::at(Clock::Monotonic, Duration::ZERO);
        let waiter = start(&allocator, client, 1, deadline);
        allocator.release(holder, &[1]).unwrap();
        let timed_out = waiter.join().unwrap() == Err(Errno::ETIMEDOUT);
        model::sometimes("did the request time out", timed_out);
        assert_eq!(held(&allocator, client), u32::from(!timed_out));
    });
}

#[test]
fn a_starving_waiter_that_gives_up_lets_its_rival_go() {
    model::check(2, || {
        let (allocator, [holder, starving, rival]) = new(3, [2, 3, 1]);
        allocator.request(holder, &[1], None).unwrap();
        let theirs = allocator.clone();
        let quitter = spawn(move || theirs.request(starving, &[3], FOREVER));
        model::await_sleepers(1);
        allocator.request(holder, &[1], None).unwrap();
        assert_eq!(allocator.request(rival, &[1], None), Err(Errno::EAGAIN));
        let theirs = allocator.clone();
        let follower = spawn(
            move || {
                while theirs.request(rival, &[1], FOREVER) == Err(Errno::EINTR) {}
            },
        );
        model::disturb(Wake::Interrupted);
        assert_eq!(quitter.join().unwrap(), Err(Errno::EINTR));
        follower.join().unwrap();
        assert_eq!(held(&allocator, rival), 1);
    });
}
