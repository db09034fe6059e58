//! What looks like a deadlock at one moment.

use std::collections::BTreeMap;
use std::rc::Rc;

use rsync_posix_formats::watch::Kind;

use crate::cycles::disjoint_cycles;
use crate::holder::HolderState;
use crate::process::{Place, Process};
use crate::procfs::Pid;
use crate::report::Fault;
use crate::scan::Scan;
use crate::stall::{self, Stall};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Member {
    pub pid: Pid,
    pub tid: Pid,
    /// The sequence number of its wait; `None` if it is joining a thread.
    sequence: Option<u64>,
}

impl Member {
    fn new(process: &Process, tid: Pid) -> Self {
        Self {
            pid: process.pid,
            tid,
            sequence: process.waits.get(&tid).map(|wait| wait.sequence),
        }
    }

    pub fn is_still_blocked(&self, scan: &Scan) -> bool {
        scan.process(self.pid).is_some_and(|process| {
            *self == Self::new(&process, self.tid)
                && match self.sequence {
                    Some(_) => process.is_in_wait(self.tid),
                    None => process.joined_by(self.tid).is_some(),
                }
        })
    }
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Deadlock {
    pub fault: Fault,
    /// In a cycle, each waits for the next.
    pub members: Vec<Member>,
    /// The lock and the thread that left it behind, which many may wait for.
    pub(crate) abandoned: Option<(Place, Pid)>,
    /// Another thread may yet release one of the locks: a record lock, or a default mutex that
    /// serves as a semaphore and has not been posted before. Or a signal handler may post one.
    pub is_doubtful: bool,
}

impl Deadlock {
    fn new(fault: Fault, members: Vec<Member>) -> Self {
        Self {
            fault,
            members,
            abandoned: None,
            is_doubtful: false,
        }
    }

    /// Correct programs make doubtful cycles and stalls, so those never end a program.
    pub fn is_warning(&self) -> bool {
        self.is_doubtful && self.fault != Fault::OwnerGone
    }
}

/// From each thread to those that it waits for.
type Graph = BTreeMap<Member, Vec<Member>>;

struct Search<'a> {
    scan: &'a Scan<'a>,
    stalled: Vec<(Rc<Process>, Stall)>,
    pending: Vec<(Rc<Process>, Pid)>,
    certain: Graph,
    with_doubts: Graph,
    found: Vec<Deadlock>,
}

/// Looks at the processes `pids` and those that they wait for.
pub fn find(scan: &Scan, pids: &[Pid]) -> Vec<Deadlock> {
    let mut search = Search {
        scan,
        stalled: Vec::new(),
        pending: Vec::new(),
        certain: Graph::default(),
        with_doubts: Graph::default(),
        found: Vec::new(),
    };
    for process in pids.iter().filter_map(|&pid| scan.process(pid)) {
        let waiters = process.waits.keys().map(|&tid| (process.clone(), tid));
        search.pending.extend(waiters);
        search
            .stalled
            .extend(stall::of(&process).map(|stall| (process, stall)));
    }
    while let Some((process, tid)) = search.pending.pop() {
        search.follow(&process, tid);
    }
    search.finish()
}

