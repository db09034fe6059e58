//! The machine as loom models see it: atomics, futex queues, a clock and threads.
//!
//! Modelled threads take turns on one real thread, so the bookkeeping is in plain thread-local
//! cells, where it orders nothing and so cannot hide a weak ordering.
//! See `docs/internals/testing.md`.

pub mod atomic;
pub(super) mod clock;
pub(super) mod futex;
pub mod inheriting;
mod memory;
mod step;
pub(super) mod thread;
mod word;

pub use clock::{rough_now, set_own_time_step, set_sleep_time, set_time_step};
pub use futex::{
    await_sleepers, compare, disturb, requeue_all, requeued, wait_in, wait_on_any, wake_in,
};
pub use memory::Allocation;
pub use thread::{
    Upset, cancel_now, is_cancelled_in, priority, set_priority, thread_id, unless_cancelled,
    upset_next_sleep, with_cleanup,
};
pub use word::allow_stale_loads;

use core::cell::{Cell, RefCell};
use futex::Pace;
use std::collections::BTreeMap;
use std::rc::Rc;
use std::sync::Arc;

thread_local! {
    static RUNS: Cell<u64> = const { Cell::new(0) };
    static SERIAL_NUMBER: Cell<u64> = const { Cell::new(0) };
    static SIGHTINGS: RefCell<BTreeMap<&'static str, bool>> = const { RefCell::new(BTreeMap::new()) };
}

/// The limits of one exhaustive search.
#[derive(Clone, Copy)]
struct Search {
    preemptions: usize,
    stale_loads: usize,
    pace: Pace,
}

impl Search {
    fn run(self, model: &Arc<impl Fn() + Send + Sync + 'static>) {
        let mut builder = loom::model::Builder::new();
        builder.preemption_bound = Some(self.preemptions);
        builder.max_branches = builder.max_branches.max(10_000);
        let model = model.clone();
        builder.check(move || {
            RUNS.set(RUNS.get() + 1);
            clock::reset();
            futex::reset(self.pace);
            memory::reset();
            thread::reset();
            word::reset(self.stale_loads);
            model();
        });
    }

    /// Also tries sleeps that end at once, in place of one preemption.
    fn run_at_each_pace(self, model: &Arc<impl Fn() + Send + Sync + 'static>) {
        self.run(model);
        if futex::take_whether_pace_mattered() {
            let early = Self {
                preemptions: self.preemptions.saturating_sub(1).max(1),
                pace: Pace::Early,
                ..self
            };
            early.run(model);
            futex::take_whether_pace_mattered();
        }
    }
}

/// Explores `model` with up to `preemptions` forced thread switches in each run. A stale load may
/// take the place of one. `MODEL_DEPTH` in the environment allows that many more.
pub fn check(preemptions: usize, model: impl Fn() + Send + Sync + 'static) {
    let depth = std::env::var("MODEL_DEPTH").map_or(0, |depth| {
        depth.parse().expect("MODEL_DEPTH must be a whole number")
    });
    let model = Arc::new(model);
    for stale_loads in [0, 1] {
        let search = Search {
            // Loom tries only one schedule if it may not preempt at all.
            preemptions: (preemptions + depth).saturating_sub(stale_loads).max(1),
            stale_loads,
            pace: Pace::Late,
        };
        search.run_at_each_pace(&model);
    }
    println!("{} runs", RUNS.take());
    for (what, seen) in SIGHTINGS.take() {
        assert!(seen, "in no run {what}");
    }
}

/// Starts a modelled thread on a share of `stage`.
pub fn spawn<Stage: 'static, T: 'static>(
    stage: &Rc<Stage>,
    part: impl FnOnce(&Stage) -> T + 'static,
) -> loom::thread::JoinHandle<T> {
    let stage = stage.clone();
    loom::thread::spawn(move || part(&stage))
}

/// Fails the check unless `happened` is true in at least one run. It keeps a model from passing
/// because it no longer reaches the case that it is about.
pub fn sometimes(what: &'static str, happened: bool) {
    SIGHTINGS.with_borrow_mut(|sightings| *sightings.entry(what).or_default() |= happened);
}

/// Rises with each call. Loom replays runs, so a model must not order objects by their addresses
/// or inodes, which differ from run to run.
pub fn serial_number() -> u64 {
    SERIAL_NUMBER.replace(SERIAL_NUMBER.get() + 1)
}
