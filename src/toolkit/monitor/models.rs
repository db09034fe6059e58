//! Hand-over, the race between a signal and a deadline, and the order of resumption.

use super::*;
use crate::sys::model::{self, spawn};
use loom::cell::Cell;
use std::rc::Rc;

const DISCIPLINES: [Discipline; 2] = [Discipline::Hoare, Discipline::Mesa];
const NEVER: &Deadline = &Deadline::NEVER;

/// Loom fails the model if the monitor does not order two accesses to a cell.
struct Stage {
    monitor: Monitor,
    tokens: Cell<u32>,
    log: Cell<u32>,
}

impl Stage {
    fn inside<T>(&self, action: impl FnOnce() -> T) -> T {
        self.monitor.enter(Some(NEVER)).unwrap();
        let result = action();
        self.monitor.leave().unwrap();
        result
    }

    fn give(&self, tokens: u32) {
        self.inside(|| {
            self.tokens.set(self.tokens.get() + tokens);
            let waiters = self.monitor.waiters(0).unwrap();
            self.monitor.signal(0, tokens as usize).unwrap();
            if self.monitor.is_hoare() && waiters == 2 {
                assert!(self.tokens.get() < tokens, "a woken thread runs at once");
            }
        });
    }

    /// The lower `name`, the sooner it is served.
    fn take(&self, name: u32, deadline: &Deadline) -> bool {
        self.inside(|| {
            while self.tokens.get() == 0 {
                if self.monitor.wait(0, name.into(), deadline).is_err() {
                    return false;
                }
                assert!(
                    !self.monitor.is_hoare() || self.tokens.get() > 0,
                    "a newcomer got in"
                );
            }
            self.tokens.set(self.tokens.get() - 1);
            self.log.set(self.log.get() * 10 + name);
            true
        })
    }
}

fn check(scope: Scope, preemptions: usize, play: fn(&Rc<Stage>)) {
    for discipline in DISCIPLINES {
        model::check(preemptions, move || {
            let mut place = MaybeUninit::uninit();
            Monitor::initialise(&mut place, discipline, scope);
            // SAFETY: just initialised. Nothing points into a monitor that is not in use.
            let monitor = unsafe { place.assume_init() };
            let stage = Rc::new(Stage {
                monitor,
                tokens: Cell::new(0),
                log: Cell::new(0),
            });
            play(&stage);
            stage.monitor.destroy().unwrap();
        });
    }
}

#[test]
fn every_signal_reaches_a_waiter() {
    check(Scope::Private, 2, |stage| {
        let takers = [1, 2].map(|name| spawn(stage, move |stage| stage.take(name, NEVER)));
        stage.give(1);
        stage.give(1);
        assert_eq!(takers.map(|taker| taker.join().unwrap()), [true; 2]);
    });
}

#[test]
fn a_waiter_that_gives_up_takes_no_signal_with_it() {
    check(Scope::Private, 2, |stage| {
        let untimed = spawn(stage, |stage| stage.take(2, NEVER));
        let timed = spawn(stage, |stage| stage.take(1, &Deadline::after(1)));
        stage.give(1);
        if timed.join().unwrap() {
            stage.give(1);
        }
        assert!(untimed.join().unwrap());
    });
}

#[test]
fn a_broadcast_resumes_waiters_by_priority() {
    check(Scope::Private, 2, |stage| {
        let broadcast_if_last = |stage: &Stage, name: u32| {
            stage.inside(|| {
                stage.tokens.set(stage.tokens.get() + 1);
                if stage.tokens.get() == 3 {
                    stage.monitor.signal(0, usize::MAX).unwrap();
                } else {
                    stage.monitor.wait(0, name.into(), NEVER).unwrap();
                    assert!(stage.log.replace(name) < name);
                }
            });
        };
        let others = [1, 2].map(|name| spawn(stage, move |stage| broadcast_if_last(stage, name)));
        broadcast_if_last(stage, 3);
        others.into_iter().for_each(|other| other.join().unwrap());
    });
}

#[test]
fn slots_are_reused() {
    check(Scope::Shared, 2, |stage| {
        let taker = spawn(stage, |stage| {
            [&Deadline::after(1), NEVER].map(|deadline| stage.take(1, deadline))
        });
        stage.give(1);
        stage.give(1);
        assert!(taker.join().unwrap()[1]);
    });
}
