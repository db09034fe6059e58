use super::{Data, explore, explore_then};
use crate::sync::Barrier;
use crate::sys::futex::Scope;
use crate::sys::model::{self, Allocation, Upset};
use core::cell::Cell;

struct Stage {
    barrier: Allocation<Barrier>,
    /// Each is written by one thread before the barrier and read by all after it.
    work: Vec<Data>,
    serial_threads: Cell<u32>,
}

impl Stage {
    fn new(count: u32, scope: Scope) -> Self {
        Self {
            barrier: Allocation::new(Barrier::new(count, scope).unwrap()),
            work: (0..count).map(|_| Data::default()).collect(),
            serial_threads: Cell::new(0),
        }
    }

    fn for_two() -> Self {
        Self::new(2, Scope::Private)
    }

    fn wait(&self) {
        self.count(self.barrier.wait().unwrap());
    }

    fn count(&self, is_serial: bool) {
        self.serial_threads
            .update(|count| count + u32::from(is_serial));
    }

    fn work_and_wait<const OWN: usize>(&self) {
        let done = self.work[OWN].add(1) + 1;
        self.wait();
        assert!(self.work.iter().all(|work| work.get() == done));
    }

    fn work_for_two_rounds<const OWN: usize>(&self) {
        self.work_and_wait::<OWN>();
        self.wait();
        self.work_and_wait::<OWN>();
    }

    fn expect_rounds<const ROUNDS: u32>(&self) {
        assert_eq!(self.serial_threads.get(), ROUNDS);
    }
}

#[test]
fn everyone_sees_the_work_of_all() {
    let parts = [
        Stage::work_and_wait::<0>,
        Stage::work_and_wait::<1>,
        Stage::work_and_wait::<2>,
    ];
    explore_then(
        3,
        || Stage::new(3, Scope::Shared),
        &parts,
        Stage::expect_rounds::<1>,
    );
}

#[test]
fn rounds_do_not_mix() {
    let parts = [
        Stage::work_for_two_rounds::<0>,
        Stage::work_for_two_rounds::<1>,
    ];
    explore_then(4, Stage::for_two, &parts, Stage::expect_rounds::<3>);
}

#[test]
fn nobody_leaves_on_a_stray_wake_or_a_signal() {
    let stray = |stage: &Stage| {
        model::upset_next_sleep(Upset::StrayWake);
        stage.work_and_wait::<0>();
    };
    let signalled = |stage: &Stage| {
        model::upset_next_sleep(Upset::Signal);
        stage.work_and_wait::<1>();
    };
    explore_then(
        4,
        Stage::for_two,
        &[stray, signalled],
        Stage::expect_rounds::<1>,
    );
}

#[test]
fn a_refused_waiter_either_passes_or_was_never_there() {
    let refused = |stage: &Stage| {
        model::upset_next_sleep(Upset::Refusal);
        stage.work[0].add(1);
        let result = stage.barrier.wait();
        model::sometimes("the wait failed", result.is_err());
        match result {
            Ok(is_serial) => stage.count(is_serial),
            Err(_) => stage.wait(),
        }
        assert_eq!(stage.work[1].get(), 1);
    };
    let parts = [refused, Stage::work_and_wait::<1>];
    explore_then(4, Stage::for_two, &parts, Stage::expect_rounds::<1>);
}

#[test]
fn takes_more_threads_than_its_count() {
    explore_then(
        2,
        Stage::for_two,
        &[Stage::wait as _; 4],
        Stage::expect_rounds::<2>,
    );
}

#[test]
fn may_be_freed_by_whoever_leaves_first() {
    let wait_and_free = |stage: &Stage| {
        stage.wait();
        stage.barrier.destroy().unwrap();
        stage.barrier.free();
    };
    explore(4, Stage::for_two, &[wait_and_free, Stage::wait]);
}
