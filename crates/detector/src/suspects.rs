//! What looks like a deadlock at one moment.

use std::collections::{BTreeMap, BTreeSet};

use crate::blocked::Stamp;
use crate::cycles::disjoint_cycles;
use crate::graph::Stuck;
use crate::needs::{Needs, Node, Rigour};
use crate::process::Place;
use crate::procfs::Pid;
use crate::report::Fault;
use crate::scan::Scan;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Member {
    pub pid: Pid,
    pub tid: Pid,
    stamp: Stamp,
}

impl Member {
    fn new(scan: &Scan, node: Node) -> Option<Self> {
        let Node::Thread(pid, tid) = node else {
            return None;
        };
        let stamp = scan.blocked(&scan.process(pid)?, tid)?.stamp;
        Some(Self { pid, tid, stamp })
    }

    pub fn is_still_blocked(&self, scan: &Scan) -> bool {
        scan.process(self.pid).is_some_and(|process| {
            let sequence = process.waits.get(&self.tid).map(|wait| wait.sequence);
            match self.stamp {
                Stamp::Recorded(it) => sequence == Some(it) && process.is_in_wait(self.tid),
                Stamp::Joining => sequence.is_none() && process.joined_by(self.tid).is_some(),
                Stamp::Switches(count) => {
                    (scan.probe).is_some_and(|probe| probe.is_unmoved(&process, self.tid, count))
                }
            }
        })
    }
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Deadlock {
    pub fault: Fault,
    /// In a cycle, each waits for the next.
    pub members: Vec<Member>,
    /// They and every other thread that could have ended their waits.
    pub(crate) witnesses: Vec<Member>,
    /// The lock and the thread that left it behind, which many may wait for.
    pub(crate) abandoned: Option<(Place, Pid)>,
    /// It is suspected and not proven: another thread may yet release a file's lock, or a default
    /// mutex that serves as a semaphore and has not been posted before. Or a handler may act.
    pub is_doubtful: bool,
    /// Though it may be in doubt, it is shown as soon as a proven one would be.
    pub(crate) is_telling: bool,
}

impl Deadlock {
    /// Correct programs make doubtful cycles and stalls, so those never end a program.
    pub fn is_warning(&self) -> bool {
        self.is_doubtful && self.fault != Fault::OwnerGone
    }

    pub(crate) fn is_same_as(&self, other: &Self) -> bool {
        match self.abandoned {
            Some(_) => self.abandoned == other.abandoned,
            None => {
                (self.fault, self.is_doubtful, &self.members)
                    == (other.fault, other.is_doubtful, &other.members)
            }
        }
    }
}

/// Looks at the processes `pids` and those that they wait for.
pub fn find(scan: &Scan, pids: &[Pid]) -> Vec<Deadlock> {
    let mut roots = Vec::new();
    for process in pids.iter().filter_map(|&pid| scan.process(pid)) {
        let is_seen = |tid: &&Pid| scan.probe.is_some() || process.waits.contains_key(tid);
        let threads = process.threads.iter().filter(is_seen);
        roots.extend(threads.map(|&tid| Node::Thread(process.pid, tid)));
        roots.push(Node::Process(process.pid));
    }
    let search = |rigour| {
        let needs = Needs { scan, rigour };
        let stuck = Stuck::find(&roots, |node| needs.of(node));
        Search { needs, stuck }
    };
    let mut found = Vec::new();
    if search(Rigour::Glance).stuck.nodes().next().is_some() {
        for search in [Rigour::Proof, Rigour::Suspicion].map(search) {
            search.add_cycles_and_orphans(&mut found);
            pids.iter()
                .for_each(|&pid| search.add_stall(pid, &mut found));
        }
    }
    found
}

/// Picks out, from all that is stuck, the causes. The rest only queues behind them.
struct Search<'a> {
    needs: Needs<'a>,
    stuck: Stuck<Node>,
}

impl Search<'_> {
    fn deadlock(&self, fault: Fault, nodes: &[Node]) -> Deadlock {
        let member = |&node: &Node| Member::new(self.needs.scan, node);
        let behind = self.stuck.behind(nodes.iter().copied());
        Deadlock {
            fault,
            members: nodes.iter().filter_map(member).collect(),
            witnesses: behind.iter().filter_map(member).collect(),
            abandoned: None,
            is_doubtful: self.needs.rigour != Rigour::Proof,
            is_telling: fault == Fault::Cycle
                && (self.needs).is_telling(nodes, |pid| self.stuck.contains(Node::Process(pid))),
        }
    }

    fn add_cycles_and_orphans(&self, found: &mut Vec<Deadlock>) {
        let members = found.iter().flat_map(|it| &it.members);
        let known = BTreeSet::from_iter(members.map(|it| Node::Thread(it.pid, it.tid)));
        let mut blame = BTreeMap::new();
        for node in self.stuck.nodes().filter(|node| !known.contains(node)) {
            let Some(dependency) = self.needs.dependency(node) else {
                continue;
            };
            let abandoned = dependency.abandoned;
            if abandoned.is_some() && !found.iter().any(|it| it.abandoned == abandoned) {
                found.push(Deadlock {
                    abandoned,
                    ..self.deadlock(Fault::OwnerGone, &[node])
                });
            }
            blame.insert(node, dependency.blamed);
        }
        for mut cycle in disjoint_cycles(&blame) {
            // The same cycle must compare equal wherever the search entered it.
            let first = (0..cycle.len()).min_by_key(|&index| cycle[index]);
            cycle.rotate_left(first.unwrap_or(0));
            found.push(self.deadlock(Fault::Cycle, &cycle));
        }
    }

    /// Every thread of `pid` is stuck, and of any other process that it waits for and that waits
    /// for it in turn.
    fn add_stall(&self, pid: Pid, found: &mut Vec<Deadlock>) {
        let whole = Node::Process(pid);
        if !self.stuck.contains(whole) {
            return;
        }
        let knot = self.stuck.behind([whole]);
        let mut members = found.iter().flat_map(|it| &it.members);
        let is_explained = members.any(|it| knot.contains(&Node::Thread(it.pid, it.tid)));
        let is_elsewhere = |&node: &Node| {
            matches!(node, Node::Process(_)) && !self.stuck.behind([node]).contains(&whole)
        };
        if !is_explained && !knot.iter().any(is_elsewhere) {
            found.push(self.deadlock(Fault::AllBlocked, &Vec::from_iter(knot)));
        }
    }
}
