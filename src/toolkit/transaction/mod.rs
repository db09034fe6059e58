//! Software transactional memory, for the threads of one process.
//!
//! The protocol is TL2's (Dice, Shalev and Shavit, DISC 2006) with snapshot extension. Each word
//! hashes to a versioned lock. A run buffers its writes, and checks each read against its snapshot
//! of a global clock, so it sees one instant's state. A commit locks what it wrote, checks what it
//! read, writes back and unlocks with a new version. Commits only read the clock: a run that meets a
//! newer version advances it. So threads that share no words rarely share a written cache line.
//!
//! Nobody waits while holding a versioned lock, and none is held while the program's function runs.

mod access;
mod commit;
mod domain;
#[cfg(not(loom))]
pub mod function;
mod log;
mod memory;
#[cfg(all(test, loom))]
mod models;
mod priority;
mod retry;
#[cfg(not(loom))]
pub mod threads;
mod write_set;

use crate::sys::atomic::{AtomicU64, Ordering::*};
use crate::sys::{Errno, Result};
use crate::wait::{Deadline, cancel::with_cleanup};
use core::cell::Cell;
use core::ffi::c_void;
use core::sync::atomic::{AtomicBool, AtomicU8, AtomicUsize};
use domain::{Domain, Table, keep_order_in_models};
use log::Log;
use memory::Retired;
use write_set::WriteSet;

/// A word of the program's.
pub type Word = AtomicU64;

/// Why a run, or a nested part of one, ends early.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Exit {
    /// Another transaction got in the way. The outermost function runs again.
    Conflict,
    Retry,
    /// Ends the innermost transaction with this status.
    Cancel(Errno),
    /// Ends the outermost one, which could not wait any longer.
    GiveUp(Errno),
}

pub type Step<T = ()> = core::result::Result<T, Exit>;

const NO_MEMORY: Exit = Exit::Cancel(Errno::ENOMEM);

/// `Status::since` between runs.
const IDLE: u64 = 0;

/// What other threads read of a thread. Its own cache lines keep their looks off the rest.
#[derive(Default)]
#[repr(align(128))]
struct Status {
    /// The first snapshot of the present run, or `IDLE`. See `memory`.
    since: AtomicU64,
}

/// The parts of a thread's status that rarely change.
#[derive(Default)]
#[repr(align(128))]
struct Entry {
    /// While the thread sleeps in a retry, a filter of the locks that it watches. See `retry`.
    interest: AtomicU64,
    /// The word under which syncscope lists that wait.
    awaited: AtomicUsize,
    /// Whether some thread has this `Transaction`, and so its cells.
    is_claimed: AtomicBool,
    /// Its thread was left behind by `fork` in the middle of writing back.
    is_orphan: AtomicBool,
    number: u32,
    next: Option<&'static Transaction>,
}

/// What a rollback must reverse, besides the ends of the write set and of the retired blocks.
#[derive(Clone, Copy)]
enum Undo {
    /// A nested transaction replaced a buffered write of an enclosing one.
    Overwrite {
        index: u32,
        value: u64,
    },
    Allocation(*mut c_void),
}

/// The lengths of the logs when a transaction began.
#[derive(Clone, Copy)]
struct Savepoint {
    writes: usize,
    undo: usize,
    retired: usize,
}

/// What changes on entering a nested transaction, and comes back on leaving it.
#[derive(Clone, Copy, Default)]
struct Level {
    /// The buffered writes below this index are an enclosing transaction's.
    first_write: usize,
    /// The address of the running function's `function::Frame`.
    frame: usize,
}

/// One thread's transactions, one after another. It is never freed, so any thread may read its
/// atomics at any time; a later thread takes it over.
pub struct Transaction {
    status: Status,
    entry: Entry,
    domain: &'static Domain,
    table: &'static Table,
    /// The descriptor of the thread while it is inside a transaction, and otherwise 0. Relaxed:
    /// another thread learns only that it is not its own.
    runner: AtomicUsize,
    /// The stack below this address is gone by the time of the commit.
    stack_base: Cell<usize>,
    /// None for a try.
    deadline: Cell<Option<Deadline>>,
    /// Everything read so far was current when the clock showed this.
    snapshot: Cell<u64>,
    /// How often the transaction has lost to another since it began or last slept.
    setbacks: Cell<u32>,
    has_priority: Cell<bool>,
    /// What a lock holds while this thread's latest commit has it.
    stamp: Cell<u64>,
    /// A `commit::Phase`, for the child of a `fork`.
    phase: AtomicU8,
    level: Cell<Level>,
    /// The addresses of the words.
    reads: Log<usize>,
    writes: WriteSet,
    undo: Log<Undo>,
    retired: Retired,
}

