//! What a thread is blocked in, whether the library has recorded that or the kernel shows it.

use std::rc::Rc;

use rsync_posix_formats::watch::{Kind, Waiting};

use crate::holder::Holder;
use crate::process::Process;
use crate::procfs::{FileId, Pid};
use crate::report::{Lock, Position, Trace};
use crate::scan::Scan;
use crate::semaphores::Meaning;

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

/// Sees what the library does not record. The command has one, and the watchdog none.
pub trait Probe {
    /// It may be out of date, which [`is_unmoved`](Self::is_unmoved) would show.
    fn blocked(&self, process: &Rc<Process>, tid: Pid) -> Option<Blocked>;

    /// Whether the thread has slept without a break since it had this stamp.
    fn is_unmoved(&self, process: &Process, tid: Pid, switches: u64) -> bool;

    /// The holder of an object that does not hold its id, for a wait that `blocked` gave.
    fn holder(&self, process: &Rc<Process>, tid: Pid) -> Option<Holder>;

    fn children(&self, process: &Process) -> Vec<Pid>;

    /// All the processes that can reach some shared memory, if no other ever could.
    fn sharers(&self, memory: FileId) -> Option<Vec<Pid>>;

    /// Whether another process has the same memory, as after `clone(CLONE_VM)`.
    fn shares_all_memory(&self, pid: Pid) -> bool;

    /// Forgets who was seen to share pipes, locks and memory, and looks in every process.
    fn look_everywhere(&self);

    fn position(&self, process: &Rc<Process>, tid: Pid) -> Option<Position>;

    /// Gives the object that the thread awaits a better name than the symbol table's, if it can.
    fn name(&self, process: &Rc<Process>, tid: Pid, wait: &Waiting, lock: &mut Lock);

    /// What a wait on a semaphore is for, if an interpreter has made it.
    fn meaning(&self, scan: &Scan, process: &Rc<Process>, tid: Pid) -> Option<Meaning>;

    /// Puts an interpreter's names and frames in place of the machine's.
    fn translate(&self, scan: &Scan, traces: &mut [Trace]);

    /// Also of a thread that has ended since it was seen.
    fn thread_name(&self, tid: Pid) -> Option<String>;
}
