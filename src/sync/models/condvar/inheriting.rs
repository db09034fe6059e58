//! Real-time waiters, whom the kernel moves to their inheriting mutex.

use super::Stage;
use crate::sync::models::{Part, explore_then, some_deadline};
use crate::sys::model;

fn consume(stage: &Stage) {
    model::set_priority(1);
    stage.consume();
}

fn explore(preemptions: usize, parts: &[Part<Stage>]) {
    explore_then(preemptions, Stage::inheriting, parts, |_| {
        model::sometimes("a sleeper was moved", model::requeued() > 0);
    });
}

#[test]
fn each_signal_moves_a_waiter() {
    explore(2, &[Stage::produce_twice, consume, consume]);
}

#[test]
fn signals_that_meet_are_both_delivered() {
    explore(1, &[consume, Stage::produce, Stage::produce, consume]);
}

#[test]
fn a_broadcast_without_the_mutex_moves_everyone() {
    let broadcast = |stage: &Stage| {
        stage.add_tokens(2);
        stage.condvar.broadcast();
    };
    explore(2, &[consume, consume, broadcast]);
}

#[test]
fn may_be_freed_under_the_mutex_after_single_signals() {
    let signal_then_free = |stage: &Stage| {
        stage.locked(|| {
            stage.tokens.add(2);
            stage.condvar.signal();
            stage.condvar.signal();
            stage.free_condvar();
        });
    };
    explore(2, &[consume, consume, signal_then_free]);
}

#[test]
fn a_cancelled_waiter_absorbs_no_signal() {
    let be_cancelled = |stage: &Stage| {
        model::set_priority(2);
        stage.wait_or_be_cancelled();
    };
    explore(2, &[be_cancelled, consume, Stage::produce]);
}

#[test]
fn a_waiter_that_times_out_absorbs_no_signal() {
    let wait_once = |stage: &Stage| {
        model::set_priority(2);
        stage.wait_or_time_out();
    };
    explore(2, &[wait_once, consume, Stage::produce]);
}

#[test]
fn may_be_freed_while_a_waiter_times_out() {
    let wait_once = |stage: &Stage| {
        stage.locked(|| {
            if stage.tokens.get() == 0 {
                _ = stage.condvar.wait_until(&stage.mutex, &some_deadline());
            }
        });
    };
    let broadcast_then_free = |stage: &Stage| {
        stage.locked(|| {
            stage.tokens.add(2);
            stage.condvar.broadcast();
            stage.free_condvar();
        });
    };
    explore(2, &[wait_once, consume, broadcast_then_free]);
}
