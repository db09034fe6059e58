use super::{Data, Part, explore, explore_then, first_word, some_deadline};
use crate::sync::Condvar;
use crate::sync::mutex::{Kind, Mutex};
use crate::sys::Errno;
use crate::sys::atomic::{AtomicU64, Ordering::Relaxed};
use crate::sys::clock::Clock;
use crate::sys::futex::Scope;
use crate::sys::model::{self, Allocation, Upset};
use crate::wait::Deadline;

mod inheriting;

const BOTH_SCOPES: [fn() -> Stage; 2] = [Stage::private, Stage::shared];

struct Stage {
    mutex: Box<Mutex>,
    condvar: Allocation<Condvar>,
    tokens: Data,
    waiting: Data,
    /// Lets one part wait for the others to get somewhere.
    changed: Condvar,
}

impl Stage {
    fn new(kind: Kind, scope: Scope) -> Self {
        Self {
            mutex: Box::new(Mutex::new(kind)),
            condvar: Allocation::new(Condvar::new(Clock::Monotonic, scope)),
            tokens: Data::default(),
            waiting: Data::default(),
            changed: Condvar::new(Clock::Monotonic, Scope::Shared),
        }
    }

    fn private() -> Self {
        Self::new(Kind::NORMAL, Scope::Private)
    }

    fn shared() -> Self {
        Self::new(Kind::NORMAL.shared(), Scope::Shared)
    }

    fn inheriting() -> Self {
        Self::new(Kind::NORMAL.inheriting(), Scope::Private)
    }

    fn about_to_wrap(self) -> Self {
        // SAFETY: a shared variable starts with its state, whose low half is the sequence.
        let state: &AtomicU64 = unsafe { first_word(&*self.condvar) };
        state.store(u32::MAX.into(), Relaxed);
        self
    }

    fn locked(&self, action: impl FnOnce()) {
        self.mutex.lock().unwrap();
        action();
        self.mutex.unlock().unwrap();
    }

    fn wait(&self) {
        let result = self.condvar.wait_until(&self.mutex, &Deadline::NEVER);
        result.unwrap();
    }

    fn check_in_and_wait(&self) {
        self.waiting.add(1);
        self.changed.signal();
        self.wait();
    }

    fn await_token(&self) {
        while self.tokens.get() == 0 {
            self.wait();
        }
    }

    fn await_change(&self, is_done: impl Fn() -> bool) {
        while !is_done() {
            self.changed
                .wait_until(&self.mutex, &Deadline::NEVER)
                .unwrap();
        }
    }

    fn consume(&self) {
        self.locked(|| {
            self.await_token();
            self.tokens.add(-1);
        });
    }

    fn add_tokens(&self, count: i32) {
        self.locked(|| _ = self.tokens.add(count));
    }

    fn produce(&self) {
        self.add_tokens(1);
        self.condvar.signal();
    }

    fn produce_twice(&self) {
        self.produce();
        self.produce();
    }

    fn broadcast_under_mutex(&self) {
        self.locked(|| {
            self.tokens.add(2);
            self.condvar.broadcast();
        });
    }

    /// Passes on a signal that it gets.
    fn wait_or_time_out(&self) {
        self.locked(|| {
            let result = self.condvar.wait_until(&self.mutex, &some_deadline());
            model::sometimes("the wait timed out", result.is_err());
            model::sometimes("the wait was signalled", result.is_ok());
            match result {
                Ok(()) => self.condvar.signal(),
                Err(error) => assert_eq!(error, Errno::ETIMEDOUT),
            }
        });
    }

    /// Passes on a signal that it gets.
    fn wait_or_be_cancelled(&self) {
        self.locked(|| {
            let cancelled = model::is_cancelled_in(|| self.wait());
            model::sometimes("the wait was cancelled", cancelled);
            // A race, unless the mutex is held again.
            self.tokens.get();
            if !cancelled {
                self.condvar.signal();
            }
        });
    }

