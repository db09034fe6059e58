use super::{Kind, WaitFor, Waitable, wait};
use crate::sys::clock::Clock;
use crate::sys::{Errno, model};
use crate::toolkit::shared::FOREVER;
use crate::wait::Deadline;
use core::time::Duration;
use loom::thread::JoinHandle;
use std::rc::Rc;

const EVENT: Kind = Kind::Event {
    manual_reset: false,
};
const SEMAPHORE: Kind = Kind::Semaphore { maximum: 2 };

fn new<const N: usize>(objects: [(Kind, u32); N]) -> Rc<[Waitable; N]> {
    Rc::new(objects.map(|(kind, units)| Waitable::create(None, 0, kind, units).unwrap()))
}

/// Starts a thread that waits without a deadline.
fn start<const N: usize>(objects: &Rc<[Waitable; N]>, wait_for: WaitFor) -> JoinHandle<usize> {
    model::spawn(objects, move |objects| {
        wait::<N>(&objects.each_ref(), wait_for, FOREVER)
            .unwrap()
            .index
    })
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
        let waiter = start(&objects, WaitFor::Any);
        objects[1].release(1).unwrap();
        objects[0].set().unwrap();
        let index = waiter.join().unwrap();
        assert!(!is_signalled(&objects[index]) && is_signalled(&objects[1 - index]));
    });
}

#[test]
fn a_wait_for_all_holds_nothing_back() {
    model::check(3, || {
        let objects = new([(EVENT, 0), (SEMAPHORE, 1)]);
        let waiter = start(&objects, WaitFor::All);
        assert!(is_signalled(&objects[1]));
        objects[0].set().unwrap();
        objects[1].release(1).unwrap();
        waiter.join().unwrap();
        assert!(!objects.iter().any(is_signalled));
    });
}

#[test]
fn a_wait_that_times_out_takes_nothing() {
    model::check(3, || {
        let objects = new([(EVENT, 0)]);
        let deadline = Deadline::at(Clock::Monotonic, Duration::ZERO);
        let waiter = model::spawn(&objects, move |[event]| {
            wait::<1>(&[event], WaitFor::Any, Some(&deadline))
        });
        objects[0].set().unwrap();
        let timed_out = waiter.join().unwrap() == Err(Errno::ETIMEDOUT);
        assert_eq!(is_signalled(&objects[0]), timed_out);
    });
}

#[test]
fn exactly_one_of_two_waiters_learns_that_the_owner_died() {
    model::check(2, || {
        let mutex = new([(Kind::Mutex, 0)]);
        let waiters = [(); 2].map(|()| model::spawn(&mutex, |[mutex]| visit(mutex)));
        mutex[0].state.owner.kill_holder();
        let [first, second] = waiters.map(|waiter| waiter.join().unwrap());
        assert_ne!(first, second);
    });
}

#[test]
fn a_waiter_watches_each_new_owner() {
    model::check(2, || {
        let mutex = new([(Kind::Mutex, 0)]);
        let doomed = model::spawn(&mutex, |[mutex]| {
            wait::<1>(&[mutex], WaitFor::Any, FOREVER).unwrap();
            mutex.state.owner.kill_holder();
        });
        let survivor = model::spawn(&mutex, |[mutex]| visit(mutex));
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
        let visitor = model::spawn(&mutex, |[mutex]| visit(mutex));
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
        let waiter = start(&objects, WaitFor::All);
        // Without a claim, the waiter is left asleep.
        _ = (0..3).any(|_| is_claimed(&objects[0]));
        waiter.join().unwrap();
        assert!(!objects.iter().any(is_signalled));
    });
}

#[test]
fn a_claim_gives_way_to_the_holder_of_the_rest() {
    model::check(1, || {
        model::set_sleep_time(1_000_000_000);
        let objects = new([(SEMAPHORE, 0), (SEMAPHORE, 0)]);
        let waiter = start(&objects, WaitFor::All);
        let claimed = (0..6)
            .map(|turn| &objects[turn % 2])
            .find(|one| is_claimed(one));
        wait::<1>(&[claimed.unwrap()], WaitFor::Any, FOREVER).unwrap();
        objects.iter().for_each(|one| _ = one.release(1).unwrap());
        waiter.join().unwrap();
        assert!(!objects.iter().any(is_signalled));
    });
}
