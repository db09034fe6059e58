//! Names a signal handler or a `fork` where that is what has led to a hang.

use std::rc::Rc;

use rsync_posix_formats::watch::Bequest;

use crate::blocked::Awaited;
use crate::describe::Describer;
use crate::holder::HolderState;
use crate::naming::Namer;
use crate::process::{Place, Process};
use crate::procfs::{self, Pid};
use crate::report::{Action, Frame, Step, Thread, Trace};
use crate::scan::Scan;

/// What a finding should say of itself.
pub struct Cause {
    /// `None` if it may be a coincidence.
    pub summary: Option<String>,
    pub note: String,
}

impl Process {
    /// What the parent of this child of `fork` held of the private lock at `address`.
    pub fn bequest(&self, address: u64) -> Option<&Bequest> {
        let bequests = &self.recording.as_ref()?.bequests;
        let bequest = bequests.get(bequests.find(Bequest::key(address))?)?;
        matches!(self.place_of(address), Place::Private { .. }).then_some(bequest)
    }

    /// Whether `holder` had the lock at the fork, and is not the thread that lives on here.
    pub fn was_left_behind(&self, holder: Pid, address: u64) -> bool {
        let bequest = self.bequest(address);
        bequest.is_some_and(|it| it.holder.tid.get() == holder && it.is_left_behind.get() != 0)
    }
}

impl Scan<'_> {
    pub fn is_in_handler(&self, pid: Pid, tid: Pid) -> bool {
        let position = || self.probe?.position(&self.process(pid)?, tid);
        position().is_some_and(|it| it.stack.iter().any(|frame| frame.interrupted_by.is_some()))
    }
}

impl Describer<'_> {
    /// Adds the parent's threads that held, at a fork, the locks that `traces` wait for.
    pub(crate) fn add_holders_before_fork(&self, traces: &mut Vec<Trace>) {
        for index in 0..traces.len() {
            let Some((process, address)) = self.awaited_address(&traces[index].thread) else {
                continue;
            };
            let (Some(bequest), Some(wait)) =
                (process.bequest(address), traces[index].steps.last_mut())
            else {
                continue;
            };
            let (pid, tid) = (bequest.parent.get(), bequest.holder.tid.get());
            let Action::Waits { holders, .. } = &mut wait.action else {
                continue;
            };
            // A lock that names no holder may have been free at the fork, and taken since.
            let is_it = match holders.as_slice() {
                [] => {
                    (process.recording.iter().flat_map(|it| it.threads()))
                        .flat_map(|thread| thread.holds())
                        .all(|hold| hold.claim.address.get() != address)
                        && process
                            .lock_info(wait.access, address)
                            .is_none_or(|it| !it.handed_off)
                }
                [(holder, HolderState::BeforeFork)] => holder.tid == tid,
                _ => false,
            };
            if !is_it {
                continue;
            }
            let namer = Namer::live(self.symbols, &process);
            let present_name = procfs::thread_name(tid).filter(|_| procfs::is_thread_of(pid, tid));
            let thread = Thread {
                pid: Some(pid),
                tid,
                name: present_name.or(namer.recorded_thread(&bequest.holder).name),
                ended: false,
            };
            *holders = vec![(thread.clone(), HolderState::BeforeFork)];
            let step = Step {
                action: Action::Holds,
                access: wait.lock.kind,
                lock: wait.lock.clone(),
                stack: namer.recorded_stack(bequest.taken.get()),
            };
            if !traces.iter().any(|it| it.thread == thread) {
                traces.push(Trace::new(thread, vec![step]));
            }
        }
    }

    fn awaited_address(&self, thread: &Thread) -> Option<(Rc<Process>, u64)> {
        let process = self.scan.process(thread.pid?)?;
        match self.scan.blocked(&process, thread.tid)?.on {
            Awaited::Object(wait) => Some((process, wait.address)),
            _ => None,
        }
    }

    pub(crate) fn cause(&self, traces: &[Trace]) -> Option<Cause> {
        let causes = traces
            .iter()
            .filter_map(|it| self.fork(it).or_else(|| handler(it)));
        causes.min_by_key(|cause| cause.summary.is_none())
    }

    fn fork(&self, trace: &Trace) -> Option<Cause> {
        let wait = trace.wait()?;
        let Action::Waits { holders, .. } = &wait.action else {
            return None;
        };
        let (holder, _) = holders.iter().find(|it| it.1 == HolderState::BeforeFork)?;
        let (process, address) = self.awaited_address(&trace.thread)?;
        let frames = process.bequest(address).into_iter().flat_map(|it| &it.fork);
        let stack = Namer::live(self.symbols, &process)
            .stack(frames.map(|it| it.get()).take_while(|&it| it != 0));
        let place = match stack.as_slice() {
            [] => String::new(),
            [site] => format!(" at {site}"),
            [site, caller, ..] => format!(" at {site} from {caller}"),
        };
        let fate = match process.was_left_behind(holder.tid, address) {
            true => format!("so {holder} is not there to release it"),
            false => "and nothing in the child has released it".into(),
        };
        Some(Cause {
            summary: Some(format!(
                "a child of fork waits for a {} that was held at the fork",
                wait.lock.noun()
            )),
            note: format!(
                "the fork{place} copied the held lock and only the calling thread, {fate}"
            ),
        })
    }
}

fn handler(trace: &Trace) -> Option<Cause> {
    let wait = trace.wait()?;
    let boundary = wait
        .stack
        .iter()
        .position(|it| it.interrupted_by.is_some())?;
    let (inside, interrupted) = wait.stack.split_at(boundary);
    let signal = interrupted[0].interrupted_by.as_ref()?;
    let has_handler = |stack: &[Frame]| {
        let handler = inside.last().and_then(|it| it.function.as_ref());
        handler.is_some() && stack.iter().any(|it| it.function.as_ref() == handler)
    };
    // A handler may also take a lock twice by itself.
    let is_interrupted_hold = |step: &Step| {
        matches!(step.action, Action::Holds)
            && step.lock.id == wait.lock.id
            && (has_handler(interrupted) || !has_handler(&step.stack))
    };
    let summary = || {
        format!(
            "a signal handler for {signal} waits for a {} that its own thread holds",
            wait.lock.noun()
        )
    };
    Some(Cause {
        summary: trace.steps.iter().any(is_interrupted_hold).then(summary),
        note: format!(
            "{signal} interrupted {} at {}, which cannot go on until the signal handler returns; \
             a handler must take no lock that the interrupted code may hold",
            trace.thread, interrupted[0]
        ),
    })
}