    fn free_condvar(&self) {
        self.condvar.destroy();
        self.condvar.free();
    }

    fn expect_requeues(&self) {
        model::sometimes("two sleepers were moved", model::requeued() == 2);
    }
}

#[test]
fn each_signal_wakes_a_waiter() {
    for stage in BOTH_SCOPES {
        explore(
            3,
            stage,
            &[Stage::produce_twice, Stage::consume, Stage::consume],
        );
    }
}

#[test]
fn the_sequence_may_wrap() {
    let parts = [Stage::produce_twice, Stage::consume, Stage::consume];
    explore(3, || Stage::shared().about_to_wrap(), &parts);
}

#[test]
fn a_signaller_cannot_steal_its_own_signal() {
    let ask = |stage: &Stage| {
        stage.locked(|| {
            stage.tokens.add(1);
            stage.condvar.signal();
            while stage.tokens.get() > 0 {
                stage.wait();
            }
        });
    };
    let answer = |stage: &Stage| {
        stage.consume();
        stage.condvar.signal();
    };
    for stage in BOTH_SCOPES {
        explore(4, stage, &[answer, ask]);
    }
}

#[test]
fn survives_stray_wakes_and_signals() {
    let stray = |stage: &Stage| {
        model::upset_next_sleep(Upset::StrayWake);
        stage.consume();
    };
    let signalled = |stage: &Stage| {
        model::upset_next_sleep(Upset::Signal);
        stage.consume();
    };
    for stage in BOTH_SCOPES {
        explore(2, stage, &[Stage::produce_twice, stray, signalled]);
    }
}

#[test]
fn a_waiter_that_times_out_absorbs_no_signal() {
    for stage in BOTH_SCOPES {
        explore(
            2,
            stage,
            &[Stage::wait_or_time_out, Stage::consume, Stage::produce],
        );
    }
}

#[test]
fn a_cancelled_waiter_absorbs_no_signal() {
    for stage in BOTH_SCOPES {
        let parts = [Stage::wait_or_be_cancelled, Stage::consume, Stage::produce];
        explore_then(2, stage, &parts, Stage::free_condvar);
    }
}

#[test]
fn a_broadcast_wakes_everyone() {
    let broadcast = |stage: &Stage| {
        stage.add_tokens(2);
        stage.condvar.broadcast();
    };
    for stage in BOTH_SCOPES {
        explore(3, stage, &[Stage::consume, Stage::consume, broadcast]);
    }
}

#[test]
fn requeued_sleepers_all_get_the_mutex() {
    let parts = [Stage::consume, Stage::consume, Stage::broadcast_under_mutex];
    explore_then(3, Stage::private, &parts, Stage::expect_requeues);
}

#[test]
fn a_requeued_sleeper_that_times_out_strands_nobody() {
    let wait_once = |stage: &Stage| {
        stage.locked(|| _ = stage.condvar.wait_until(&stage.mutex, &some_deadline()));
    };
    let parts = [wait_once, Stage::consume, Stage::broadcast_under_mutex];
    explore_then(2, Stage::private, &parts, Stage::expect_requeues);
}

#[test]
fn may_be_freed_right_after_a_broadcast() {
    let under_mutex: Part<Stage> = |stage| {
        stage.locked(|| {
            stage.tokens.add(2);
            stage.condvar.broadcast();
            stage.free_condvar();
        });
    };
    for stage in BOTH_SCOPES {
        explore(2, stage, &[Stage::consume, Stage::consume, under_mutex]);
    }
}

/// The late wake of an earlier signal can go to a later waiter that outranks the first.
#[test]
fn a_real_time_newcomer_cannot_undo_a_broadcast() {
    let broadcast_then_wait = |stage: &Stage| {
        model::set_priority(1);
        stage.locked(|| {
            stage.tokens.add(1);
            stage.condvar.broadcast();
            let _ = stage.condvar.wait_until(&stage.mutex, &some_deadline());
        });
    };
    let signal = |stage: &Stage| stage.condvar.signal();
    for stage in BOTH_SCOPES {
        explore(2, stage, &[Stage::consume, signal, broadcast_then_wait]);
    }
}

