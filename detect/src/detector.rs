//! Turns repeated looks into confirmed deadlocks.
//!
//! One look proves nothing, since its parts are read at different moments. But a thread whose wait
//! keeps its sequence number has released nothing in between, so a picture that holds from one
//! look to a later one, with every thread in it really asleep, was true all along.

use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;
use std::time::{Duration, Instant};

use rsync_posix_formats::watch::Kind;

use crate::cycles::disjoint_cycles;
use crate::process::{Place, Process};
use crate::report::Fault;
use crate::survey::{Holder, Standing, Survey, mutex_kind};
use crate::{Pid, Recording, stall};

const CONFIRMATION: Duration = Duration::from_millis(600);
/// For a default mutex whose owner has gone while other threads run: one of them may yet unlock
/// it, as it would post a semaphore.
const BENEFIT_OF_DOUBT: Duration = Duration::from_secs(10);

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

    fn is_still_blocked(&self, survey: &Survey) -> bool {
        survey.process(self.pid).is_some_and(|process| {
            *self == Self::new(&process, self.tid)
                && (self.sequence.is_none() || process.is_in_wait(self.tid))
        })
    }
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Deadlock {
    pub fault: Fault,
    /// In a cycle, each waits for the next.
    pub members: Vec<Member>,
    /// The lock and the thread that left it behind, which many may wait for.
    abandoned: Option<(Place, Pid)>,
}

#[derive(Default)]
pub struct Detector {
    is_second_opinion: bool,
    earlier_waits: BTreeSet<(Pid, u64)>,
    suspected_since: BTreeMap<Deadlock, Instant>,
    reported: BTreeSet<Deadlock>,
}

impl Detector {
    /// How often to look.
    pub const INTERVAL: Duration = Duration::from_millis(200);

    /// For a process in which another detector has already confirmed a deadlock: one look is enough.
    pub fn second_opinion() -> Self {
        Self {
            is_second_opinion: true,
            ..Self::default()
        }
    }

    /// The processes in which an untimed wait has lasted since the last call. Only they are worth
    /// the cost of a look.
    pub fn slow_processes(&mut self, live: &[Rc<Recording>]) -> Vec<Pid> {
        let earlier = std::mem::take(&mut self.earlier_waits);
        let mut pids = Vec::new();
        for recording in live {
            for thread in recording.threads() {
                if let Some(wait) = thread.wait.read().filter(|wait| !wait.timed) {
                    let wait = (thread.who.tid.get(), wait.sequence);
                    self.earlier_waits.insert(wait);
                    pids.extend(earlier.contains(&wait).then(|| recording.pid()));
                }
            }
        }
        pids.dedup();
        pids
    }

    /// Whether something looks like a deadlock and will soon be confirmed or cleared.
    pub fn has_suspicion(&self) -> bool {
        let is_open = |(deadlock, since): (_, &Instant)| {
            !self.reported.contains(deadlock) && since.elapsed() < 2 * CONFIRMATION
        };
        self.suspected_since.iter().any(is_open)
    }

    /// Looks at the processes `pids` and those that they wait for. Returns each deadlock once.
    pub fn look(&mut self, survey: &Survey, pids: &[Pid]) -> Vec<Deadlock> {
        let earlier = std::mem::take(&mut self.suspected_since);
        let mut confirmed = Vec::new();
        for (deadlock, patience) in suspects(survey, pids) {
            let since = earlier.get(&deadlock).copied().unwrap_or_else(Instant::now);
            let is_due = self.is_second_opinion || since.elapsed() >= patience;
            if is_due && !self.reported.contains(&deadlock) && holds(survey, &deadlock) {
                let is_same_lock = |other: &Deadlock| other.abandoned == deadlock.abandoned;
                if deadlock.abandoned.is_none() || !self.reported.iter().any(is_same_lock) {
                    confirmed.push(deadlock.clone());
                }
                self.reported.insert(deadlock.clone());
            }
            self.suspected_since.insert(deadlock, since);
        }
        confirmed
    }
}

