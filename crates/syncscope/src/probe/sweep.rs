//! When threads are sampled: a few at a time while a program runs, or all at once for a report.

use std::collections::{HashMap, HashSet};
use std::rc::Rc;
use std::time::{Duration, Instant};

use rsync_posix_detector::Pid;
use rsync_posix_detector::process::Process;
use rsync_posix_detector::report::State;
use rsync_posix_detector::scan::Probe;
use rsync_posix_detector::scan::Scan;

use super::sample::{Pulse, Sample, Ticks, may_be_in_long_call};
use super::state::{Kept, Prober, Refusal, Seen};
use super::{Family, interrupt};

/// What a sweep may spend on each class of threads. A new sample costs this much more than
/// finding that the last one still holds.
const BUDGET: usize = 64;
const SAMPLE_COST: usize = 4;
const NEW_THREADS: usize = 256;
const LAYOUTS: usize = 4;
const LAYOUT_LIFETIME: Duration = Duration::from_secs(1);

/// For a report: how long running threads get to fall asleep, and all the others to stop.
const GRACE: Duration = Duration::from_millis(40);
const SURVEY_TIMEOUT: Duration = Duration::from_millis(700);

impl Prober {
    /// Brings the thread's sample up to date.
    pub(super) fn refresh(&self, process: &Process, tid: Pid) -> Option<Rc<Sample>> {
        let known = self.sample(tid);
        if self.is_memory {
            return known;
        }
        let Some(pulse) = Pulse::of(tid) else {
            // Its last sample may yet be wanted, but must not pass for a present wait.
            return None;
        };
        let sequence = process.waits.get(&tid).map(|wait| wait.sequence);
        let sample = known
            .filter(|it| it.is_current(&pulse) && it.sequence == sequence)
            .unwrap_or_else(|| Rc::new(Sample::take(process, tid, pulse)));
        self.keep(tid, &sample);
        Some(sample)
    }

    pub(super) fn keep(&self, tid: Pid, sample: &Rc<Sample>) {
        let now = Instant::now();
        let mut threads = self.threads.borrow_mut();
        let seen = threads.entry(tid).or_insert_with(|| Seen {
            sample: sample.clone(),
            last_located: None,
            checked: now,
            awake_since: now,
            refusal: None,
        });
        if sample.pulse.sleeps != seen.sample.pulse.sleeps || sample.context.is_some() {
            seen.awake_since = now;
        }
        if sample.context.is_some() {
            seen.last_located = Some(sample.clone());
        }
        (seen.sample, seen.checked) = (sample.clone(), now);
    }

    /// Stops the thread if it has run for a while without sleeping, and not in the kernel. It is
    /// then unlikely to be in a call that a stop would cut short.
    fn stop(&self, process: &Process, tid: Pid, earlier: Ticks, time_limit: Duration) {
        let is_due = self.threads.borrow().get(&tid).is_some_and(|seen| {
            seen.sample.pulse.state == State::Running
                && seen.sample.sequence.is_none()
                && seen.checked - seen.awake_since >= GRACE / 2
        });
        let sleeps = self.sample(tid).map(|it| it.pulse.sleeps);
        let is_awake = |it: &Pulse| it.state == State::Running && Some(it.sleeps) == sleeps;
        let Some(mut pulse) = is_due.then(|| Pulse::of(tid)).flatten().filter(is_awake) else {
            return;
        };
        let context = match may_be_in_long_call(tid, earlier) {
            true => Err(Refusal::InKernel),
            false => {
                interrupt::context_of(process.memory(), tid, time_limit).map_err(Refusal::Ptrace)
            }
        };
        let refusal = context.as_ref().err().copied();
        pulse.sleeps += u64::from(context.is_ok());
        self.keep(
            tid,
            &Rc::new(Sample::new(process, tid, pulse, None, context.ok())),
        );
        if let Some(seen) = self.threads.borrow_mut().get_mut(&tid) {
            seen.awake_since = Instant::now();
            seen.refusal = refusal;
        }
    }

    /// The processes that can be read. Forgets the threads that they no longer have.
    fn open(&self, scan: &Scan) -> Vec<Rc<Process>> {
        self.names.take();
        let members = self.circle.members().into_iter();
        let processes: Vec<_> = members.filter_map(|pid| scan.process(pid)).collect();
        let live: HashSet<Pid> = processes
            .iter()
            .flat_map(|it| &it.threads)
            .copied()
            .collect();
        self.threads
            .borrow_mut()
            .retain(|tid, _| live.contains(tid));
        processes
    }

