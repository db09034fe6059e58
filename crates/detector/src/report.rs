//! What a report says, apart from its format. Strings from the program are kept as they are: each
//! format escapes them in its own way.

use rsync_posix_formats::watch::Kind;

use crate::holder::HolderState;
use crate::procfs::Pid;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Fault {
    Cycle,
    OwnerGone,
    AllBlocked,
    LockOrder,
    DestroyedWhileHeld,
    EndedWhileHolding,
}

impl Fault {
    /// The word for it in a suppression file.
    pub const fn class(self) -> &'static str {
        match self {
            Self::Cycle | Self::OwnerGone | Self::AllBlocked => "deadlock",
            Self::LockOrder => "order",
            Self::DestroyedWhileHeld | Self::EndedWhileHolding => "misuse",
        }
    }

    pub const fn code(self) -> &'static str {
        match self {
            Self::Cycle => "cycle",
            Self::OwnerGone => "owner-gone",
            Self::AllBlocked => "all-blocked",
            Self::LockOrder => "lock-order",
            Self::DestroyedWhileHeld => "destroyed-while-held",
            Self::EndedWhileHolding => "ended-while-holding",
        }
    }
}

#[derive(Clone, Debug)]
pub struct Finding {
    pub fault: Fault,
    /// It may be innocent, so it neither ends the program nor changes the exit status.
    pub is_warning: bool,
    pub summary: String,
    pub traces: Vec<Trace>,
    pub notes: Vec<String>,
}

/// One thread's part in a finding.
#[derive(Clone, Debug)]
pub struct Trace {
    pub thread: Thread,
    pub steps: Vec<Step>,
    /// The thread that it waits for in `pthread_join`.
    pub joins: Option<Thread>,
    /// The processes for one of which it waits in `wait`, each as its first thread.
    pub children: Vec<Thread>,
    pub position: Option<Position>,
    /// How to learn more of its process.
    pub hint: Option<String>,
}

impl Trace {
    pub fn new(thread: Thread, steps: Vec<Step>) -> Self {
        Self {
            thread,
            steps,
            joins: None,
            children: Vec::new(),
            position: None,
            hint: None,
        }
    }
}

/// Where a thread is, whatever it waits for.
#[derive(Clone, Debug)]
pub struct Position {
    pub state: State,
    /// The system call that it is in.
    pub call: Option<String>,
    /// What it is doing there, such as "sleeps".
    pub activity: String,
    /// The function of a runtime library that the program has called.
    pub through: Option<String>,
    pub stack: Vec<Frame>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum State {
    Running,
    Sleeping,
    Uninterruptible,
    Stopped,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Thread {
    pub pid: Option<Pid>,
    pub tid: Pid,
    pub name: Option<String>,
    pub ended: bool,
}

#[derive(Clone, Debug)]
pub struct Step {
    pub action: Action,
    /// The kind of object and, for an rwlock, the side.
    pub access: Kind,
    pub lock: Lock,
    pub stack: Vec<Frame>,
}

#[derive(Clone, Debug)]
pub enum Action {
    Holds,
    Waits {
        timed: bool,
        holders: Vec<(Thread, HolderState)>,
    },
    /// It asked for the lock, and would have waited.
    Takes,
    Destroys,
}

#[derive(Clone, Debug)]
pub struct Lock {
    /// The same for the same lock throughout a report.
    pub id: String,
    pub kind: Kind,
    /// What an interpreter calls it, such as `RLock`.
    pub class: Option<String>,
    /// Its variable, such as `accounts[2].lock`.
    pub name: Option<String>,
    /// The function in which that variable is a local.
    pub scope: Option<String>,
    /// `module+0xoffset` if it lies in a file, else its address.
    pub location: String,
    pub origin: Option<LockOrigin>,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct LockOrigin {
    /// Otherwise the stack is that of its first use.
    pub initialised: bool,
    pub stack: Vec<Frame>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Frame {
    pub function: Option<String>,
    pub file: Option<String>,
    pub line: Option<u32>,
    /// The text of that line.
    pub source: Option<String>,
    pub module: Option<String>,
    /// An address inside the call, as `addr2line -e MODULE` wants it; absolute without a module.
    pub offset: u64,
    /// The signal whose handler the frames before it belong to.
    pub interrupted_by: Option<String>,
}
