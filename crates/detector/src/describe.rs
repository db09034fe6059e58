//! Puts names on what a scan has seen.

use rsync_posix_formats::watch::{Claim, Kind, Waiting};

use crate::holder::{Holder, HolderState};
use crate::naming::{Namer, Symbols};
use crate::process::{Place, Process};
use crate::procfs::{self, Pid};
use crate::recording::Recording;
use crate::report::{Action, Fault, Finding, Lock, Step, Thread, Trace};
use crate::scan::Scan;
pub use crate::suspects::Deadlock;

pub struct Describer<'a> {
    pub scan: &'a Scan<'a>,
    pub symbols: &'a dyn Symbols,
}

impl Describer<'_> {
    pub fn deadlock(&self, deadlock: &Deadlock) -> Finding {
        let members: Vec<(Pid, Pid)> = deadlock.members.iter().map(|it| (it.pid, it.tid)).collect();
        let traces = self.tell(&members, deadlock.fault == Fault::Cycle);
        let count = members.len();
        let processes = distinct(members.iter().map(|member| member.0)).len();
        let waiting_step = traces.first().and_then(|trace| trace.steps.last());
        let noun = waiting_step.map_or("lock", |step| step.access.noun());
        let is_warning = deadlock.is_warning();
        let waker = if is_warning {
            "only a signal"
        } else {
            "nothing"
        };
        let summary = match deadlock.fault {
            Fault::Cycle if count == 1 => format!("a thread waits for its own {noun}"),
            Fault::Cycle if processes > 1 => {
                format!("{count} threads in {processes} processes wait for each other")
            }
            Fault::Cycle => format!("{count} threads wait for each other"),
            Fault::OwnerGone => format!("the owner of an awaited {noun} has ended"),
            _ if count == 1 => format!("the only thread is blocked, and {waker} can wake it"),
            _ => format!("all {count} threads are blocked, and {waker} can wake them"),
        };
        let doubt = match deadlock.fault {
            Fault::Cycle => "another thread may release a default mutex or a record lock",
            _ => "a signal handler may post a semaphore",
        };
        let mut notes = Vec::from_iter(self.bystanders(&members));
        notes.extend(is_warning.then(|| format!("the program runs on, since {doubt}")));
        Finding {
            fault: deadlock.fault,
            is_warning,
            summary: format!(
                "{}deadlock: {summary}",
                if is_warning { "probable " } else { "" }
            ),
            traces,
            notes,
        }
    }

    /// What each of `threads`, given as (pid, tid), waits for, and then the other holders of that.
    pub fn traces(&self, threads: &[(Pid, Pid)]) -> Vec<Trace> {
        self.tell(threads, false)
    }

    /// A condition wait is part of a cycle by its mutex.
    fn tell(&self, threads: &[(Pid, Pid)], is_cycle: bool) -> Vec<Trace> {
        let trace = |thread| Trace {
            thread,
            steps: Vec::new(),
            joins: None,
        };
        let mut traces: Vec<Trace> = threads
            .iter()
            .map(|&(pid, tid)| trace(self.thread(Some(pid), tid, false)))
            .collect();
        let mut waits = Vec::new();
        for (index, &(pid, tid)) in threads.iter().enumerate() {
            let Some(process) = self.scan.process(pid) else {
                continue;
            };
            traces[index].joins = process
                .joined_by(tid)
                .map(|other| self.thread(Some(pid), other, false));
            let Some(wait) = process
                .waits
                .get(&tid)
                .filter(|_| traces[index].joins.is_none())
            else {
                continue;
            };
            let wait = &wait.retaking().filter(|_| is_cycle).unwrap_or(*wait);
            let place = process.place_of(wait.address);
            let lock = self.awaited_lock(&process, tid, wait);
            let mut holders = Vec::new();
            for holder in self.scan.holders(&process, tid, wait) {
                let thread = self.thread(holder.pid, holder.tid, holder.state == HolderState::Gone);
                if matches!(holder.state, HolderState::Holds | HolderState::Gone) {
                    let position = traces
                        .iter()
                        .position(|it| it.thread == thread)
                        .unwrap_or_else(|| {
                            traces.push(trace(thread.clone()));
                            traces.len() - 1
                        });
                    let steps = &mut traces[position].steps;
                    if !steps.iter().any(|step| step.lock.id == lock.id) {
                        steps.push(self.hold(&holder, place, wait.address, lock.clone()));
                    }
                }
                holders.push((thread, holder.state));
            }
            let stack = Namer::live(self.symbols, &process).blocked_stack(wait.registers);
            let action = Action::Waits {
                timed: wait.timed,
                holders,
            };
            waits.push((
                index,
                Step {
                    action,
                    access: wait.kind,
                    lock,
                    stack,
                },
            ));
        }
        for (index, wait) in waits {
            traces[index].steps.push(wait);
        }
        traces
    }

    /// Of a shared lock, only the process that initialised it knows the origin.
    fn awaited_lock(&self, process: &Process, tid: Pid, wait: &Waiting) -> Lock {
        let mut lock = Namer::live(self.symbols, process).lock(wait.kind, wait.address, None);
        if wait.kind == Kind::RecordLock {
            return self
                .scan
                .table(process, wait.address)
                .and_then(|table| table.awaited_by(tid))
                .unwrap_or(lock);
        }
        for (user, address) in self.scan.users_of(process.place_of(wait.address)) {
            if user.pid != process.pid && !lock.origin.as_ref().is_some_and(|it| it.initialised) {
                let theirs = Namer::live(self.symbols, &user).lock(wait.kind, address, None);
                lock.origin = theirs.origin.filter(|it| it.initialised).or(lock.origin);
            }
        }
        lock
    }

    fn hold(&self, holder: &Holder, place: Place, address: u64, lock: Lock) -> Step {
        let process = holder.pid.and_then(|pid| self.scan.process(pid));
        let addresses = process.as_ref().map(|process| process.addresses_of(place));
        let is_match = |claim: &&Claim| match &addresses {
            Some(addresses) => addresses.contains(&claim.address.get()),
            // A dead process has no mappings, but the place within the page is the same in all.
            None => {
                claim.address.get() % 4096 == address % 4096 && claim.kind() == Some(holder.access)
            }
        };
        let stack = self.with_recording(holder.pid, |recording| {
            let threads = recording
                .threads()
                .iter()
                .filter(|it| it.who.tid.get() == holder.tid);
            let claim = threads
                .flat_map(|it| it.holds())
                .map(|hold| &hold.claim)
                .find(is_match)?;
            let namer = Namer {
                symbols: self.symbols,
                process: process.as_deref(),
                recording: Some(recording),
            };
            Some(namer.recorded_stack(claim.stack.get()))
        });
        Step {
            action: Action::Holds,
            access: holder.access,
            lock,
            stack: stack.unwrap_or_default(),
        }
    }

    pub fn thread(&self, pid: Option<Pid>, tid: Pid, ended: bool) -> Thread {
        let name = if ended {
            self.with_recording(pid, |recording| {
                let thread = recording
                    .threads()
                    .iter()
                    .find(|it| it.who.tid.get() == tid)?;
                Namer::recorded(self.symbols, recording)
                    .recorded_thread(&thread.who)
                    .name
            })
        } else {
            pid.and_then(|_| procfs::thread_name(tid))
        };
        Thread {
            pid,
            tid,
            name,
            ended,
        }
    }

    fn with_recording<T>(
        &self,
        pid: Option<Pid>,
        read: impl FnOnce(&Recording) -> Option<T>,
    ) -> Option<T> {
        let pid = pid?;
        let known = self
            .scan
            .recordings
            .iter()
            .rfind(|it| it.pid() == pid)
            .cloned();
        read(&*known.or_else(|| self.scan.process(pid)?.recording.clone())?)
    }

    fn bystanders(&self, members: &[(Pid, Pid)]) -> Option<String> {
        let awaited = |&(pid, tid): &(Pid, Pid)| {
            let process = self.scan.process(pid)?;
            let wait = process
                .waits
                .get(&tid)
                .filter(|wait| wait.kind != Kind::RecordLock)?;
            Some(process.place_of(wait.address))
        };
        let mut others = 0;
        for place in distinct(members.iter().filter_map(awaited)) {
            for (process, address) in self.scan.users_of(place) {
                let waiters = process
                    .waits
                    .iter()
                    .filter(|(_, wait)| wait.address == address);
                others += waiters
                    .filter(|&(&tid, _)| !members.contains(&(process.pid, tid)))
                    .count();
            }
        }
        match others {
            0 => None,
            1 => Some("1 more thread is queued behind them".into()),
            _ => Some(format!("{others} more threads are queued behind them")),
        }
    }
}

/// For short lists. A set would add its code to the library.
fn distinct<T: PartialEq>(items: impl Iterator<Item = T>) -> Vec<T> {
    let mut seen = Vec::new();
    for item in items {
        if !seen.contains(&item) {
            seen.push(item);
        }
    }
    seen
}
