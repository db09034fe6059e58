//! No deadlock, against other sets and against code that locks one mutex at a time.

use super::*;

use crate::sync::mutex;
use crate::sys::model;
use loom::cell::Cell;
use std::rc::Rc;

/// Loom fails the model if a mutex does not order two accesses to its balance.
struct Account {
    mutex: Mutex,
    balance: Cell<i32>,
}

type Bank = [Account; 3];

fn pay(bank: &Bank, from: usize, to: usize) {
    bank[from].balance.set(bank[from].balance.get() - 1);
    bank[to].balance.set(bank[to].balance.get() + 1);
}

fn pay_with_set(bank: &Bank, from: usize, to: usize, deadline: &Deadline) {
    let mut mutexes = [&bank[from].mutex, &bank[to].mutex];
    let set = Set::new(&mut mutexes);
    match set.lock(Some(deadline)) {
        Ok(()) => {
            pay(bank, from, to);
            set.unlock().unwrap();
        }
        Err(Failure(error, _)) => assert!(error == Errno::ETIMEDOUT && deadline.is_set()),
    }
}

fn check(preemptions: usize, parts: &'static [fn(&Bank)]) {
    model::check(preemptions, move || {
        let bank: Rc<Bank> = Rc::new([0; 3].map(|balance| Account {
            mutex: Mutex::new(mutex::Kind::NORMAL),
            balance: Cell::new(balance),
        }));
        let spawn = |part| model::spawn(&bank, part);
        let others: Vec<_> = parts[1..].iter().map(spawn).collect();
        parts[0](&bank);
        others.into_iter().for_each(|other| other.join().unwrap());
        bank.iter()
            .for_each(|account| account.mutex.try_lock().unwrap());
    });
}

#[test]
fn overlapping_sets_form_no_cycle() {
    check(
        2,
        &[
            |bank| pay_with_set(bank, 0, 1, &Deadline::NEVER),
            |bank| pay_with_set(bank, 1, 2, &Deadline::NEVER),
            |bank| pay_with_set(bank, 2, 0, &Deadline::after(1)),
        ],
    );
}

#[test]
fn a_set_yields_to_nested_locks_in_the_opposite_order() {
    check(
        3,
        &[
            |bank| pay_with_set(bank, 0, 1, &Deadline::NEVER),
            |bank| {
                for (outer, inner) in [(1, 0), (0, 1)] {
                    bank[outer].mutex.lock().unwrap();
                    bank[inner].mutex.lock().unwrap();
                    pay(bank, outer, inner);
                    bank[inner].mutex.unlock().unwrap();
                    bank[outer].mutex.unlock().unwrap();
                }
            },
        ],
    );
}
