//! Loom models of the standard primitives. `docs/internals/testing.md` has their limits.

mod barrier;
mod condvar;
mod mutex;
mod once;
mod rwlock;
mod semaphore;
mod spinlock;

use crate::sys::clock::Clock;
use crate::sys::model;
use crate::wait::Deadline;
use core::time::Duration;
use loom::cell::Cell;
use std::rc::Rc;

/// What one thread does.
type Part<Stage> = fn(&Stage);

/// Explores `parts` running at once on a fresh stage. The first runs on the thread that set the
/// stage. A run in which a part never finishes fails as a deadlock.
fn explore<Stage: 'static>(preemptions: usize, set: fn() -> Stage, parts: &[Part<Stage>]) {
    explore_then(preemptions, set, parts, |_| ());
}

/// Like [`explore`], and runs `review` after all parts.
fn explore_then<Stage: 'static>(
    preemptions: usize,
    set: fn() -> Stage,
    parts: &[Part<Stage>],
    review: Part<Stage>,
) {
    let parts = parts.to_vec();
    model::check(preemptions, move || {
        let stage = Rc::new(set());
        let spawn = |&part: &Part<Stage>| model::spawn(&stage, part);
        let threads: Vec<_> = parts[1..].iter().map(spawn).collect();
        parts[0](&stage);
        for thread in threads {
            thread.join().unwrap();
        }
        review(&stage);
    });
}

/// Plain data. Loom fails a run in which a write is not ordered with every other access.
#[derive(Default)]
struct Data(Cell<u32>);

impl Data {
    fn get(&self) -> u32 {
        self.0.get()
    }

    /// Returns the value before.
    fn add(&self, amount: i32) -> u32 {
        let after = self.get().checked_add_signed(amount);
        self.0.replace(after.expect("the data went below zero"))
    }
}

/// A deadline that the modelled futex may reach at any moment, and the real clock never does.
fn some_deadline() -> Deadline {
    Deadline::at(Clock::Monotonic, Duration::MAX)
}

/// The atomic with which `object` starts, for a model that plays the kernel or skips ahead.
///
/// # Safety
/// `object` is in C's layout and its first field is a `Word`.
unsafe fn first_word<Word>(object: &impl Sized) -> &Word {
    // SAFETY: the caller's promise.
    unsafe { &*core::ptr::from_ref(object).cast() }
}
