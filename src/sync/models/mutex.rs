use super::{Data, explore, explore_then, first_word, some_deadline};
use crate::sync::mutex::{Kind, Mutex};
use crate::sys::Errno;
use crate::sys::atomic::AtomicU32;
use crate::sys::atomic::Ordering::{Relaxed, Release};
use crate::sys::futex::{self, Scope, Word};
use crate::sys::model::{self, Allocation, Upset};
use crate::wait::CLAIM_TIMEOUT;

struct Stage {
    mutex: Allocation<Mutex>,
    turns: Data,
}

impl Stage {
    fn new(kind: Kind) -> Self {
        Self {
            mutex: Allocation::new(Mutex::new(kind)),
            turns: Data::default(),
        }
    }

    fn plain() -> Self {
        Self::new(Kind::NORMAL)
    }

    fn robust() -> Self {
        Self::new(Kind::NORMAL.robust())
    }

    /// Held by the first part.
    fn held(self) -> Self {
        self.mutex.lock().unwrap();
        self
    }

    /// A claim expires after one nap.
    fn with_short_claims(self) -> Self {
        model::set_sleep_time(CLAIM_TIMEOUT);
        self
    }

    fn finish_turn(&self) {
        self.turns.add(1);
        self.mutex.unlock().unwrap();
    }

    fn take_turn(&self) {
        self.mutex.lock().unwrap();
        self.finish_turn();
    }

    fn take_turn_with_timeout(&self) {
        model::set_own_time_step(CLAIM_TIMEOUT);
        self.take_turn();
    }

    fn take_turn_or_time_out(&self) {
        let result = self.mutex.lock_until(&some_deadline());
        model::sometimes("the lock timed out", result.is_err());
        match result {
            Ok(()) => self.finish_turn(),
            Err(error) => assert_eq!(error, Errno::ETIMEDOUT),
        }
    }

    fn take_turn_and_free_if_last(&self) {
        self.mutex.lock().unwrap();
        let is_last = self.turns.add(1) == 1;
        self.mutex.unlock().unwrap();
        if is_last {
            self.mutex.destroy().unwrap();
            self.mutex.free();
        }
    }

    /// Does what the kernel does for a thread that dies holding a robust mutex.
    fn die(&self) {
        // SAFETY: a mutex starts with its word.
        let word: &AtomicU32 = unsafe { first_word(&*self.mutex) };
        let orphan = |word| Some(word & libc::FUTEX_WAITERS | libc::FUTEX_OWNER_DIED);
        if word.fetch_update(Release, Relaxed, orphan).unwrap() & libc::FUTEX_WAITERS != 0 {
            futex::wake(word.address(), 1, Scope::Shared);
        }
    }
}

#[test]
fn excludes_and_wakes_every_sleeper() {
    explore_then(4, Stage::plain, &[Stage::take_turn as _; 3], |stage| {
        assert_eq!(stage.turns.get(), 3);
    });
}

/// The woken thread may find the mutex taken again, and get it at any later look.
#[test]
fn a_woken_thread_that_is_overtaken_still_owes_the_mark() {
    let release_and_overtake = |stage: &Stage| {
        model::await_sleepers(2);
        stage.finish_turn();
        stage.take_turn();
    };
    let parts = [release_and_overtake, Stage::take_turn, Stage::take_turn];
    explore(3, || Stage::plain().held(), &parts);
}

#[test]
fn try_lock_and_recursion_exclude() {
    let try_twice = |stage: &Stage| {
        if stage.mutex.try_lock().is_ok() {
            stage.take_turn();
            stage.finish_turn();
        }
    };
    let stage = || Stage::new(Kind::RECURSIVE.shared());
    explore(3, stage, &[Stage::take_turn, try_twice, Stage::take_turn]);
}

#[test]
fn survives_stray_wakes_and_signals() {
    let stray = |stage: &Stage| {
        model::upset_next_sleep(Upset::StrayWake);
        stage.take_turn();
    };
    let signalled = |stage: &Stage| {
        model::upset_next_sleep(Upset::Signal);
        stage.take_turn();
    };
    explore(
        3,
        || Stage::plain().held(),
        &[Stage::finish_turn, stray, signalled],
    );
}

#[test]
fn a_refused_waiter_strands_nobody() {
    let refused = |stage: &Stage| {
        model::upset_next_sleep(Upset::Refusal);
        let result = stage.mutex.lock();
        model::sometimes("the wait failed", result.is_err());
        if result.is_ok() {
            stage.finish_turn();
        }
    };
    let parts = [Stage::finish_turn, refused, Stage::take_turn];
    explore(3, || Stage::plain().held(), &parts);
}

#[test]
fn a_timeout_strands_nobody() {
    let relock = |stage: &Stage| {
        stage.finish_turn();
        stage.take_turn();
    };
    let parts = [relock, Stage::take_turn_or_time_out, Stage::take_turn];
    explore(3, || Stage::plain().held(), &parts);
}

#[test]
fn a_claim_strands_nobody() {
    let stage = || Stage::plain().with_short_claims().held();
    let parts = [
        Stage::finish_turn,
        Stage::take_turn_with_timeout,
        Stage::take_turn,
    ];
    explore(3, stage, &parts);
}

#[test]
fn a_claimant_that_times_out_strands_nobody() {
    let claim_and_give_up = |stage: &Stage| {
        model::set_own_time_step(CLAIM_TIMEOUT);
        stage.take_turn_or_time_out();
    };
    let stage = || Stage::plain().with_short_claims().held();
    explore(
        3,
        stage,
        &[Stage::finish_turn, claim_and_give_up, Stage::take_turn],
    );
}

#[test]
fn may_be_freed_by_its_next_holder() {
    for stage in [Stage::plain, Stage::robust] {
        explore(5, stage, &[Stage::take_turn_and_free_if_last as _; 2]);
    }
}

#[test]
fn robust_excludes_and_wakes_every_sleeper() {
    explore(3, Stage::robust, &[Stage::take_turn as _; 3]);
}

#[test]
fn one_survivor_learns_of_a_dead_owner() {
    let survive = |stage: &Stage| {
        let result = stage.mutex.lock();
        let is_first = stage.turns.get() == 0;
        assert_eq!(result.err(), is_first.then_some(Errno::EOWNERDEAD));
        if is_first {
            stage.mutex.make_consistent().unwrap();
        }
        stage.finish_turn();
    };
    explore(
        3,
        || Stage::robust().held(),
        &[Stage::die, survive, survive],
    );
}

#[test]
fn every_waiter_learns_that_it_is_unrecoverable() {
    let stage = || {
        let stage = Stage::robust().held();
        stage.die();
        assert_eq!(stage.mutex.lock(), Err(Errno::EOWNERDEAD));
        stage
    };
    let fail = |stage: &Stage| assert_eq!(stage.mutex.lock(), Err(Errno::ENOTRECOVERABLE));
    explore(3, stage, &[Stage::finish_turn, fail, fail]);
}