/// Checks that the members sleep and then, afresh, that none has moved meanwhile: one that woke
/// another before falling asleep would have a new sequence number.
fn holds(survey: &Survey, deadlock: &Deadlock) -> bool {
    [survey, &Survey::new(survey.recordings)]
        .iter()
        .all(|survey| {
            deadlock
                .members
                .iter()
                .all(|member| member.is_still_blocked(survey))
        })
}

/// What looks like a deadlock now, and how long it must last.
fn suspects(survey: &Survey, pids: &[Pid]) -> Vec<(Deadlock, Duration)> {
    let roots: Vec<Rc<Process>> = pids.iter().filter_map(|&pid| survey.process(pid)).collect();
    let stalled: Vec<&Rc<Process>> = roots.iter().filter(|it| stall::is_stalled(it)).collect();
    let mut suspects = Vec::new();
    let mut graph = BTreeMap::<Member, Vec<Member>>::new();
    let mut pending: Vec<(Rc<Process>, Pid)> = Vec::new();
    for process in &roots {
        pending.extend(process.waits.keys().map(|&tid| (process.clone(), tid)));
    }
    while let Some((process, tid)) = pending.pop() {
        let waiter = Member::new(&process, tid);
        let wait = process
            .waits
            .get(&tid)
            .filter(|wait| wait.kind.is_owned() && !wait.timed);
        let Some(wait) = wait.filter(|_| !graph.contains_key(&waiter)) else {
            continue;
        };
        let mutex = mutex_kind(&process, wait);
        let others_could_unlock = mutex.is_some_and(|kind| kind.is_lax())
            && !stalled.iter().any(|it| it.pid == process.pid);
        // These can name a waiter as their holder before it has noticed.
        let is_handed_over = matches!(wait.kind, Kind::Lock | Kind::Monitor);
        let mut edges = Vec::new();
        for Holder {
            pid,
            tid: holder,
            standing,
            ..
        } in survey.holders(&process, tid)
        {
            match standing {
                Standing::Holds if holder == tid && (others_could_unlock || is_handed_over) => {}
                Standing::Holds | Standing::Queued => {
                    if let Some(home) = pid.and_then(|pid| survey.process(pid)) {
                        edges.push(Member::new(&home, holder));
                        pending.push((home, holder));
                    }
                }
                Standing::Gone if !mutex.is_some_and(|kind| kind.is_robust()) => {
                    let place = process.place_of(wait.address);
                    let is_doubtful = others_could_unlock && matches!(place, Place::Private { .. });
                    let abandoned = Some((place, holder));
                    let deadlock = Deadlock {
                        fault: Fault::OwnerGone,
                        members: vec![waiter],
                        abandoned,
                    };
                    suspects.push((
                        deadlock,
                        if is_doubtful {
                            BENEFIT_OF_DOUBT
                        } else {
                            CONFIRMATION
                        },
                    ));
                }
                Standing::Gone | Standing::BeforeFork | Standing::Nominal => {}
            }
        }
        graph.insert(waiter, edges);
    }
    let plain = |fault, members| {
        (
            Deadlock {
                fault,
                members,
                abandoned: None,
            },
            CONFIRMATION,
        )
    };
    for mut cycle in disjoint_cycles(&graph) {
        // The same cycle must compare equal wherever the search entered it.
        let first = (0..cycle.len())
            .min_by_key(|&index| cycle[index])
            .unwrap_or(0);
        cycle.rotate_left(first);
        suspects.push(plain(Fault::Cycle, cycle));
    }
    for process in stalled {
        let mut members = suspects.iter().flat_map(|(deadlock, _)| &deadlock.members);
        if !members.any(|member| member.pid == process.pid) {
            let everyone = process.threads.iter().map(|&tid| Member::new(process, tid));
            suspects.push(plain(Fault::AllBlocked, everyone.collect()));
        }
    }
    suspects
}
