use rsync_posix_formats::watch::Kind;

use crate::procfs::Pid;

/// A thread that keeps a waiter out.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Holder {
    /// `None` if it is no longer known, or not in reach.
    pub pid: Option<Pid>,
    pub tid: Pid,
    pub access: Kind,
    pub state: HolderState,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum HolderState {
    Holds,
    /// A writer that holds nothing yet, but keeps readers out.
    Queued,
    /// It has ended.
    Gone,
    /// A thread of the parent at the time of a `fork`: perhaps the one that lives on.
    BeforeFork,
    /// It took the lock last, but others release it, or it is in another PID namespace.
    LastTaker,
    /// It stands for a process of several threads that holds a file's lock.
    Process,
    /// It stands for a process that has the other end of a pipe.
    OtherEnd,
}
