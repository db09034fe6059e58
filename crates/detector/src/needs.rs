//! What each kind of wait needs in order to end: the edges of the wait-for graph.

use std::rc::Rc;

use rsync_posix_formats::watch::{Kind, Waiting};

use crate::blocked::{Awaited, Descriptor};
use crate::graph::Need::{self, All, Any, On};
use crate::holder::HolderState;
use crate::process::{Place, Process};
use crate::procfs::{self, Pid};
use crate::scan::Scan;
use crate::signals;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Node {
    Thread(Pid, Pid),
    /// Any thread of a process.
    Process(Pid),
    /// A handler in a process for any of a set of signals.
    Handler(Pid, u64),
}

/// How many ways out of a wait are allowed for. Each leaves fewer threads stuck than the last.
#[derive(Clone, Copy, PartialEq)]
pub enum Rigour {
    /// No signals, which are costly to ask about.
    Glance,
    /// Those that programs commonly take.
    Suspicion,
    /// All that a correct program could take.
    Proof,
}

/// A thread's wait, as the graph and the findings need it.
pub struct Dependency {
    pub need: Need<Node>,
    /// The threads that it waits for in particular, from which cycles are made.
    pub blamed: Vec<Node>,
    /// The lock and the thread that left it behind.
    pub abandoned: Option<(Place, Pid)>,
}

impl Dependency {
    pub fn new(need: Need<Node>, blamed: Vec<Node>) -> Self {
        Self {
            need,
            blamed,
            abandoned: None,
        }
    }
}

pub struct Needs<'a> {
    pub scan: &'a Scan<'a>,
    pub rigour: Rigour,
}

