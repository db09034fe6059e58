//! The processes of a run, and all that has been learnt from them.

use std::collections::{BTreeMap, BTreeSet, HashSet};
use std::fs::File;
use std::rc::Rc;

use rsync_posix_detector::describe::Describer;
use rsync_posix_detector::naming::Namer;
use rsync_posix_detector::procfs;
use rsync_posix_detector::report::{Fault, Finding, Frame};
use rsync_posix_detector::scan::Scan;
use rsync_posix_detector::{Detector, Pid, Recording};
use rsync_posix_formats::watch::{MAX_HOLDS, MAX_THREADS, Mode};

use crate::check;
use crate::probe::Prober;
use crate::profile::Profile;
use crate::report::Report;
use crate::suppress::Suppressions;
use crate::symbols::Files;
use crate::threads::{self, is_forbidden};

/// How many ended processes that left a lock held are remembered, to say where they took it.
const MAX_REMEMBERED: usize = 64;

struct Live {
    recording: Rc<Recording>,
    start_time: Option<u64>,
}

impl Live {
    fn is_running(&self) -> bool {
        let pid = self.recording.pid();
        let is_same =
            procfs::stat(pid).is_some_and(|stat| Some(stat.start_time) == self.start_time);
        is_same && !procfs::has_process_ended(pid)
    }
}

pub struct Watched {
    live: BTreeMap<Pid, Live>,
    remembered: Vec<Rc<Recording>>,
    detector: Detector,
    symbols: Rc<Files>,
    prober: Prober,
    /// The last look that no signal can have disturbed.
    last_seen: Prober,
    suppressions: Suppressions,
    /// The faults reported so far, so that each of a hundred workers does not repeat them.
    seen: HashSet<(Fault, bool, Vec<Vec<Frame>>)>,
    report: Report,
    pub has_had_processes: bool,
}

impl Watched {
    pub fn new(mode: Mode, suppressions: Suppressions, mut report: Report) -> Self {
        report.profile = (mode == Mode::Profile).then(Profile::new);
        report.coverage = (mode == Mode::Check).then(check::Coverage::default);
        let symbols = Rc::new(Files::default());
        let prober = Prober::new(symbols.clone(), std::process::id());
        Self {
            live: BTreeMap::new(),
            remembered: Vec::new(),
            detector: Detector::default(),
            last_seen: prober.memory(),
            prober,
            symbols,
            suppressions,
            seen: HashSet::new(),
            report,
            has_had_processes: false,
        }
    }

    pub fn admit(&mut self, region: &File) {
        match Recording::map(region) {
            Ok(recording) => {
                let pid = recording.pid();
                let live = Live {
                    recording: Rc::new(recording),
                    start_time: procfs::stat(pid).map(|it| it.start_time),
                };
                if let Some(before_exec) = self.live.insert(pid, live) {
                    self.retire(before_exec.recording);
                } else if let Some(coverage) = &mut self.report.coverage {
                    coverage.processes += 1;
                }
                self.has_had_processes = true;
            }
            Err(error) => self
                .report
                .add_gap(format!("a process is not watched: {error}"), 1),
        }
    }

    /// Takes one look at all processes, and says whether it has confirmed a deadlock.
    pub fn find_deadlock(&mut self) -> bool {
        let ended: Vec<Pid> = self
            .live
            .iter()
            .filter(|(_, live)| !live.is_running())
            .map(|(&pid, _)| pid)
            .collect();
        for live in ended
            .iter()
            .filter_map(|pid| self.live.remove(pid))
            .collect::<Vec<_>>()
        {
            self.retire(live.recording);
        }
        let live: Vec<Rc<Recording>> = self
            .live
            .values()
            .map(|live| live.recording.clone())
            .collect();
        let slow = self.detector.slow_processes(&live);
        let recordings = self.recordings();
        let scan = Scan::new(&recordings, Some(&self.prober));
        let suspects =
            BTreeSet::from_iter(self.prober.sweep(&scan).into_iter().chain(slow.clone()));
        let deadlocks = self.detector.look(&scan, &Vec::from_iter(suspects));
        self.prober.remember(&scan);
        if !threads::is_signal_pending() {
            self.last_seen = self.prober.memory();
        }
        let describer = Describer {
            scan: &scan,
            symbols: &*self.symbols,
        };
        let findings: Vec<Finding> = deadlocks
            .iter()
            .map(|deadlock| describer.deadlock(deadlock))
            .collect();
        if slow
            .iter()
            .any(|&pid| scan.process(pid).is_none() && is_forbidden(pid))
        {
            let gap = "a process's memory may not be read, so a deadlock in it would go unnoticed";
            self.report.gaps.insert(gap.into(), 1);
        }
        let earlier = self.report.errors().count();
        findings.into_iter().for_each(|finding| self.add(finding));
        self.report.errors().count() > earlier
    }

