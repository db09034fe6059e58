//! The ceilings of the mutexes that a thread holds, and the priority that follows from them.
//!
//! Thread-local storage has room for three. A thread that holds more borrows a table of counts.

use crate::sys::sched::{self, REAL_TIME_PRIORITIES};
use crate::sys::tls::per_thread;
use crate::sys::{Errno, Result, thread};
use core::cell::Cell;
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use core::sync::atomic::{AtomicU16, AtomicUsize};

const NONE: u8 = 0;

pub struct HeldCeilings {
    first: [Cell<u8>; 3],
    /// One more than the index of the borrowed table, or `NONE`.
    table: Cell<u8>,
}

per_thread!(pub fn held_ceilings() -> HeldCeilings);

/// How many more mutexes its borrower holds at each ceiling. Only that thread touches the counts.
struct Table {
    /// A thread's descriptor, which unlike its id lasts through `fork`; 0 while the table is free.
    borrower: AtomicUsize,
    counts: [AtomicU16; *REAL_TIME_PRIORITIES.end() as usize + 1],
}

static TABLES: [Table; u8::MAX as usize] = [const {
    Table {
        borrower: AtomicUsize::new(0),
        counts: [const { AtomicU16::new(0) }; _],
    }
}; _];

impl HeldCeilings {
    /// Changes the count and the thread's priority together, or neither.
    pub fn add(&self, ceiling: i32) -> Result {
        let (ceiling, before) = (checked(ceiling)?, self.priority()?);
        self.insert(ceiling)?;
        self.adjust_priority(before).inspect_err(|_| {
            self.take_out(ceiling);
        })
    }

    /// Another thread may unlock a normal mutex, and has no count to lower.
    pub fn remove(&self, ceiling: i32) -> Result {
        let (ceiling, before) = (checked(ceiling)?, self.priority()?);
        self.take_out(ceiling);
        self.adjust_priority(before)
    }

    pub fn exchange(&self, old: i32, new: i32) -> Result {
        self.add(new)?;
        self.remove(old)
    }

    /// The priority at which the thread should run.
    pub fn priority(&self) -> Result<i32> {
        let first = self.first.iter().map(|held| held.get().into());
        let highest = first.chain(self.table().and_then(Table::highest)).max();
        Ok(sched::assigned_priority()?.max(highest.unwrap_or(0) as i32))
    }

    fn adjust_priority(&self, before: i32) -> Result {
        match self.priority()? {
            after if after == before => Ok(()),
            after => sched::run_at_priority(after),
        }
    }

    fn insert(&self, ceiling: u8) -> Result {
        if let Some(place) = self.first.iter().find(|held| held.get() == NONE) {
            place.set(ceiling);
            return Ok(());
        }
        let table = self.table().or_else(|| self.borrow_table());
        let count = &table.ok_or(Errno::EAGAIN)?.counts[usize::from(ceiling)];
        let raised = count.load(Relaxed).checked_add(1);
        count.store(raised.ok_or(Errno::EAGAIN)?, Relaxed);
        Ok(())
    }

    fn take_out(&self, ceiling: u8) {
        let count = |table: &'static Table| &table.counts[usize::from(ceiling)];
        if let Some(table) = self.table().filter(|&table| count(table).load(Relaxed) > 0) {
            count(table).fetch_sub(1, Relaxed);
            if table.highest().is_none() {
                self.table.set(NONE);
                // Release pairs with the acquire in `borrow_table`.
                table.borrower.store(0, Release);
            }
        } else if let Some(place) = self.first.iter().find(|held| held.get() == ceiling) {
            place.set(NONE);
        }
    }

    fn table(&self) -> Option<&'static Table> {
        TABLES.get(usize::from(self.table.get().checked_sub(1)?))
    }

    /// Takes back first what an ended thread with the same descriptor never returned.
    fn borrow_table(&self) -> Option<&'static Table> {
        let own = thread::descriptor();
        let claim_from = |earlier| {
            TABLES.iter().position(|Table { borrower, .. }| {
                borrower.load(Relaxed) == earlier
                    && (borrower.compare_exchange(earlier, own, Acquire, Relaxed)).is_ok()
            })
        };
        let index = claim_from(own).or_else(|| claim_from(0))?;
        (TABLES[index].counts.iter()).for_each(|count| count.store(0, Relaxed));
        self.table.set(index as u8 + 1);
        self.table()
    }
}

impl Table {
    fn highest(&self) -> Option<usize> {
        self.counts
            .iter()
            .rposition(|count| count.load(Relaxed) > 0)
    }
}

pub fn checked(ceiling: i32) -> Result<u8> {
    let valid = REAL_TIME_PRIORITIES.contains(&ceiling);
    valid.then_some(ceiling as u8).ok_or(Errno::EINVAL)
}
