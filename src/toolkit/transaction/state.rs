//! What each thread keeps for its transactions, and the list through which others find it.

use super::domain::{Domain, Lock, Table};
use super::log::Log;
use super::retired::Retired;
use super::write_set::WriteSet;
use crate::sys::atomic::AtomicU64;
use crate::sys::atomic::Ordering::{Acquire, SeqCst};
use crate::wait::Deadline;
use core::cell::Cell;
use core::ffi::c_void;
use core::sync::atomic::{AtomicBool, AtomicPtr, AtomicU8, AtomicUsize};

/// `Status::since` between runs.
pub const IDLE: u64 = 0;

/// What other threads read of a thread. Its own cache lines keep their looks off the rest.
#[derive(Default)]
#[repr(align(128))]
pub struct Status {
    /// The first snapshot of the present run, or `IDLE`. See `memory`.
    pub since: AtomicU64,
}

/// The parts of a thread's status that rarely change.
#[derive(Default)]
#[repr(align(128))]
pub struct Entry {
    /// While the thread sleeps in a retry, a filter of the locks that it watches. See `retry`.
    pub interest: AtomicU64,
    /// The word under which syncscope lists that wait.
    pub awaited: AtomicUsize,
    /// Whether some thread has this `Transaction`, and so its cells.
    pub is_claimed: AtomicBool,
    /// Whether it had retired blocks when it was last given up. Only a hint.
    pub has_leftovers: AtomicBool,
    /// Its thread was left behind by `fork` in the middle of writing back.
    pub is_orphan: AtomicBool,
    pub number: u32,
    pub next: Option<&'static Transaction>,
}

/// What a rollback must reverse, besides the ends of the write set and of the retired blocks.
#[derive(Clone, Copy)]
pub enum Undo {
    /// A nested transaction replaced a buffered write of an enclosing one.
    Overwrite {
        index: u32,
        value: u64,
    },
    Allocation(*mut c_void),
}

/// The lengths of the logs when a transaction began.
#[derive(Clone, Copy)]
pub struct Savepoint {
    pub writes: usize,
    pub undo: usize,
    pub retired: usize,
}

/// What changes on entering a nested transaction, and comes back on leaving it.
#[derive(Clone, Copy, Default)]
pub struct Level {
    /// The buffered writes below this index are an enclosing transaction's.
    pub first_write: usize,
    /// The address of the running function's `function::Frame`.
    pub frame: usize,
}

/// One thread's transactions, one after another. It is never freed, so any thread may read its
/// atomics at any time; a later thread takes it over.
pub struct Transaction {
    pub(super) status: Status,
    pub(super) entry: Entry,
    pub(super) domain: &'static Domain,
    pub(super) threads: &'static Threads,
    pub(super) table: &'static Table,
    /// The descriptor of the thread while it is inside a transaction, and otherwise 0. Relaxed:
    /// another thread learns only that it is not its own.
    pub(super) runner: AtomicUsize,
    /// The stack below this address is gone by the time of the commit.
    pub(super) stack_base: Cell<usize>,
    /// None for a try.
    pub(super) deadline: Cell<Option<Deadline>>,
    /// The earliest deadline of the nested transactions that have retried in this run.
    pub(super) alarm: Cell<Deadline>,
    /// Everything read so far was current when the clock showed this.
    pub(super) snapshot: Cell<u64>,
    /// How often the transaction has lost to another since it began or last slept.
    pub(super) setbacks: Cell<u32>,
    pub(super) has_priority: Cell<bool>,
    /// What a lock holds while this thread's latest commit has it.
    pub(super) stamp: Cell<u64>,
    /// A `commit::Phase`, for the child of a `fork`.
    pub(super) phase: AtomicU8,
    pub(super) level: Cell<Level>,
    /// The locks of the words that the run has read.
    pub(super) reads: Log<&'static Lock>,
    /// The address of the last of those words, which most often decides a retry.
    pub(super) last_read: Cell<usize>,
    pub(super) writes: WriteSet,
    pub(super) undo: Log<Undo>,
    pub(super) retired: Retired,
}

impl Transaction {
    pub(super) fn new(domain: &'static Domain, threads: &'static Threads) -> Self {
        Self {
            status: Status::default(),
            entry: Entry {
                is_claimed: true.into(),
                ..Entry::default()
            },
            domain,
            threads,
            table: domain.table,
            runner: AtomicUsize::new(0),
            stack_base: Cell::new(0),
            deadline: Cell::new(None),
            alarm: Cell::new(Deadline::NEVER),
            snapshot: Cell::new(0),
            setbacks: Cell::new(0),
            has_priority: Cell::new(false),
            stamp: Cell::new(0),
            phase: AtomicU8::new(0),
            level: Cell::default(),
            reads: Log::new(),
            last_read: Cell::new(0),
            writes: WriteSet::new(),
            undo: Log::new(),
            retired: Retired::new(),
        }
    }
}

/// A list that only grows.
#[derive(Default)]
pub struct Threads {
    newest: AtomicPtr<Transaction>,
    /// Spares a process that has none the search. Set while the process has one thread.
    pub has_orphans: AtomicBool,
}

impl Threads {
    pub fn iter(&self) -> impl Iterator<Item = &'static Transaction> {
        // SAFETY: null, or a transaction that `enlist` published and that is never freed.
        let newest = unsafe { self.newest.load(SeqCst).as_ref() };
        core::iter::successors(newest, |thread| thread.entry.next)
    }

    /// # Safety
    /// `thread` is the caller's alone, and is never freed.
    pub unsafe fn enlist(&self, thread: *mut Transaction) -> &'static Transaction {
        // SAFETY: the caller's promise, and as in `iter`.
        unsafe {
            let link = |newest: *mut Transaction| {
                (*thread).entry.next = newest.as_ref();
                (*thread).entry.number = newest.as_ref().map_or(0, |it| it.entry.number + 1);
                Some(thread)
            };
            // SeqCst, as the thread's first store to `Status::since` is.
            _ = self.newest.fetch_update(SeqCst, Acquire, link);
            &*thread
        }
    }
}