    fn recordings(&self) -> Vec<Rc<Recording>> {
        let live = self.live.values().map(|live| &live.recording);
        self.remembered.iter().chain(live).cloned().collect()
    }

    /// Adds to the report where every thread is, or was before a signal that `has_arrived`.
    pub fn interrupt(&mut self, cause: &'static str, has_arrived: bool) {
        self.report.interruption = Some(cause);
        self.report.inspections = threads::at_a_signal(
            &self.recordings(),
            &self.prober,
            &self.last_seen,
            &self.symbols,
            has_arrived,
        );
    }

    /// What [`interrupt`](Self::interrupt) has added, as a report of its own.
    pub fn take_interruption(&mut self) -> Report {
        Report {
            interruption: self.report.interruption.take(),
            inspections: std::mem::take(&mut self.report.inspections),
            ..Report::default()
        }
    }

    pub fn take_warnings(&mut self) -> impl Iterator<Item = Finding> {
        self.report.findings.extract_if(.., |it| it.is_warning)
    }

    /// The report so far, with the profile of the processes that still run.
    pub fn snapshot(&self) -> Report {
        let mut report = self.report.clone();
        for live in self.live.values() {
            note_gaps(&mut report, &live.recording);
            if let Some(profile) = &mut report.profile {
                profile.add(&live.recording, &*self.symbols);
            }
        }
        report
    }

    pub fn finish(mut self) -> Report {
        while let Some((_, live)) = self.live.pop_first() {
            self.retire(live.recording);
        }
        self.report.unused_suppressions = self.suppressions.unused();
        self.report
    }

    fn retire(&mut self, recording: Rc<Recording>) {
        note_gaps(&mut self.report, &recording);
        if let Some(profile) = &mut self.report.profile {
            profile.add(&recording, &*self.symbols);
        }
        if let Some(coverage) = &mut self.report.coverage {
            coverage.add(&recording);
            let verdict = check::run(
                &recording,
                Namer::recorded(&*self.symbols, &recording),
                &self.suppressions,
            );
            self.report.add_gap(
                "the search for lock-order cycles was cut short",
                verdict.is_cut_short.into(),
            );
            verdict
                .findings
                .into_iter()
                .for_each(|finding| self.add(finding));
        }
        if recording
            .threads()
            .iter()
            .any(|thread| thread.holds().next().is_some())
        {
            self.remembered
                .drain(..self.remembered.len().saturating_sub(MAX_REMEMBERED - 1));
            self.remembered.push(recording);
        }
    }

    fn add(&mut self, finding: Finding) {
        let steps = finding.traces.iter().flat_map(|trace| &trace.steps);
        let mut stacks: Vec<Vec<Frame>> = steps.map(|step| step.stack.clone()).collect();
        stacks.sort_by_key(|stack| stack.iter().map(|frame| frame.offset).collect::<Vec<_>>());
        let key = (finding.fault, finding.is_warning, stacks);
        if self.suppressions.silences(&finding) {
            self.report.suppressed += 1;
        } else if self.seen.insert(key) {
            self.report.findings.push(finding);
        }
    }
}

/// A table that the mode does not use has dropped nothing.
fn note_gaps(report: &mut Report, region: &Recording) {
    let header = &region.header;
    let threads = format!("a thread beyond the first {MAX_THREADS} was not watched");
    let holds = format!("a lock was not listed because its thread held {MAX_HOLDS} others");
    for (what, count) in [
        (threads.as_str(), &header.dropped_threads),
        (holds.as_str(), &header.dropped_holds),
        (
            "a thread that ended with a lock held was forgotten",
            &header.forgotten_threads,
        ),
        (
            "a lock's origin was forgotten to make room for another's",
            &region.locks.evicted,
        ),
    ] {
        report.add_gap(what, count.get());
    }
    for (what, count) in [
        ("a call stack was not recorded", &region.stacks.dropped),
        ("a semaphore's name was not recorded", &region.names.dropped),
        ("a module was not recorded", &region.modules.dropped),
        (
            "a nested acquisition was not checked",
            &region.dependencies.dropped,
        ),
        ("a misuse was not recorded", &region.destructions.dropped),
        ("an object was not profiled", &region.subjects.dropped),
        ("a call site was not told apart", &region.tallies.dropped),
        ("a wait is in no histogram", &region.histograms.dropped),
        (
            "a nesting is not in the lock-order graph",
            &region.nestings.dropped,
        ),
    ] {
        report.add_gap(format!("{what}: the table was full"), count.get());
    }
}
