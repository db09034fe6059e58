use super::{Operation, SemaphoreSet};
use crate::sys::clock::Clock;
use crate::sys::futex::Wake;
use crate::sys::{Errno, Result, model};
use crate::wait::Deadline;
use core::time::Duration;
use loom::thread::JoinHandle;
use std::rc::Rc;

fn new_set(values: &[u32]) -> Rc<SemaphoreSet> {
    Rc::new(SemaphoreSet::create(None, 0, values.len(), values).unwrap())
}

/// Each change is an index and an amount.
fn apply(set: &SemaphoreSet, changes: &[(u16, i32)], deadline: Deadline) -> Result {
    let operation = |&(index, change)| Operation {
        index,
        flags: 0,
        change,
    };
    let operations: Vec<_> = changes.iter().map(operation).collect();
    set.apply(&operations, Some(&deadline))
}

fn start(
    set: &Rc<SemaphoreSet>,
    changes: &'static [(u16, i32)],
    deadline: Deadline,
) -> JoinHandle<Result> {
    model::spawn(set, move |set| apply(set, changes, deadline))
}

fn values<const N: usize>(set: &SemaphoreSet) -> [u32; N] {
    let mut values = [0; N];
    set.read(0, &mut values).unwrap();
    values
}

#[test]
fn one_change_sets_off_a_chain_of_waiters() {
    model::check(2, || {
        let set = new_set(&[0, 0]);
        let last = start(&set, &[(1, -1)], Deadline::NEVER);
        let middle = start(&set, &[(0, -1), (1, 2)], Deadline::NEVER);
        apply(&set, &[(0, 1)], Deadline::NEVER).unwrap();
        assert_eq!(
            (middle.join().unwrap(), last.join().unwrap()),
            (Ok(()), Ok(()))
        );
        assert_eq!(values(&set), [0, 1]);
    });
}

#[test]
fn a_list_that_times_out_has_changed_nothing() {
    model::check(3, || {
        let set = new_set(&[0]);
        let waiter = start(
            &set,
            &[(0, -1)],
            Deadline::at(Clock::Monotonic, Duration::ZERO),
        );
        apply(&set, &[(0, 1)], Deadline::NEVER).unwrap();
        let left = u32::from(waiter.join().unwrap() == Err(Errno::ETIMEDOUT));
        assert_eq!(values(&set), [left]);
    });
}

#[test]
fn a_list_that_is_interrupted_has_changed_nothing() {
    model::check(3, || {
        let set = new_set(&[0]);
        let waiter = start(&set, &[(0, -1)], Deadline::NEVER);
        model::disturb(Wake::Interrupted);
        apply(&set, &[(0, 1)], Deadline::NEVER).unwrap();
        let left = u32::from(waiter.join().unwrap() == Err(Errno::EINTR));
        assert_eq!(values(&set), [left]);
    });
}

#[test]
fn removal_reaches_a_waiter() {
    model::check(3, || {
        let set = new_set(&[1]);
        let waiter = start(&set, &[(0, 0)], Deadline::NEVER);
        model::disturb(Wake::Woken);
        set.remove().unwrap();
        assert_eq!(waiter.join().unwrap(), Err(Errno::EIDRM));
    });
}