impl Search<'_> {
    fn follow(&mut self, process: &Rc<Process>, tid: Pid) {
        let waiter = Member::new(process, tid);
        if self.certain.contains_key(&waiter) {
            return;
        }
        let (mut certain, mut with_doubts) = (Vec::new(), Vec::new());
        for (home, awaited, is_doubtful) in self.awaited_by(process, waiter) {
            let member = Member::new(&home, awaited);
            certain.extend((!is_doubtful).then_some(member));
            with_doubts.push(member);
            self.pending.push((home, awaited));
        }
        self.certain.insert(waiter, certain);
        self.with_doubts.insert(waiter, with_doubts);
    }

    /// The live threads that `waiter` depends on, and whether each is in doubt. Notes those that
    /// have gone.
    fn awaited_by(
        &mut self,
        process: &Rc<Process>,
        waiter: Member,
    ) -> Vec<(Rc<Process>, Pid, bool)> {
        let Some(wait) = process.waits.get(&waiter.tid) else {
            let joined = process.joined_by(waiter.tid);
            return Vec::from_iter(joined.map(|tid| (process.clone(), tid, false)));
        };
        // A signal can move a sleeper to its mutex's queue without its knowing.
        let (wait, awaits_signal) = (wait.retaking().unwrap_or(*wait), wait.retakes != 0);
        if !wait.kind.is_owned() || wait.timed {
            return Vec::new();
        }
        let mutex = process.mutex_kind(wait.kind, wait.address);
        let others_could_unlock = mutex.is_some_and(|kind| kind.is_lax())
            && !self
                .stalled
                .iter()
                .any(|(it, stall)| it.pid == process.pid && *stall == Stall::ForGood);
        // These can name a waiter as their holder before it has noticed.
        let is_handed_over = matches!(wait.kind, Kind::Lock | Kind::Monitor);
        let mut awaited = Vec::new();
        for holder in self.scan.holders(process, waiter.tid, &wait) {
            let is_itself = holder.tid == waiter.tid;
            match holder.state {
                HolderState::Holds if is_itself && (is_handed_over || awaits_signal) => {}
                HolderState::Gone if awaits_signal => {}
                HolderState::Holds | HolderState::Queued => {
                    if let Some(home) = holder.pid.and_then(|pid| self.scan.process(pid)) {
                        let awaits_no_lock = is_itself || !home.waits.contains_key(&holder.tid);
                        let is_doubtful = match wait.kind {
                            Kind::RecordLock => has_another_actor(&home, holder.tid),
                            _ => others_could_unlock && awaits_no_lock,
                        };
                        awaited.push((home, holder.tid, is_doubtful));
                    }
                }
                HolderState::Gone if !mutex.is_some_and(|kind| kind.is_robust()) => {
                    let place = process.place_of(wait.address);
                    self.found.push(Deadlock {
                        abandoned: Some((place, holder.tid)),
                        is_doubtful: others_could_unlock && matches!(place, Place::Private { .. }),
                        ..Deadlock::new(Fault::OwnerGone, vec![waiter])
                    });
                }
                HolderState::Gone | HolderState::BeforeFork | HolderState::LastTaker => {}
            }
        }
        awaited
    }

    fn finish(mut self) -> Vec<Deadlock> {
        let members = |found: &[Deadlock]| -> Vec<Member> {
            found.iter().flat_map(|it| &it.members).copied().collect()
        };
        for (graph, is_doubtful) in [(&self.certain, false), (&self.with_doubts, true)] {
            let known = members(&self.found);
            for mut cycle in disjoint_cycles(graph) {
                if is_doubtful && cycle.iter().any(|member| known.contains(member)) {
                    continue;
                }
                // The same cycle must compare equal wherever the search entered it.
                let first = (0..cycle.len()).min_by_key(|&index| cycle[index]);
                cycle.rotate_left(first.unwrap_or(0));
                self.found.push(Deadlock {
                    is_doubtful,
                    ..Deadlock::new(Fault::Cycle, cycle)
                });
            }
        }
        let known = members(&self.found);
        for (process, stall) in self.stalled {
            if !known.iter().any(|member| member.pid == process.pid) {
                let everyone = process
                    .threads
                    .iter()
                    .map(|&tid| Member::new(&process, tid));
                self.found.push(Deadlock {
                    is_doubtful: stall == Stall::UntilInterrupted,
                    ..Deadlock::new(Fault::AllBlocked, everyone.collect())
                });
            }
        }
        self.found
    }
}

/// A record lock belongs to a process or a file, not to the thread that took it.
fn has_another_actor(process: &Process, tid: Pid) -> bool {
    let mut others = process.threads.iter().filter(|&&other| other != tid);
    others.any(|&other| process.joined_by(other).is_none())
}
