use super::{Data, explore};
use crate::sync::Once;
use crate::sys::model::{self, Upset};

struct Stage {
    once: Once,
    runs: Data,
    attempts: Data,
}

impl Stage {
    fn new() -> Self {
        Self {
            once: Once::new(),
            runs: Data::default(),
            attempts: Data::default(),
        }
    }

    fn call(&self) {
        let result = self.once.call(|| {
            self.attempts.add(1);
            self.runs.add(1);
        });
        assert_eq!((result, self.runs.get()), (Ok(()), 1));
    }
}

#[test]
fn runs_once_and_before_any_call_returns() {
    explore(3, Stage::new, &[Stage::call as _; 3]);
}

#[test]
fn nobody_returns_on_a_stray_wake() {
    let stray = |stage: &Stage| {
        model::upset_next_sleep(Upset::StrayWake);
        stage.call();
    };
    explore(3, Stage::new, &[Stage::call, stray, Stage::call]);
}

#[test]
fn a_waiter_takes_over_from_a_cancelled_initialiser() {
    let be_cancelled = |stage: &Stage| {
        let initialise = || {
            stage.attempts.add(1);
            model::cancel_now();
        };
        let finished = model::unless_cancelled(|| stage.once.call(initialise));
        model::sometimes("the initialiser was cancelled", finished.is_none());
    };
    explore(3, Stage::new, &[be_cancelled, Stage::call, Stage::call]);
}
