//! Tells loom where a thread switch may come.

use core::cell::Cell;
use core::sync::atomic::Ordering::Relaxed;

thread_local! {
    static IS_IN_STEP: Cell<bool> = const { Cell::new(false) };
}

/// Runs loom operations as part of the step before them, with no thread switch.
pub fn in_same_step<R>(operations: impl FnOnce() -> R) -> R {
    if IS_IN_STEP.replace(true) {
        return operations();
    }
    loom::stop_exploring();
    let result = operations();
    loom::explore();
    IS_IN_STEP.set(false);
    result
}

/// Something whose uses loom tries in every order. A use carries no data and orders no memory.
#[derive(Debug, Default)]
pub struct Turnstile(loom::sync::atomic::AtomicBool);

impl Turnstile {
    pub fn pass(&self) {
        // Always fails, yet counts as a write when loom looks for conflicts.
        let _ = self.0.compare_exchange(true, true, Relaxed, Relaxed);
    }

    /// Conflicts with `pass`, but not with another `watch`.
    pub fn watch(&self) {
        self.0.load(Relaxed);
    }
}
