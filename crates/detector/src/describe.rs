//! Puts names on what a scan has seen.

use std::rc::Rc;

use rsync_posix_formats::watch::{Claim, Kind, Waiting};

use crate::blocked::{Awaited, Descriptor};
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
        let waiting_step = traces.first().and_then(Trace::wait);
        let noun = waiting_step.map_or("end".into(), |step| step.lock.noun());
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
            _ if processes > 1 => format!(
                "all {count} threads of {processes} processes are blocked, and {waker} can wake them"
            ),
            _ => format!("all {count} threads are blocked, and {waker} can wake them"),
        };
        let awaits = |kind| {
            traces
                .iter()
                .filter_map(Trace::wait)
                .any(|it| it.lock.kind == kind)
        };
        let doubt = match deadlock.fault {
            Fault::Cycle
                if awaits(Kind::Pipe) || traces.iter().any(|it| !it.children.is_empty()) =>
            {
                "another thread or a signal handler may end one of the waits"
            }
            Fault::Cycle => "another thread may release a default mutex or a record lock",
            _ if awaits(Kind::Semaphore) => "a signal handler may post a semaphore",
            _ => "a signal handler may end one of the waits",
        };
        let semaphore_doubt = (deadlock.fault == Fault::Cycle)
            .then(|| self.scan.semaphore_doubt(&members))
            .flatten();
        let doubt = semaphore_doubt.as_deref().unwrap_or(doubt);
        let (cause, remark) = self.cause(&traces).map(|it| (it.summary, it.note)).unzip();
        // An idle service, or one that another thread will free, looks the same.
        let verdict = match is_warning {
            false => "deadlock: ",
            true if deadlock.fault == Fault::AllBlocked || semaphore_doubt.is_some() => "",
            true => "probable deadlock: ",
        };
        let mut notes = Vec::from_iter(remark.into_iter().chain(self.bystanders(&members)));
        notes.extend(is_warning.then(|| format!("the program runs on, since {doubt}")));
        Finding {
            fault: deadlock.fault,
            is_warning,
            summary: format!("{verdict}{}", cause.flatten().unwrap_or(summary)),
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
        let mut traces: Vec<Trace> = threads
            .iter()
            .map(|&(pid, tid)| self.trace(self.thread(Some(pid), tid, false)))
            .collect();
        let mut waits = Vec::new();
        for (index, &(pid, tid)) in threads.iter().enumerate() {
            let Some(process) = self.scan.process(pid) else {
                continue;
            };
            let thread = |pid, tid| self.thread(Some(pid), tid, false);
            let mut step = match self.scan.blocked(&process, tid).map(|it| it.on) {
                None => continue,
                Some(Awaited::Thread(other)) => {
                    traces[index].joins = Some(thread(pid, other));
                    continue;
                }
                Some(Awaited::Children(pids)) => {
                    traces[index].children = pids.iter().map(|&pid| thread(pid, pid)).collect();
                    continue;
                }
                Some(Awaited::Descriptor(descriptor)) => self.descriptor_wait(descriptor),
                Some(Awaited::Object(wait)) => {
                    let wait = wait.retaking().filter(|_| is_cycle).unwrap_or(wait);
                    self.object_wait(&process, tid, &wait, &mut traces)
                }
            };
            if let Some(position) = &traces[index].position {
                step.stack = position.stack.clone();
            } else if let Some(wait) = process.waits.get(&tid) {
                step.stack = Namer::live(self.symbols, &process).blocked_stack(wait.registers);
            }
            waits.push((index, step));
        }
        for (index, wait) in waits {
            traces[index].steps.push(wait);
        }
        self.add_holders_before_fork(&mut traces);
        if let Some(probe) = self.scan.probe {
            probe.translate(self.scan, &mut traces);
        }
        traces
    }

    fn trace(&self, thread: Thread) -> Trace {
        let position = || {
            let probe = self.scan.probe.filter(|_| !thread.ended)?;
            probe.position(&self.scan.process(thread.pid?)?, thread.tid)
        };
        Trace {
            position: position(),
            ..Trace::new(thread, Vec::new())
        }
    }

    /// Also adds to the holders' traces that they hold it.
    fn object_wait(
        &self,
        process: &Rc<Process>,
        tid: Pid,
        wait: &Waiting,
        traces: &mut Vec<Trace>,
    ) -> Step {
        let place = process.place_of(wait.address);
        let lock = self.awaited_lock(process, tid, wait);
        let mut holders = Vec::new();
        for holder in self.scan.holders(process, tid, wait) {
            let thread = self.thread(holder.pid, holder.tid, holder.state == HolderState::Gone);
            if matches!(holder.state, HolderState::Holds | HolderState::Gone) {
                let known = traces.iter().position(|it| it.thread == thread);
                let position = known.unwrap_or_else(|| {
                    traces.push(self.trace(thread.clone()));
                    traces.len() - 1
                });
                let steps = &mut traces[position].steps;
                if !steps.iter().any(|step| step.lock.id == lock.id) {
                    steps.push(self.hold(&holder, place, wait.address, lock.clone()));
                }
            }
            holders.push((thread, holder.state));
        }
        let timed = wait.timed;
        Step {
            action: Action::Waits { timed, holders },
            access: wait.kind,
            lock,
            stack: Vec::new(),
        }
    }

    fn descriptor_wait(&self, descriptor: Descriptor) -> Step {
        let holder = |pid| {
            let process = self.scan.process(pid);
            let (tid, state) = match process.as_ref().map(|it| it.threads.as_slice()) {
                _ if descriptor.lock.kind == Kind::Pipe => (pid, HolderState::OtherEnd),
                Some(&[only]) => (only, HolderState::Holds),
                _ => (pid, HolderState::Process),
            };
            (self.thread(Some(pid), tid, false), state)
        };
        let pids = distinct(descriptor.groups.iter().flatten().copied());
        Step {
            action: Action::Waits {
                timed: false,
                holders: pids.into_iter().map(holder).collect(),
            },
            access: descriptor.side,
            lock: descriptor.lock,
            stack: Vec::new(),
        }
    }

    /// Of a shared lock, only the process that initialised it knows the origin.
    fn awaited_lock(&self, process: &Rc<Process>, tid: Pid, wait: &Waiting) -> Lock {
        let mut lock = Namer::live(self.symbols, process).lock(wait.kind, wait.address, None);
        if wait.kind == Kind::RecordLock {
            return self
                .scan
                .table(process, wait.address)
                .and_then(|table| table.awaited_by(tid))
                .unwrap_or(lock);
        }
        if let Some(probe) = self.scan.probe {
            probe.name(process, tid, wait, &mut lock);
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
            let remembered = || self.scan.probe?.thread_name(tid);
            pid.and_then(|_| procfs::thread_name(tid).or_else(remembered))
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
        let awaited = |process: &Rc<Process>, tid| match self.scan.blocked(process, tid)?.on {
            Awaited::Object(wait) if wait.kind != Kind::RecordLock => Some(wait.address),
            _ => None,
        };
        let place = |&(pid, tid): &(Pid, Pid)| {
            let process = self.scan.process(pid)?;
            Some(process.place_of(awaited(&process, tid)?))
        };
        let mut others = 0;
        for place in distinct(members.iter().filter_map(place)) {
            for (process, address) in self.scan.users_of(place) {
                let is_queued = |&&tid: &&Pid| {
                    awaited(&process, tid) == Some(address)
                        && !members.contains(&(process.pid, tid))
                };
                others += process.threads.iter().filter(is_queued).count();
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
