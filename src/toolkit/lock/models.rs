//! Exclusion, visibility of the guarded data, and no lost wake-up, for every algorithm.

use super::*;
use crate::sys::futex::Wake;
use crate::sys::model;
use loom::cell::UnsafeCell;
use std::rc::Rc;

#[derive(Clone, Copy)]
enum Call {
    Blocking,
    Try,
    Timed,
    /// Not a call: ends another party's sleep, as a signal would.
    Disturb,
}
use Call::*;

struct Guarded {
    lock: Lock,
    /// Loom fails the model if two accesses are not ordered.
    entries: UnsafeCell<usize>,
}

impl Guarded {
    fn pass(&self, me: usize, call: Call) -> bool {
        let entered = match call {
            Blocking => self.lock.acquire(me, Some(&Deadline::NEVER)),
            Try => self.lock.acquire(me, None),
            Timed => self.lock.acquire(me, Some(&Deadline::after(1))),
            Disturb => {
                model::disturb(Wake::Interrupted);
                return false;
            }
        };
        if entered.is_err() {
            assert!(!matches!(call, Blocking));
            return false;
        }
        // SAFETY: loom checks that the lock makes this exclusive.
        self.entries.with_mut(|entries| unsafe { *entries += 1 });
        self.lock.release(me).unwrap();
        true
    }

    fn play(&self, me: usize, calls: &[Call]) -> usize {
        calls.iter().filter(|&&call| self.pass(me, call)).count()
    }
}

fn check(algorithm: Algorithm, preemptions: usize, scripts: &'static [&'static [Call]]) {
    model::check(preemptions, move || {
        let lock = Lock::new(algorithm, scripts.len() as u32, Scope::Shared).unwrap();
        let guarded = Rc::new(Guarded {
            lock,
            entries: UnsafeCell::new(0),
        });
        let spawn = |me| model::spawn(&guarded, move |it| it.play(me, scripts[me]));
        let others: Vec<_> = (1..scripts.len()).map(spawn).collect();
        let mut entries = guarded.play(0, scripts[0]);
        entries += others
            .into_iter()
            .map(|other| other.join().unwrap())
            .sum::<usize>();
        // SAFETY: the other threads have ended.
        assert_eq!(guarded.entries.with(|entries| unsafe { *entries }), entries);
        assert!(guarded.pass(0, Try), "a party that gave up left a trace");
        guarded.lock.destroy().unwrap();
    });
}

fn check_two(algorithm: Algorithm) {
    check(algorithm, 3, &[&[Blocking], &[Blocking]]);
    check(algorithm, 2, &[&[Blocking, Blocking], &[Timed, Try]]);
    check(algorithm, 2, &[&[Timed, Disturb], &[Blocking, Blocking]]);
}

fn check_many(algorithm: Algorithm) {
    check_two(algorithm);
    check(algorithm, 2, &[&[Blocking], &[Blocking], &[Blocking]]);
    check(algorithm, 2, &[&[Blocking], &[Timed], &[Blocking]]);
}

macro_rules! models {
    ($($name:ident: $check:ident($algorithm:ident),)*) => {$(
        #[test]
        fn $name() {
            $check(Algorithm::$algorithm);
        }
    )*};
}

models! {
    dekker: check_two(Dekker),
    peterson: check_two(Peterson),
    filter: check_many(Filter),
    bakery: check_many(Bakery),
    test_and_set: check_many(TestAndSet),
    swap: check_two(Swap),
    compare_and_swap: check_two(CompareAndSwap),
    bounded_test_and_set: check_many(BoundedTestAndSet),
    ticket: check_many(Ticket),
    fcfs: check_many(Fcfs),
}
