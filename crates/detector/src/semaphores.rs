//! Semaphores that serve as locks, and the interpreters' locks that are made of them.
//!
//! A waiter needs any one holder to move, which is the reduction of a resource graph with several
//! instances. That gives a suspicion. Any thread may post, so a proof needs all of them stuck.

use std::rc::Rc;

use rsync_posix_formats::watch::objects::{History, SEMAPHORE_HISTORY};
use rsync_posix_formats::watch::{Kind, Thread, Waiting};

use crate::blocked::{Awaited, Evidence, Meaning};
use crate::graph::Need::{self, All, Any, On};
use crate::holder::{Holder, HolderState};
use crate::needs::{Dependency, Needs, Node, Rigour};
use crate::process::{Place, Process};
use crate::procfs::Pid;
use crate::scan::Scan;
use crate::signals;

pub struct Holding {
    pub holders: Vec<Holder>,
    pub evidence: Evidence,
}

impl Scan<'_> {
    fn meaning(&self, process: &Rc<Process>, tid: Pid) -> Option<Meaning> {
        self.probe?.meaning(self, process, tid)
    }

    /// Who has the units that thread `tid` waits for, if every one of them is accounted for.
    pub fn holding(&self, process: &Rc<Process>, tid: Pid, wait: &Waiting) -> Option<Holding> {
        if !matches!(wait.kind, Kind::Semaphore | Kind::Futex) {
            return None;
        }
        let recorded = || self.recorded_holding(process, tid, wait);
        let (holder, evidence) = match self.meaning(process, tid) {
            None | Some(Meaning::Lock(None)) => return recorded(),
            Some(Meaning::Lock(Some(known))) => known,
            Some(_) => return None,
        };
        // The interpreter's frames show who took a lock, but not that it was released meanwhile.
        let is_other = |it: &Holding| it.holders.iter().all(|it| it.tid != holder);
        let other = recorded().filter(|it| evidence != Evidence::Owned && is_other(it));
        Some(other.unwrap_or_else(|| Holding {
            holders: vec![holder_in(process, holder)],
            evidence,
        }))
    }

    fn recorded_holding(&self, process: &Process, tid: Pid, wait: &Waiting) -> Option<Holding> {
        let history = History(process.read_u32(wait.address + SEMAPHORE_HISTORY)?);
        let mut missing = history.units().filter(|_| wait.kind == Kind::Semaphore)?;
        let (mut holders, mut has_passed_on) = (Vec::new(), false);
        for (user, address) in self.users_of(process.place_of(wait.address)) {
            let serial = user.lock_info(Kind::Semaphore, address).map(|it| it.serial);
            for thread in user.recording.iter().flat_map(|it| it.threads()) {
                let mut holds = thread.holds();
                if let Some(hold) = holds.find(|it| it.claim.address.get() == address)
                    && Some(hold.claim.serial.get()) == serial
                {
                    missing = missing.checked_sub(hold.depth.get())?;
                    holders.push(holder_in(&user, thread.who.tid.get()));
                    has_passed_on |=
                        thread.used_before_signal.get() & Thread::semaphore_bit(address) != 0;
                }
            }
        }
        let holds_some = holders.iter().any(|holder| holder.tid == tid);
        let evidence = if history.0 & History::RETURNED != 0 {
            Evidence::Returned
        } else if holds_some && (holders.len() == 1 || has_passed_on) {
            Evidence::Weak
        } else {
            Evidence::Unreturned
        };
        (missing == 0).then_some(Holding { holders, evidence })
    }

    /// The wait of a thread, if it is for a semaphore with known holders.
    fn held_wait(&self, pid: Pid, tid: Pid) -> Option<(Rc<Process>, Waiting, Holding)> {
        let process = self.process(pid)?;
        let Awaited::Object(wait) = self.blocked(&process, tid)?.on else {
            return None;
        };
        let holding = self.holding(&process, tid, &wait)?;
        Some((process, wait, holding))
    }

    /// Why a cycle through semaphores, of these (pid, tid), is no more than suspected.
    pub(crate) fn semaphore_doubt(&self, members: &[(Pid, Pid)]) -> Option<String> {
        let waits = Vec::from_iter(members.iter().filter_map(|it| self.held_wait(it.0, it.1)));
        let (process, wait, _) = waits.first()?;
        let (verb, object) = match self.meaning(process, members[0].1) {
            Some(_) => ("release", "a Lock"),
            None => ("post", "a semaphore"),
        };
        let actor = match process.place_of(wait.address) {
            Place::Shared { .. } => "another thread, process or signal handler",
            Place::Private { .. } => "another thread or a signal handler",
        };
        let history = match waits.iter().all(|it| it.2.evidence == Evidence::Returned) {
            true => "; so far only the holders have posted these",
            false => "",
        };
        Some(format!(
            "{actor} may {verb} {object} that it does not hold{history}"
        ))
    }

    /// Whether a thread that has used the semaphore still runs. The last of several readers, say,
    /// posts what the first has taken.
    fn has_running_user(&self, process: &Process, address: u64) -> bool {
        let users = self.users_of(process.place_of(address));
        users.iter().any(|(user, address)| {
            let mut threads = user.recording.iter().flat_map(|it| it.threads());
            threads.any(|thread| {
                let tid = thread.who.tid.get();
                thread.semaphores_used.get() & Thread::semaphore_bit(*address) != 0
                    && user.has_thread(tid)
                    && self.blocked(user, tid).is_none()
            })
        })
    }
}

