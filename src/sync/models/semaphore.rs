use super::{Data, explore, explore_then, some_deadline};
use crate::sync::Semaphore;
use crate::sys::Errno;
use crate::sys::futex::Scope;
use crate::sys::model::{self, Allocation, Upset};
use crate::wait::{CLAIM_TIMEOUT, Deadline};
use std::rc::Rc;

struct Stage {
    semaphore: Allocation<Semaphore>,
    data: Data,
}

impl Stage {
    fn new(value: u32, scope: Scope) -> Self {
        model::set_sleep_time(CLAIM_TIMEOUT);
        Self {
            semaphore: Allocation::new(Semaphore::new(value, scope).unwrap()),
            data: Data::default(),
        }
    }

    fn empty() -> Self {
        Self::new(0, Scope::Private)
    }

    fn post(&self) {
        self.semaphore.post().unwrap();
    }

    fn post_twice(&self) {
        self.post();
        self.post();
    }

    fn wait(&self) {
        self.semaphore.wait_until(&Deadline::NEVER).unwrap();
    }

    fn take_turn(&self) {
        self.wait();
        self.data.add(1);
        self.post();
    }

    fn take_turn_or_be_cancelled(&self) {
        let cancelled = model::is_cancelled_in(|| self.take_turn());
        model::sometimes("the wait was cancelled", cancelled);
    }

    fn expect_value<const VALUE: u32>(&self) {
        assert_eq!(self.semaphore.value(), VALUE);
    }

    /// Gives back the token, unless the wait ended with `error`.
    fn borrow_token(&self, deadline: &Deadline, error: Errno) {
        let result = self.semaphore.wait_until(deadline);
        model::sometimes("the wait failed", result.is_err());
        match result {
            Ok(()) => self.post(),
            Err(found) => assert_eq!(found, error),
        }
    }
}

#[test]
fn one_token_excludes() {
    let stage = || Stage::new(1, Scope::Shared);
    explore_then(
        3,
        stage,
        &[Stage::take_turn as _; 3],
        Stage::expect_value::<1>,
    );
}

#[test]
fn each_post_wakes_a_waiter() {
    let parts = [Stage::wait, Stage::wait, Stage::post_twice];
    explore_then(3, Stage::empty, &parts, Stage::expect_value::<0>);
}

#[test]
fn survives_a_stray_wake() {
    let stray = |stage: &Stage| {
        model::upset_next_sleep(Upset::StrayWake);
        stage.wait();
    };
    let parts = [stray, Stage::wait, Stage::post_twice];
    explore_then(2, Stage::empty, &parts, Stage::expect_value::<0>);
}

#[test]
fn a_waiter_that_gives_up_loses_no_token() {
    let time_out = |stage: &Stage| stage.borrow_token(&some_deadline(), Errno::ETIMEDOUT);
    let be_interrupted = |stage: &Stage| {
        model::upset_next_sleep(Upset::Signal);
        stage.borrow_token(&Deadline::NEVER, Errno::EINTR);
    };
    for give_up in [time_out, be_interrupted, Stage::take_turn_or_be_cancelled] {
        let parts = [give_up, Stage::take_turn, Stage::post];
        explore_then(2, Stage::empty, &parts, Stage::expect_value::<1>);
    }
}

#[test]
fn a_claim_strands_nobody() {
    let claim = |stage: &Stage| {
        model::set_own_time_step(CLAIM_TIMEOUT);
        stage.wait();
    };
    let parts = [claim, Stage::wait, Stage::post_twice];
    explore_then(2, Stage::empty, &parts, Stage::expect_value::<0>);
}

#[test]
fn a_cancelled_claimant_strands_nobody() {
    let claim_and_vanish = |stage: &Stage| {
        model::set_own_time_step(CLAIM_TIMEOUT);
        stage.take_turn_or_be_cancelled();
    };
    let parts = [claim_and_vanish, Stage::take_turn, Stage::post];
    explore_then(2, Stage::empty, &parts, Stage::expect_value::<1>);
}

#[test]
fn may_be_freed_by_its_waiter() {
    let wait_and_free = |stage: &Stage| {
        stage.wait();
        stage.semaphore.free();
    };
    explore(4, Stage::empty, &[wait_and_free, Stage::post]);
}

/// With one waiter asleep, the other takes the hand-off slot and may be given its token directly.
#[test]
fn a_hand_off_loses_no_token_and_makes_none() {
    fn wait_and_read(stage: &Stage) {
        stage.wait();
        assert_eq!(stage.data.get(), 1);
    }
    model::check(3, || {
        let stage = Rc::new(Stage::empty());
        let sleeper = model::spawn(&stage, wait_and_read);
        model::await_sleepers(1);
        let busy_waiter = model::spawn(&stage, wait_and_read);
        stage.data.add(1);
        stage.post_twice();
        for thread in [sleeper, busy_waiter] {
            thread.join().unwrap();
        }
        stage.expect_value::<0>();
    });
}
