//! What the prober remembers between looks.

use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, HashMap};
use std::rc::Rc;
use std::time::Instant;

use nix::errno::Errno;
use rsync_posix_detector::Pid;
use rsync_posix_detector::module::Module;
use rsync_posix_detector::process::Process;

use super::sample::Sample;
use super::sharing::Circle;
use crate::python::Python;
use crate::symbols::{Files, Variable};

#[derive(Clone)]
pub struct Prober {
    pub(super) files: Rc<Files>,
    pub(super) root: Pid,
    pub(super) circle: Circle,
    pub(super) threads: RefCell<HashMap<Pid, Seen>>,
    pub(super) processes: RefCell<BTreeMap<Pid, Kept>>,
    pub(super) names: RefCell<NameCache>,
    pub(super) python: Python,
    pub(super) sweeps: Cell<usize>,
    /// It reads nothing anew, and tells what was last seen.
    pub(super) is_memory: bool,
}

#[derive(Clone)]
pub struct Seen {
    pub sample: Rc<Sample>,
    /// The last that had a stack.
    pub last_located: Option<Rc<Sample>>,
    pub(super) checked: Instant,
    /// When it was last seen to have slept, or was stopped.
    pub(super) awake_since: Instant,
    pub refusal: Option<Refusal>,
}

/// Why a running thread was not stopped.
#[derive(Clone, Copy)]
pub enum Refusal {
    /// It may be in a long `read` or `write`, which a stop would cut short.
    InKernel,
    Ptrace(Errno),
}

/// The last look at a process, by which it can be described after its end.
#[derive(Clone)]
pub struct Kept {
    pub(super) process: Rc<Process>,
    pub(super) first_seen: Instant,
    pub(super) layout_read: Option<Instant>,
}

/// A variable's path, and its function if it is a local.
pub(super) type Name = (String, Option<String>);

#[derive(Clone, Default)]
pub struct NameCache {
    pub(super) names: HashMap<(Pid, u64), Option<Name>>,
    pub(super) attempts: HashMap<Vec<u64>, usize>,
    pub(super) stops: usize,
    pub(super) common_roots: HashMap<Pid, Rc<[Root]>>,
}

/// A variable from which to search.
pub(super) struct Root {
    pub(super) variable: Variable,
    pub(super) module: Module,
    pub(super) function: Option<String>,
}