impl Transaction {
    fn new(domain: &'static Domain) -> Self {
        Self {
            status: Status::default(),
            entry: Entry {
                is_claimed: true.into(),
                ..Entry::default()
            },
            domain,
            table: domain.table,
            runner: AtomicUsize::new(0),
            stack_base: Cell::new(0),
            deadline: Cell::new(None),
            snapshot: Cell::new(0),
            setbacks: Cell::new(0),
            has_priority: Cell::new(false),
            stamp: Cell::new(0),
            phase: AtomicU8::new(0),
            level: Cell::default(),
            reads: Log::new(),
            writes: WriteSet::new(),
            undo: Log::new(),
            retired: Retired::new(),
        }
    }

    /// Runs `body` until a run of it commits or is cancelled. Without a deadline (not even `NEVER`)
    /// this is a try.
    #[inline]
    pub fn run(&self, deadline: Option<&Deadline>, body: impl Fn() -> Step) -> Result {
        self.deadline.set(deadline.copied());
        self.setbacks.set(0);
        let run_until_done = || loop {
            self.begin();
            match body().and_then(|()| self.commit()) {
                Ok(()) => return Ok(()),
                Err(exit) => self.recover(exit)?,
            }
        };
        let result = with_cleanup(|| self.abandon(), run_until_done);
        self.end();
        result
    }

    /// Runs `body` as part of the present run. Unless it succeeds, what it did is undone. What it
    /// read stays in the read set, since the outcome depended on that.
    #[inline(never)]
    pub fn nest(&self, body: &dyn Fn() -> Step) -> Step {
        let (outer, savepoint) = (self.level.get(), self.savepoint());
        let undo = || {
            self.roll_back(savepoint);
            self.level.set(outer);
        };
        self.level.set(Level {
            first_write: savepoint.writes,
            ..outer
        });
        let step = with_cleanup(undo, body);
        match step {
            Ok(()) => self.level.set(outer),
            Err(_) => undo(),
        }
        step
    }

    pub fn or_else(&self, first: &dyn Fn() -> Step, second: &dyn Fn() -> Step) -> Step {
        match self.nest(first) {
            Err(Exit::Retry) => self.nest(second),
            step => step,
        }
    }

    #[inline]
    fn begin(&self) {
        let snapshot = self.domain.now();
        self.snapshot.set(snapshot);
        // SeqCst with the fence in `Domain::advance_past_commits`: that thread sees this run, or this
        // run sees all that was committed before.
        self.status.since.store(snapshot, SeqCst);
        keep_order_in_models();
    }

    /// Undoes a run that ended early, and waits until the next is worth starting.
    #[cold]
    #[inline(never)]
    fn recover(&self, exit: Exit) -> Result {
        self.discard_run();
        match exit {
            Exit::Conflict => self.resolve_conflict()?,
            Exit::Retry => {
                self.give_up_priority();
                self.await_change()?;
                self.setbacks.set(0);
            }
            Exit::Cancel(error) | Exit::GiveUp(error) => return Err(error),
        }
        self.reads.clear();
        Ok(())
    }

    /// Keeps the read set.
    fn discard_run(&self) {
        self.roll_back(Savepoint {
            writes: 0,
            undo: 0,
            retired: self.retired.committed(),
        });
        self.leave_run();
    }

    #[inline]
    fn leave_run(&self) {
        // Release pairs with `has_left`: the run's accesses come before any block is freed.
        self.status.since.store(IDLE, Release);
    }

    #[inline]
    fn end(&self) {
        self.reads.clear();
        self.runner.store(0, Relaxed);
        if self.has_priority.get() {
            self.give_up_priority();
        }
        self.reclaim_if_due();
    }

    /// The thread is leaving by cancellation, an exception or a jump, from its function or a wait.
    #[cold]
    fn abandon(&self) {
        crate::watch::end_wait();
        self.entry.interest.store(0, Relaxed);
        self.level.set(Level::default());
        self.discard_run();
        self.end();
    }

    fn savepoint(&self) -> Savepoint {
        Savepoint {
            writes: self.writes.len(),
            undo: self.undo.len(),
            retired: self.retired.len(),
        }
    }

    #[inline(never)]
    fn roll_back(&self, savepoint: Savepoint) {
        while let Some(undo) = self.undo.pop_above(savepoint.undo) {
            match undo {
                Undo::Overwrite { index, value } => self.writes.set_value(index as usize, value),
                // SAFETY: from `malloc`, and its address never left the run.
                Undo::Allocation(block) => unsafe { libc::free(block) },
            }
        }
        self.writes.truncate(savepoint.writes);
        self.retired.truncate(savepoint.retired);
    }
}
