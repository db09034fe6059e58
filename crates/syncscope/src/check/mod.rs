//! What `check` adds: lock orders that could deadlock, and misuse.

mod order;

use std::collections::HashSet;

use rsync_posix_detector::Recording;
use rsync_posix_detector::naming::Namer;
use rsync_posix_detector::report::{Action, Fault, Finding, Step, Thread, Trace};
use rsync_posix_formats::watch::{Claim, Dependency, Destruction, Kind};

use crate::suppress::Suppressions;

pub struct Verdict {
    pub findings: Vec<Finding>,
    pub is_cut_short: bool,
}

/// How much there was to check.
#[derive(Clone, Copy, Default)]
pub struct Coverage {
    pub processes: u64,
    /// Those that made a call of the library's.
    pub threads: u64,
    pub locks: u64,
    /// Distinct ways in which a lock was taken while others were held.
    pub nestings: u64,
}

impl Coverage {
    pub fn add(&mut self, recording: &Recording) {
        // Version 0.1 of the library counts nothing, but shows at least these.
        let nested = recording
            .dependencies
            .iter()
            .flat_map(|(_, it)| recording.held_by(it).iter().chain([&it.wanted]));
        let locks = nested.map(Claim::identity).collect::<HashSet<_>>().len();
        self.threads +=
            u64::from(recording.header.threads_met.get()).max(recording.threads().len() as u64);
        self.locks += u64::from(recording.header.locks_met.get()).max(locks as u64);
        self.nestings += recording.dependencies.iter().count() as u64;
    }
}

struct Checker<'a> {
    recording: &'a Recording,
    namer: Namer<'a>,
}

pub fn run(recording: &Recording, namer: Namer, suppressions: &Suppressions) -> Verdict {
    let checker = Checker { recording, namer };
    let mut verdict = checker.lock_order(suppressions);
    let destructions = recording.destructions.iter();
    verdict
        .findings
        .extend(destructions.map(|(_, destruction)| checker.destruction(destruction)));
    verdict.findings.extend(checker.abandoned_locks());
    verdict
}

impl Checker<'_> {
    fn lock_order(&self, suppressions: &Suppressions) -> Verdict {
        let access = |claim: &Claim| order::Access {
            lock: claim.identity(),
            kind: claim.kind().unwrap_or(Kind::Mutex),
            stack: claim.stack.get(),
            is_signal: self.is_handed_off(claim),
        };
        let dependencies: Vec<&Dependency> = self
            .recording
            .dependencies
            .iter()
            .map(|(_, it)| it)
            .collect();
        let nestings: Vec<order::Nesting> = dependencies
            .iter()
            .map(|it| order::Nesting {
                held: self.recording.held_by(it).iter().map(access).collect(),
                wanted: access(&it.wanted),
            })
            .collect();
        let mut findings = Vec::new();
        let mut has_suppressed = false;
        let is_complete = order::find_cycles(&nestings, |cycle| {
            let trace = |link: &order::Link| {
                let dependency = dependencies[link.nesting];
                let held = self.step(
                    Action::Holds,
                    &self.recording.held_by(dependency)[link.held],
                );
                trace(
                    self.namer.recorded_thread(&dependency.who),
                    [held, self.step(Action::Takes, &dependency.wanted)],
                )
            };
            let finding = Finding {
                fault: Fault::LockOrder,
                is_warning: false,
                summary: format!("possible deadlock: {} locks are taken in conflicting orders", cycle.len()),
                traces: cycle.iter().map(trace).collect(),
                notes: vec!["threads that do this at the same time deadlock; always take these locks in one order".into()],
            };
            let counts = !suppressions.silences(&finding);
            if counts || !std::mem::replace(&mut has_suppressed, true) {
                findings.push(finding);
            }
            counts
        });
        Verdict {
            findings,
            is_cut_short: !is_complete,
        }
    }

    fn destruction(&self, destruction: &Destruction) -> Finding {
        let destroyer = self.namer.recorded_thread(&destruction.destroyer);
        let destroys = self.step(Action::Destroys, &destruction.destroyed);
        let summary = format!(
            "misuse: a {} was destroyed while it was held",
            destroys.access.noun()
        );
        let holder = self.namer.recorded_thread(&destruction.holder);
        let holds = self.step(Action::Holds, &destruction.held);
        let traces = if holder.tid == destroyer.tid {
            vec![trace(destroyer, [holds, destroys])]
        } else {
            vec![trace(holder, [holds]), trace(destroyer, [destroys])]
        };
        Finding {
            fault: Fault::DestroyedWhileHeld,
            is_warning: false,
            summary,
            traces,
            notes: Vec::new(),
        }
    }

    fn abandoned_locks(&self) -> impl Iterator<Item = Finding> {
        self.recording
            .threads()
            .iter()
            .filter(|thread| thread.ended.get() != 0)
            .filter_map(|thread| {
                let held = thread
                    .unreleased()
                    .filter(|claim| !self.is_handed_off(claim));
                let steps: Vec<Step> = held.map(|claim| self.step(Action::Holds, claim)).collect();
                let summary = match steps.as_slice() {
                    [] => return None,
                    [only] => format!(
                        "misuse: a thread ended while it held a {}",
                        only.access.noun()
                    ),
                    many => format!("misuse: a thread ended while it held {} locks", many.len()),
                };
                let thread = Thread {
                    ended: true,
                    ..self.namer.recorded_thread(&thread.who)
                };
                Some(Finding {
                    fault: Fault::EndedWhileHolding,
                    is_warning: false,
                    summary,
                    traces: vec![trace(thread, steps)],
                    notes: Vec::new(),
                })
            })
    }

    fn is_handed_off(&self, claim: &Claim) -> bool {
        self.recording.handed_off.find(claim.identity()).is_some()
    }

    fn step(&self, action: Action, claim: &Claim) -> Step {
        let access = claim.kind().unwrap_or(Kind::Mutex);
        let lock = self
            .namer
            .lock(access, claim.address.get(), Some(claim.origin()));
        Step {
            action,
            access,
            lock,
            stack: self.namer.recorded_stack(claim.stack.get()),
        }
    }
}

fn trace(thread: Thread, steps: impl Into<Vec<Step>>) -> Trace {
    Trace::new(thread, steps.into())
}
