use super::*;
use crate::sys::model;
use loom::cell::Cell;
use std::sync::Arc;

#[derive(Default)]
struct Table {
    latch: Latch,
    events: EventCount,
    /// Loom reports any access that the latch does not order.
    value: Cell<u32>,
}

// SAFETY: the latch protects the cell, which is what the models check.
unsafe impl Sync for Table {}

impl Table {
    fn add_one(&self) {
        let add = || Ok(self.value.replace(self.value.get() + 1));
        self.latch.hold(add).unwrap();
    }

    /// What the kernel does for a thread that dies with this latch as its pending entry.
    fn holder_dies(&self) {
        let died = |seen| Some(seen & SLEEPERS | libc::FUTEX_OWNER_DIED);
        if self.latch.0.fetch_update(Release, Relaxed, died).unwrap() & SLEEPERS != 0 {
            futex::wake(self.latch.0.address(), 1, Scope::Shared);
        }
    }
}

/// Runs `main` beside two threads of `others`, and returns the value at the end.
fn run(main: fn(&Table), others: fn(&Table, u32)) -> u32 {
    let table = Arc::new(Table::default());
    let threads = [0, 1].map(|number| {
        let table = table.clone();
        loom::thread::spawn(move || others(&table, number))
    });
    main(&table);
    threads
        .into_iter()
        .for_each(|thread| thread.join().unwrap());
    table.value.get()
}

#[test]
fn excludes_and_loses_no_wake() {
    model::check(2, || {
        assert_eq!(run(Table::add_one, |table, _| table.add_one()), 3)
    });
}

#[test]
fn survivors_go_on_after_the_holder_dies() {
    let die = |table: &Table| {
        assert_eq!(table.latch.lock(), Ok(true));
        table.holder_dies();
    };
    model::check(2, move || {
        assert_eq!(run(die, |table, _| table.add_one()), 2)
    });
}

#[test]
fn a_holder_that_a_handler_evicted_frees_nobody_else() {
    let interrupted = |table: &Table| {
        let handler = || {
            table.latch.unlock();
            table.add_one();
            Ok(())
        };
        table.latch.hold(handler).unwrap();
    };
    model::check(2, move || {
        assert_eq!(run(interrupted, |table, _| table.add_one()), 3)
    });
}

#[test]
fn the_event_count_reaches_every_chosen_waiter() {
    let release = |table: &Table| {
        let free = || {
            table.value.set(1);
            table.events.advance();
            Ok(())
        };
        table.latch.hold(free).unwrap();
        table
            .events
            .wake(Queues(EventCount::queue(0).0 | EventCount::queue(1).0));
    };
    let wait = |table: &Table, slot| {
        let look = || Ok((table.value.get() == 0).then(|| table.events.count()));
        while let Some(seen) = table.latch.hold(look).unwrap() {
            futex::wait_in(
                &table.events.0,
                seen,
                Scope::Shared,
                EventCount::queue(slot),
                None,
            );
        }
    };
    model::check(2, move || assert_eq!(run(release, wait), 1));
}
