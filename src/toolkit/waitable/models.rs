use super::{Kind, WaitFor, Waitable, wait};
use crate::sys::clock::Clock;
use crate::sys::{Errno, model};
use crate::toolkit::shared::FOREVER;
use crate::wait::Deadline;
use core::time::Duration;
use loom::thread::spawn;
use std::sync::Arc;

const EVENT: Kind = Kind::Event {
    manual_reset: false,
};
const SEMAPHORE: Kind = Kind::Semaphore { maximum: 2 };

fn new<const N: usize>(objects: [(Kind, u32); N]) -> Arc<[Waitable; N]> {
    Arc::new(objects.map(|(kind, units)| Waitable::create(None, 0, kind, units).unwrap()))
}

fn is_signalled(object: &Waitable) -> bool {
    wait::<1>(&[object], WaitFor::Any, None).is_ok()
}

/// Takes a mutex and gives it up. Says whether it had been abandoned.
fn visit(mutex: &Waitable) -> bool {
    let taken = wait::<1>(&[mutex], WaitFor::Any, FOREVER).unwrap();
    mutex.unlock().unwrap();
    taken.abandoned
}

#[test]
fn a_wait_for_any_takes_exactly_one() {
    model::check(3, || {
        let objects = new([(EVENT, 0), (SEMAPHORE, 0)]);
        let theirs = objects.clone();
        let waiter = spawn(move || wait::<2>(&theirs.each_ref(), WaitFor::Any, FOREVER));
        objects[1].release(1).unwrap();
        objects[0].set().unwrap();
        let index = waiter.join().unwrap().unwrap().index;
        assert!(!is_signalled(&objects[index]) && is_signalled(&objects[1 - index]));
    });
}

#[test]
fn a_wait_for_all_holds_nothing_back() {
    model::check(3, || {
        let objects = new([(EVENT, 0), (SEMAPHORE, 1)]);
        let theirs = objects.clone();
        let waiter = spawn(move || wait::<2>(&theirs.each_ref(), WaitFor::All, FOREVER));
        assert!(is_signalled(&objects[1]));
        objects[0].set().unwrap();
        objects[1].release(1).unwrap();
        waiter.join().unwrap().unwrap();
        assert!(!objects.iter().any(is_signalled));
    });
}

#[test]
fn a_wait_that_times_out_takes_nothing() {
    model::check(3, || {
        let objects = new([(EVENT, 0)]);
        let theirs = objects.clone();
        let deadline = Deadline::at(Clock::Monotonic, Duration::ZERO);
        let waiter = spawn(move || wait::<1>(&theirs.each_ref(), WaitFor::Any, Some(&deadline)));
        objects[0].set().unwrap();
        let timed_out = waiter.join().unwrap() == Err(Errno::ETIMEDOUT);
        assert_eq!(is_signalled(&objects[0]), timed_out);
    });
}

#[test]
fn exactly_one_of_two_waiters_learns_that_the_owner_died() {
    model::check(2, || {
        let mutex = new([(Kind::Mutex, 0)]);
        let waiters = [mutex.clone(), mutex.clone()].map(|mutex| spawn(move || visit(&mutex[0])));
        mutex[0].state.owner.kill_holder();
        let [first, second] = waiters.map(|waiter| waiter.join().unwrap());
        assert_ne!(first, second);
    });
}

#[test]
fn a_waiter_watches_each_new_owner() {
    model::check(2, || {
        let mutex = new([(Kind::Mutex, 0)]);
        let (doomed, survivor) = (mutex.clone(), mutex.clone());
        let doomed = spawn(move || {
            wait::<1>(&doomed.each_ref(), WaitFor::Any, FOREVER).unwrap();
            doomed[0].state.owner.kill_holder();
        });
        let survivor = spawn(move || visit(&survivor[0]));
        mutex[0].unlock().unwrap();
        doomed.join().unwrap();
        assert_ne!(survivor.join().unwrap(), visit(&mutex[0]));
    });
}

#[test]
fn a_new_owner_outwaits_a_taker_that_is_still_dying() {
    model::check(2, || {
        let mutex = new([(Kind::Mutex, 1)]);
        assert!(mutex[0].state.owner.try_hold());
        let theirs = mutex.clone();
        let visitor = spawn(move || visit(&theirs[0]));
        loom::thread::yield_now();
        mutex[0].state.owner.kill_holder();
        assert!(!visitor.join().unwrap());
    });
}

/// Once the waiter sleeps, adds a unit and takes it back at once, unless it is kept for the waiter.
fn is_claimed(semaphore: &Waitable) -> bool {
    model::await_sleepers(1);
    let locked = semaphore.lock(FOREVER).unwrap();
    locked.add_units(1);
    let is_available = locked.is_available(None);
    if is_available {
        locked.take(None).unwrap();
    }
    !is_available
}

#[test]
fn a_wait_for_all_is_not_overtaken_for_ever() {
    model::check(1, || {
        let objects = new([(SEMAPHORE, 0), (EVENT, 1)]);
        let theirs = objects.clone();
        let waiter = spawn(move || wait::<2>(&theirs.each_ref(), WaitFor::All, FOREVER));
        // Without a claim, the waiter is left asleep.
        _ = (0..3).any(|_| is_claimed(&objects[0]));
        waiter.join().unwrap().unwrap();
        assert!(!objects.iter().any(is_signalled));
    });
}

#[test]
fn a_claim_gives_way_to_the_holder_of_the_rest() {
    model::check(1, || {
        model::set_sleep_time(1_000_000_000);
        let objects = new([(SEMAPHORE, 0), (SEMAPHORE, 0)]);
        let theirs = objects.clone();
        let waiter = spawn(move || wait::<2>(&theirs.each_ref(), WaitFor::All, FOREVER));
        let claimed = (0..6)
            .map(|turn| &objects[turn % 2])
            .find(|one| is_claimed(one));
        wait::<1>(&[claimed.unwrap()], WaitFor::Any, FOREVER).unwrap();
        objects.iter().for_each(|one| _ = one.release(1).unwrap());
        waiter.join().unwrap().unwrap();
        assert!(!objects.iter().any(is_signalled));
    });
}