    /// Samples the threads that have gone longest without, within a budget. Gives the processes
    /// of the family in which a thread may be blocked. Stops nothing: the program may be healthy.
    pub fn sweep(&self, scan: &Scan) -> Vec<Pid> {
        self.circle.narrow();
        let sweeps = self.sweeps.replace(self.sweeps.get() + 1);
        if sweeps.is_multiple_of(1 + self.circle.family.borrow().cost / (2 * BUDGET)) {
            self.circle.family.replace(Family::listed(self.root));
        }
        let processes = self.open(scan);

        let mut classes: [Vec<_>; 4] = Default::default();
        for process in &processes {
            for &tid in &process.threads {
                let threads = self.threads.borrow();
                let seen = threads.get(&tid);
                let class = match seen {
                    None => 0,
                    Some(_) if process.waits.contains_key(&tid) => 1,
                    Some(seen)
                        if seen.sample.sequence.is_none() && seen.sample.may_be_blocked() =>
                    {
                        2
                    }
                    Some(_) => 3,
                };
                classes[class].push((seen.map(|it| it.checked), process, tid));
            }
        }
        let budgets = [NEW_THREADS * SAMPLE_COST, BUDGET, BUDGET, BUDGET];
        for (class, (mut threads, mut budget)) in classes.into_iter().zip(budgets).enumerate() {
            threads.sort_by_key(|thread| thread.0);
            for (_, process, tid) in threads {
                let earlier = self.sample(tid);
                let Some(sample) = self.refresh(process, tid) else {
                    continue;
                };
                let is_same = earlier.is_some_and(|it| Rc::ptr_eq(&it, &sample));
                budget = budget.saturating_sub(match class {
                    _ if is_same => 1,
                    // A program that is coming to a halt is followed at any price.
                    0 | 3 if sample.may_be_blocked() && sample.sequence.is_none() => 0,
                    _ => SAMPLE_COST,
                });
                if budget == 0 {
                    break;
                }
            }
        }
        let family = self.circle.family.borrow();
        let is_blocked = |&tid: &Pid| self.sample(tid).is_some_and(|it| it.may_be_blocked());
        let suspects = processes
            .iter()
            .filter(|it| it.threads.iter().any(is_blocked));
        let pids = suspects.map(|process| process.pid);
        pids.filter(|pid| family.children.contains_key(pid))
            .collect()
    }

    /// Samples every thread, and asks every process what it shares with them.
    pub fn survey(&self, scan: &Scan) {
        self.look_everywhere();
        for process in self.open(scan) {
            for &tid in &process.threads {
                self.refresh(&process, tid);
            }
        }
    }

    /// After a survey, gets the stacks of the threads that were running.
    pub fn catch_running(&self, scan: &Scan) {
        let processes: Vec<_> = (self.family().into_iter())
            .filter_map(|pid| scan.process(pid))
            .collect();
        let threads = processes
            .iter()
            .flat_map(|it| it.threads.iter().map(move |&tid| (it, tid)));
        let mut running: Vec<_> = threads.collect();
        let mut ticks = HashMap::new();
        let start = Instant::now();
        loop {
            let is_late = start.elapsed() > GRACE;
            running.retain(|&(process, tid)| {
                let is_unknown = |it: Rc<Sample>| it.context.is_none() && it.sequence.is_none();
                self.sample(tid).is_some_and(is_unknown)
                    && self.refresh(process, tid).is_some_and(is_unknown)
            });
            if running.is_empty() || is_late {
                break;
            }
            for &(_, tid) in &running {
                ticks.entry(tid).or_insert_with(|| Ticks::of(tid));
            }
            std::thread::sleep(Duration::from_micros(500));
        }
        for (process, tid) in running {
            if let Some(left) = SURVEY_TIMEOUT.checked_sub(start.elapsed()) {
                let earlier = ticks.get(&tid).copied().unwrap_or_default();
                self.stop(process, tid, earlier, left.min(SURVEY_TIMEOUT / 3));
            }
        }
    }

    /// Keeps what `scan` has read of the family.
    pub fn remember(&self, scan: &Scan) {
        let now = Instant::now();
        let mut earlier = self.processes.take();
        let mut layouts = LAYOUTS;
        for process in self
            .family()
            .into_iter()
            .filter_map(|pid| scan.process(pid))
        {
            let before = earlier.remove(&process.pid);
            let first_seen = before.as_ref().map_or(now, |it| it.first_seen);
            let mut layout_read = before.as_ref().and_then(|it| it.layout_read);
            // A young process is still loading its libraries.
            let lifetime =
                ((now - first_seen) / 2).min(LAYOUT_LIFETIME * (1 + earlier.len() as u32));
            if layouts > 0 && layout_read.is_none_or(|it| now - it >= lifetime) {
                process.modules();
                (layouts, layout_read) = (layouts - 1, Some(now));
            } else if let Some(before) = before {
                process.inherit_layout(&before.process);
            }
            let kept = Kept {
                process,
                first_seen,
                layout_read,
            };
            self.processes.borrow_mut().insert(kept.process.pid, kept);
        }
        let kept = self.processes.borrow();
        let known = kept.values().filter(|it| it.layout_read.is_some());
        self.python
            .remember(scan, known.map(|it| &it.process), &self.files);
    }

    /// A prober that goes on telling what has just been remembered.
    pub fn memory(&self) -> Self {
        Self {
            is_memory: true,
            python: self.python.memory(),
            ..self.clone()
        }
    }

    /// The processes to give to the scan of such a prober, parents first.
    pub fn remembered(&self) -> Vec<Rc<Process>> {
        let kept = self.processes.borrow();
        let process = |pid| Some(kept.get(&pid)?.process.clone());
        self.family().into_iter().filter_map(process).collect()
    }
}
