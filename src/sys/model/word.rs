//! One modelled word of memory. Loom keeps its memory orderings; this adds four things.
//!
//! - Loom looks for conflicts with a word's last access only, so a thread's own load hides another
//!   thread's load from the write that follows. Here a write conflicts with every thread's load.
//! - Loom does not order a plain store after a concurrent exchange, so an unlocked spinlock can
//!   read as held for ever. Here writes take effect in the order in which they run.
//! - Stale loads are counted, so that a search can limit them.
//! - Each access is checked for use after free.

use super::step::{Turnstile, in_same_step};
use super::{memory, thread};
use core::cell::{Cell, RefCell};
use core::sync::atomic::Ordering::{self, Relaxed};
use loom::sync::atomic::AtomicUsize;

thread_local! {
    static STALE_LOADS_LEFT: Cell<usize> = const { Cell::new(0) };
}

pub(super) fn reset(stale_loads: usize) {
    STALE_LOADS_LEFT.set(stale_loads);
}

/// Allows `count` stale loads in this run where one would be allowed.
pub fn allow_stale_loads(count: usize) {
    STALE_LOADS_LEFT.set(STALE_LOADS_LEFT.get() * count);
}

#[derive(Debug)]
pub(super) struct ModelledWord<T> {
    /// Every value so far.
    history: RefCell<Vec<T>>,
    /// An index into `history`. Loom decides which a load may see, and what that orders.
    version: AtomicUsize,
    writes: Turnstile,
    loads: [Turnstile; loom::MAX_THREADS],
    has_loaded_since_write: Cell<[bool; loom::MAX_THREADS]>,
}

// SAFETY: modelled threads take turns on one real thread.
unsafe impl<T> Sync for ModelledWord<T> {}

impl<T> Drop for ModelledWord<T> {
    fn drop(&mut self) {
        memory::conceal(core::ptr::from_ref(self) as usize);
    }
}

impl<T: Copy> ModelledWord<T> {
    pub fn new(value: T) -> Self {
        Self {
            history: RefCell::new(vec![value]),
            version: AtomicUsize::new(0),
            writes: Turnstile::default(),
            loads: Default::default(),
            has_loaded_since_write: Cell::default(),
        }
    }

    pub fn may_be_stale(&self) -> bool {
        STALE_LOADS_LEFT.get() > 0
    }

    pub fn load(&self, order: Ordering) -> T {
        self.touch();
        let version = if self.may_be_stale() {
            self.version.load(order)
        } else {
            self.writes.watch();
            // Telling loom would make loads conflict. Only an acquire fence would miss a relaxed one.
            if order != Relaxed {
                in_same_step(|| self.read_newest(order));
            }
            self.newest()
        };
        if version != self.newest() {
            STALE_LOADS_LEFT.set(STALE_LOADS_LEFT.get().saturating_sub(1));
        }
        in_same_step(|| self.note_load());
        self.history.borrow()[version]
    }

    /// The kernel's look at a futex word: part of its system call, never stale, and harmless after
    /// the word is freed.
    pub fn read_by_kernel(&self) -> T {
        in_same_step(|| {
            self.note_load();
            self.read_newest(Relaxed)
        })
    }

    pub fn store(&self, value: T, order: Ordering) {
        self.write(|| {
            self.read_newest(Relaxed);
            self.version.store(self.record(value), order);
        });
    }

    /// Changes the newest value in one step, unless `change` declines.
    pub fn exchange(
        &self,
        success: Ordering,
        failure: Ordering,
        change: impl FnOnce(T) -> Option<T>,
    ) -> Result<T, T> {
        self.write(|| {
            let old = self.history.borrow()[self.newest()];
            let new = change(old).ok_or_else(|| self.read_newest(failure))?;
            self.version.swap(self.record(new), success);
            Ok(old)
        })
    }

    fn write<R>(&self, operation: impl FnOnce() -> R) -> R {
        self.touch();
        self.writes.pass();
        in_same_step(|| {
            let loads = self.loads.iter().zip(self.has_loaded_since_write.take());
            for (load, _) in loads.filter(|&(_, has_loaded)| has_loaded) {
                load.pass();
            }
            operation()
        })
    }

    fn note_load(&self) {
        let own = thread::thread_id() as usize - 1;
        let mut has_loaded = self.has_loaded_since_write.get();
        has_loaded[own] = true;
        self.has_loaded_since_write.set(has_loaded);
        self.loads[own].pass();
    }

    fn touch(&self) {
        memory::touch(core::ptr::from_ref(self) as usize);
    }

    fn newest(&self) -> usize {
        self.history.borrow().len() - 1
    }

    /// Reads by an exchange that fails, since an exchange is never stale.
    fn read_newest(&self, order: Ordering) -> T {
        let _ = self.version.compare_exchange(usize::MAX, 0, Relaxed, order);
        self.history.borrow()[self.newest()]
    }

    fn record(&self, value: T) -> usize {
        self.history.borrow_mut().push(value);
        self.newest()
    }
}