impl Needs<'_> {
    pub fn of(&self, node: Node) -> Need<Node> {
        let need = match node {
            Node::Thread(..) => self.dependency(node).map(|it| it.need),
            Node::Process(pid) => self.scan.process(pid).and_then(|process| {
                // The first thread that is not blocked settles it.
                let blocked = |&tid| {
                    self.scan
                        .blocked(&process, tid)
                        .map(|_| On(Node::Thread(pid, tid)))
                };
                Some(Any(process
                    .threads
                    .iter()
                    .map(blocked)
                    .collect::<Option<_>>()?))
            }),
            Node::Handler(..) if self.rigour == Rigour::Glance => Some(Need::IMPOSSIBLE),
            Node::Handler(pid, wanted) => self.handler(pid, wanted),
        };
        need.unwrap_or(Need::NOTHING)
    }

    pub fn dependency(&self, thread: Node) -> Option<Dependency> {
        let Node::Thread(pid, tid) = thread else {
            return None;
        };
        let process = self.scan.process(pid)?;
        Some(match self.scan.blocked(&process, tid)?.on {
            Awaited::Object(wait) => (self.semaphore(&process, tid, &wait))
                .unwrap_or_else(|| self.object(&process, tid, &wait)),
            Awaited::Thread(other) => {
                let other = Node::Thread(pid, other);
                Dependency::new(On(other), vec![other])
            }
            Awaited::Children(children) => self.children(pid, &children),
            Awaited::Descriptor(it) if it.is_open_to_others => return None,
            Awaited::Descriptor(it) if it.lock.kind == Kind::Pipe => self.pipe(pid, tid, &it),
            Awaited::Descriptor(it) => self.file_lock(pid, tid, &it),
        })
    }

    fn is_proof(&self) -> bool {
        self.rigour == Rigour::Proof
    }

    fn handler(&self, pid: Pid, wanted: u64) -> Option<Need<Node>> {
        let process = self.scan.process(pid)?;
        match signals::handled(&process, wanted)? {
            0 => Some(Need::IMPOSSIBLE),
            signals::FROM_A_CHILD => Some(any_of(&self.scan.probe?.children(&process), 0)),
            _ => None,
        }
    }

    /// The operator's signals whose handlers may be meant to end a wait that they safely can.
    fn expected_signals(&self, kind: Kind) -> u64 {
        match kind {
            Kind::Semaphore | Kind::Futex | Kind::Pipe if self.is_proof() => signals::FROM_OPERATOR,
            Kind::Futex | Kind::Pipe => signals::TO_A_SERVICE,
            _ => 0,
        }
    }

    /// Anyone who can reach the object.
    pub fn wakers(&self, process: &Process, wait: &Waiting) -> Need<Node> {
        // These can end without any thread's help, by a timer or a process's death.
        let is_active = matches!(
            wait.kind,
            Kind::RecordLock | Kind::SemaphoreSet | Kind::Waitable | Kind::Allocator
        );
        let pids = match process.place_of(wait.address) {
            _ if wait.timed || is_active => None,
            Place::Private { pid, .. } => {
                let is_shared = self.scan.probe.is_some_and(|it| it.shares_all_memory(pid));
                (!is_shared).then(|| vec![pid])
            }
            Place::Shared { file, .. } => self.scan.probe.and_then(|probe| probe.sharers(file)),
        };
        let expected = self.expected_signals(wait.kind);
        pids.map_or(Need::NOTHING, |pids| any_of(&pids, expected))
    }

    fn object(&self, process: &Rc<Process>, tid: Pid, wait: &Waiting) -> Dependency {
        // A signal can move a sleeper to its mutex's queue without its knowing.
        let (lock, awaits_signal) = (wait.retaking().unwrap_or(*wait), wait.retakes != 0);
        let holders = match lock.timed {
            false if lock.kind != Kind::Semaphore => self.scan.holders(process, tid, &lock),
            _ => Vec::new(),
        };
        let mutex = process.mutex_kind(lock.kind, lock.address);
        // Any thread may unlock a default mutex, and some programs use one as a semaphore.
        let or_another = |need, is_doubtful: bool| {
            if is_doubtful && self.is_proof() && mutex.is_some_and(|kind| kind.is_lax()) {
                Any(vec![need, self.wakers(process, &lock)])
            } else {
                need
            }
        };
        // These can name a waiter as their holder before it has noticed.
        let is_handed_over = matches!(lock.kind, Kind::Lock | Kind::Monitor);
        let (mut needs, mut blamed, mut abandoned) = (Vec::new(), Vec::new(), None);
        for holder in holders {
            let is_itself = holder.tid == tid;
            let state = match holder.state {
                HolderState::BeforeFork if process.was_left_behind(holder.tid, lock.address) => {
                    HolderState::Gone
                }
                state => state,
            };
            match (state, holder.pid) {
                (HolderState::Holds, _) if is_itself && (is_handed_over || awaits_signal) => {}
                (HolderState::Holds | HolderState::Queued, Some(pid)) => {
                    let node = Node::Thread(pid, holder.tid);
                    blamed.push(node);
                    needs.push(match lock.kind {
                        // It belongs to a process or a file, not to the thread that took it.
                        Kind::RecordLock if self.is_proof() => On(Node::Process(pid)),
                        _ => or_another(On(node), is_itself || self.joins(node)),
                    });
                }
                (HolderState::Gone, _) if awaits_signal => {}
                (HolderState::Gone, _) if !mutex.is_some_and(|kind| kind.is_robust()) => {
                    let place = process.place_of(lock.address);
                    abandoned = Some((place, holder.tid));
                    let is_private = matches!(place, Place::Private { .. });
                    needs.push(or_another(Need::IMPOSSIBLE, is_private));
                }
                _ => {}
            }
        }
        if needs.is_empty() || awaits_signal {
            let mut ways = vec![self.wakers(process, wait)];
            // A wait for what was held at a fork is no way to idle.
            let may_be_idle = !wait.kind.is_owned() && process.bequest(wait.address).is_none();
            if self.is_proof() && may_be_idle {
                ways.extend(self.supervisor(process.pid).map(On));
            }
            needs.push(Any(ways));
        }
        Dependency {
            need: All(needs),
            blamed,
            abandoned,
        }
    }

    /// The process that forked `pid`, if it may mean to kill it: a child with nothing more to do
    /// may wait for that on any object. A parent that only waits for its children kills none.
    fn supervisor(&self, pid: Pid) -> Option<Node> {
        self.scan.probe?;
        let parent = procfs::stat(pid).filter(|it| it.is_fork())?.parent;
        // An orphan's new parent runs another program.
        let program = |pid| std::fs::read_link(format!("/proc/{pid}/exe")).ok();
        (program(pid)? == program(parent)?).then_some(())?;
        let only_waits = |&tid: &Pid| {
            let awaited = self.awaited_by(Node::Thread(parent, tid));
            matches!(awaited, Some(Awaited::Children(_) | Awaited::Thread(_)))
        };
        let is_passive = self.scan.process(parent)?.threads.iter().all(only_waits);
        (!is_passive).then_some(Node::Process(parent))
    }

    fn children(&self, parent: Pid, children: &[Pid]) -> Dependency {
        let mut ways = vec![any_of(children, 0), interruption(parent)];
        // Another thread may kill a child, or start one.
        ways.extend(self.is_proof().then_some(On(Node::Process(parent))));
        Dependency::new(Any(ways), self.threads_of(children, |_| true))
    }

    fn pipe(&self, pid: Pid, tid: Pid, pipe: &Descriptor) -> Dependency {
        let peers = pipe.groups.concat();
        let mut ways = vec![interruption(pid)];
        for &peer in &peers {
            // A handler that writes to its own process's pipe is a common way to wake it.
            let expected = match pipe.side {
                Kind::ReadLock if peer == pid => self.expected_signals(Kind::Pipe),
                Kind::ReadLock => signals::TO_A_SERVICE,
                _ => 0,
            };
            ways.push(any_of(&[peer], expected));
        }
        let blamed = self.culprits(pid, tid, pipe, &peers);
        Dependency::new(Any(ways), blamed)
    }

    /// The kernel knows which process holds a lock, but not which thread means to release it.
    fn file_lock(&self, pid: Pid, tid: Pid, lock: &Descriptor) -> Dependency {
        let (mut needs, mut blamed) = (Vec::new(), Vec::new());
        for holders in &lock.groups {
            let culprits = self.culprits(pid, tid, lock, holders);
            let mut need = vec![any_of(holders, 0)];
            if !self.is_proof() && holders.len() == 1 {
                let awaits_a_holder = |it: &&Node| self.awaits_a_holder(**it);
                need.extend(culprits.iter().filter(awaits_a_holder).map(|&it| On(it)));
            }
            needs.push(All(need));
            blamed.extend(culprits);
        }
        Dependency::new(Any(vec![All(needs), interruption(pid)]), blamed)
    }

    /// The threads of `pids` that may have been meant to end a wait for `awaited`.
    fn culprits(&self, pid: Pid, tid: Pid, awaited: &Descriptor, pids: &[Pid]) -> Vec<Node> {
        let is_alone = self.scan.process(pid).is_some_and(|it| it.threads == [tid]);
        if is_alone && pids == [pid] {
            return vec![Node::Thread(pid, tid)];
        }
        self.threads_of(pids, |thread| {
            let is_alike = matches!(self.awaited_by(thread), Some(Awaited::Descriptor(it))
                if it.lock.id == awaited.lock.id && it.side == awaited.side);
            // Two processes that both want to upgrade a lock do wait for each other.
            let is_fellow = matches!(thread, Node::Thread(home, _) if home == pid);
            !(is_alike && (is_fellow || awaited.lock.kind == Kind::Pipe))
        })
    }

    /// Without those that only join another.
    fn threads_of(&self, pids: &[Pid], is_wanted: impl Fn(Node) -> bool) -> Vec<Node> {
        let mut threads = Vec::new();
        for process in pids.iter().filter_map(|&pid| self.scan.process(pid)) {
            let nodes = (process.threads.iter()).map(|&tid| Node::Thread(process.pid, tid));
            threads.extend(nodes.filter(|&node| !self.joins(node) && is_wanted(node)));
        }
        threads
    }

    fn awaited_by(&self, thread: Node) -> Option<Awaited> {
        let Node::Thread(pid, tid) = thread else {
            return None;
        };
        Some(self.scan.blocked(&self.scan.process(pid)?, tid)?.on)
    }

    fn joins(&self, thread: Node) -> bool {
        matches!(self.awaited_by(thread), Some(Awaited::Thread(_)))
    }

    fn awaits_a_holder(&self, thread: Node) -> bool {
        match self.awaited_by(thread) {
            Some(Awaited::Object(wait)) => wait.kind.is_owned(),
            Some(Awaited::Descriptor(it)) => it.lock.kind != Kind::Pipe,
            _ => false,
        }
    }
}

/// Any thread of these processes, or a handler there for work or for an `expected` signal.
fn any_of(pids: &[Pid], expected: u64) -> Need<Node> {
    let actors = |&pid: &Pid| {
        [
            Node::Process(pid),
            Node::Handler(pid, signals::WORK | expected),
        ]
    };
    Any(pids.iter().flat_map(actors).map(On).collect())
}

/// A handler makes a system call fail, which is how `alarm` gives one a timeout.
fn interruption(pid: Pid) -> Need<Node> {
    On(Node::Handler(pid, signals::WORK))
}