#[test]
fn sleepers_stay_put_once_the_mutex_is_reborn_as_a_shared_one() {
    let stage = || {
        let mut stage = Stage::private();
        stage.locked(|| _ = stage.condvar.wait_until(&stage.mutex, &some_deadline()));
        *stage.mutex = Mutex::new(Kind::NORMAL.shared());
        stage
    };
    explore(2, stage, &[Stage::consume, Stage::broadcast_under_mutex]);
}

/// Both waiters have released the mutex by the time of the signal, and may be anywhere after that.
#[test]
fn one_signal_releases_one_waiter() {
    let wait_once = |stage: &Stage| {
        stage.locked(|| {
            stage.check_in_and_wait();
            stage.tokens.add(-1);
            stage.changed.signal();
        });
    };
    let signal_twice = |stage: &Stage| {
        stage.locked(|| {
            stage.await_change(|| stage.waiting.get() == 2);
            for _ in 0..2 {
                stage.tokens.add(1);
                stage.condvar.signal();
                stage.await_change(|| stage.tokens.get() == 0);
            }
        });
    };
    explore(1, Stage::private, &[signal_twice, wait_once, wait_once]);
}

/// One of them may find the list locked, and leave its signal to the other or to a waiter.
#[test]
fn signals_that_meet_are_both_delivered() {
    let parts = [
        Stage::consume,
        Stage::produce,
        Stage::produce,
        Stage::consume,
    ];
    explore_then(1, Stage::private, &parts, Stage::free_condvar);
}

#[test]
fn may_be_freed_by_the_waiter_that_a_signal_releases() {
    let wait_and_free = |stage: &Stage| {
        stage.locked(|| {
            stage.check_in_and_wait();
        });
        stage.free_condvar();
    };
    let signal = |stage: &Stage| {
        stage.locked(|| stage.await_change(|| stage.waiting.get() == 1));
        stage.condvar.signal();
    };
    explore(2, Stage::private, &[wait_and_free, signal]);
}

#[test]
fn a_signalled_sleeper_that_is_cancelled_keeps_the_variable_alive() {
    let be_cancelled = |stage: &Stage| {
        stage.locked(|| {
            let cancelled = model::is_cancelled_in(|| stage.await_token());
            model::sometimes("the wait was cancelled", cancelled);
        });
    };
    let signal_then_free = |stage: &Stage| {
        stage.locked(|| {
            stage.tokens.add(2);
            stage.condvar.signal();
            stage.condvar.broadcast();
            stage.free_condvar();
        });
    };
    explore(
        2,
        Stage::private,
        &[be_cancelled, Stage::consume, signal_then_free],
    );
}

/// As soon as time passes, a sleeper that a wake misses counts as held up.
#[test]
fn a_signal_that_is_repeated_keeps_the_variable_alive() {
    let wait_once = |stage: &Stage| {
        stage.locked(|| {
            stage.check_in_and_wait();
            if stage.tokens.add(1) == 0 {
                stage.condvar.broadcast();
                stage.free_condvar();
            }
        });
    };
    let signal = |stage: &Stage| {
        stage.locked(|| stage.await_change(|| stage.waiting.get() == 2));
        model::set_own_time_step(1);
        stage.condvar.signal();
    };
    explore(2, Stage::private, &[signal, wait_once, wait_once]);
}

#[test]
fn a_signal_under_the_mutex_moves_its_sleeper() {
    let produce_twice = |stage: &Stage| {
        for _ in 0..2 {
            stage.locked(|| {
                stage.tokens.add(1);
                stage.condvar.signal();
            });
        }
    };
    let parts = [produce_twice, Stage::consume, Stage::consume];
    explore_then(2, Stage::private, &parts, Stage::expect_requeues);
}