fn holder_in(process: &Process, tid: Pid) -> Holder {
    Holder {
        pid: Some(process.pid),
        tid,
        access: Kind::Semaphore,
        state: match process.has_thread(tid) {
            true => HolderState::Holds,
            false => HolderState::Gone,
        },
    }
}

impl Needs<'_> {
    /// `None` if the wait is like any other for an object that nobody holds.
    pub(crate) fn semaphore(
        &self,
        process: &Rc<Process>,
        tid: Pid,
        wait: &Waiting,
    ) -> Option<Dependency> {
        if wait.timed || !matches!(wait.kind, Kind::Semaphore | Kind::Futex) {
            return None;
        }
        let meaning = self.scan.meaning(process, tid);
        let is_proof = self.rigour == Rigour::Proof;
        // An interpreter always handles Ctrl-C, which ends a program but rescues none.
        let from_within = || match is_proof {
            true => Self {
                rigour: Rigour::Suspicion,
                ..*self
            }
            .wakers(process, wait),
            false => self.wakers(process, wait),
        };
        let at_most_suspected = || {
            if is_proof {
                Need::NOTHING
            } else {
                from_within()
            }
        };
        let holding = match meaning {
            Some(Meaning::Idle) => return Some(Dependency::new(Need::NOTHING, Vec::new())),
            Some(Meaning::Join(Some(other))) => {
                let other = Node::Thread(process.pid, other);
                return Some(Dependency::new(On(other), vec![other]));
            }
            Some(Meaning::Join(None)) => return Some(Dependency::new(from_within(), Vec::new())),
            _ => self.scan.holding(process, tid, wait),
        };
        let Some(Holding { holders, evidence }) = holding else {
            let need = match meaning? {
                Meaning::Lock(_) if process.bequest(wait.address).is_some() => from_within(),
                _ => at_most_suspected(),
            };
            return Some(Dependency::new(need, Vec::new()));
        };
        // What a thread has left behind, it has probably left for another to post.
        let node = |it: &Holder| {
            Some(Node::Thread(it.pid?, it.tid)).filter(|_| it.state == HolderState::Holds)
        };
        let any_holder = Any(holders
            .iter()
            .map(|it| node(it).map_or(Need::NOTHING, On))
            .collect());
        let handler = |signals| On(Node::Handler(process.pid, signals));
        let need = match (evidence, meaning) {
            (Evidence::Weak, None) => return None,
            (Evidence::Weak, Some(_)) => at_most_suspected(),
            _ if !is_proof => All(vec![any_holder, from_within()]),
            // An interpreter's handler can raise an exception in any wait.
            (Evidence::Owned, _) => Any(vec![any_holder, handler(signals::WORK)]),
            (Evidence::Scoped, _) => Any(vec![any_holder, from_within()]),
            (_, Some(_)) => Any(vec![
                any_holder,
                from_within(),
                handler(signals::TO_A_SERVICE),
            ]),
            (_, None) => self.wakers(process, wait),
        };
        Some(Dependency::new(
            need,
            holders.iter().filter_map(node).collect(),
        ))
    }

    /// Whether a suspected cycle is telling enough to be shown without the usual delay.
    /// `is_stalled` says that none of a process's threads runs.
    pub(crate) fn is_telling(&self, cycle: &[Node], is_stalled: impl Fn(Pid) -> bool) -> bool {
        let judge = |&node: &Node| {
            let Node::Thread(pid, tid) = node else {
                return None;
            };
            let Some((process, wait, holding)) = self.scan.held_wait(pid, tid) else {
                return (cycle.len() == 1 && self.scan.is_in_handler(pid, tid)).then_some(true);
            };
            let is_relock = holding.holders.iter().all(|holder| holder.tid == tid);
            Some(
                holding.evidence >= Evidence::Scoped
                    || (is_relock && self.scan.is_in_handler(pid, tid))
                    || is_stalled(pid)
                    || !(is_relock || self.scan.has_running_user(&process, wait.address)),
            )
        };
        cycle
            .iter()
            .filter_map(judge)
            .reduce(|all, it| all && it)
            .unwrap_or(false)
    }
}
