//! What a thread is blocked in, whether the library has recorded that or the kernel shows it.

use rsync_posix_formats::watch::{Kind, Waiting};

use crate::procfs::Pid;
use crate::report::Lock;

/// Tells one wait of a thread from its earlier and later ones.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Stamp {
    /// The sequence number in the library's record.
    Recorded(u64),
    /// How often the thread had left a processor.
    Switches(u64),
    /// A join, which lasts as long as its target.
    Joining,
}

#[derive(Clone)]
pub struct Blocked {
    pub stamp: Stamp,
    pub on: Awaited,
}

#[derive(Clone)]
pub enum Awaited {
    /// Something in memory.
    Object(Waiting),
    /// Its end, with no deadline.
    Thread(Pid),
    /// The end of any one of them.
    Children(Vec<Pid>),
    Descriptor(Descriptor),
}

/// A pipe, or one of the kernel's file locks.
#[derive(Clone)]
pub struct Descriptor {
    pub lock: Lock,
    /// [`Kind::ReadLock`] or [`Kind::WriteLock`].
    pub side: Kind,
    /// The wait ends once some process of each group has acted.
    pub groups: Vec<Vec<Pid>>,
    /// There may be others, as with a FIFO, which anyone can open.
    pub is_open_to_others: bool,
}

/// What an interpreter's objects say that a wait is for.
#[derive(Clone, Copy, PartialEq)]
pub enum Meaning {
    /// The program has nothing to do until it is told to end.
    Idle,
    /// An event, a queue or the like, which nobody holds.
    Signal,
    /// The end of a thread, or of all the others.
    Join(Option<Pid>),
    Lock(Option<(Pid, Evidence)>),
}

/// How sure it is that the holders are the ones to release, from least to most.
#[derive(Clone, Copy, PartialEq, PartialOrd)]
pub enum Evidence {
    /// The waiter has taken units itself, as a producer does whose consumer has yet to begin.
    Weak,
    Unreturned,
    /// So far each post has come from a holder.
    Returned,
    /// It is held for the length of a statement, such as Python's `with`.
    Scoped,
    /// The lock refuses any other thread.
    Owned,
}
