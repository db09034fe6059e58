//! Tries schedules on all jobs at once.
//!
//! Runs are numbered, and dealt to the jobs in turn. The failure with the lowest number wins, so
//! the result depends on the seed and the number of jobs, but not on which job was quicker.

use std::collections::{HashMap, HashSet};
use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher, Hash};
use std::sync::Mutex;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use indicatif::ProgressBar;

use super::job::Job;
use super::run::{Ending, Halt, Order, Printed, Result, Run, Schedule};

/// A run is given up after this many steps, which doubles for as long as none ends. After that it
/// may take some times as many as the longest.
const FIRST_MAX_STEPS: u64 = 2_000_000;
const MIN_MAX_STEPS: u64 = 300_000;
const STEP_FACTOR: u64 = 20;
/// How long the other jobs may look for a failure with a lower number.
const CATCH_UP: Duration = Duration::from_secs(1);
/// How many outputs are kept; more are only counted.
const MAX_OUTPUTS: usize = 100;
const MAX_OUTPUT_BYTES: usize = 256 << 20;

#[derive(Clone)]
pub struct Goal {
    pub seed: u64,
    pub runs: std::ops::Range<u64>,
    pub deadline: Option<Instant>,
    pub lists_outputs: bool,
    pub keeps_first_output: bool,
}

#[derive(Clone)]
pub struct Sample {
    pub number: u64,
    pub job: usize,
    pub run: Run,
    pub schedule: Schedule,
    pub printed: Printed,
    /// How many runs ended alike.
    pub count: u64,
}

#[derive(Clone, Default)]
pub struct Tally {
    pub runs: u64,
    pub passed: u64,
    pub failed: u64,
    pub too_long: u64,
    pub waiting: u64,
    pub out_of_time: u64,
    pub threads: u32,
    pub has_sites: bool,
    pub has_forked: bool,
    pub has_far_deadlines: bool,
}

#[derive(Default)]
pub struct Findings {
    pub tally: Tally,
    pub failure: Option<Sample>,
    pub first_output: Option<Printed>,
    pub outputs: HashMap<u64, Sample>,
    pub other_outputs: HashSet<u64>,
    pub halt: Option<Halt>,
    failed_at: Option<Instant>,
}

pub fn digest(value: impl Hash) -> u64 {
    BuildHasherDefault::<DefaultHasher>::default().hash_one(value)
}

impl Tally {
    pub fn add(&mut self, run: &Run) {
        self.runs += u64::from(run.ending != Ending::OutOfTime);
        *match run.ending {
            Ending::Exit(0) => &mut self.passed,
            Ending::TooLong => &mut self.too_long,
            Ending::Waiting => &mut self.waiting,
            Ending::OutOfTime => &mut self.out_of_time,
            _ => &mut self.failed,
        } += 1;
        self.threads = self.threads.max(run.summary.threads);
        self.has_sites |= run.summary.sites > 0;
        self.has_forked |= run.summary.has_forked != 0;
        self.has_far_deadlines |= run.summary.has_far_deadlines != 0;
    }
}

struct Search<'a> {
    goal: &'a Goal,
    jobs: usize,
    findings: Mutex<Findings>,
    /// No run with this number or a higher one is needed.
    end: AtomicU64,
    progress: &'a ProgressBar,
}

pub fn search(jobs: &mut [Job], goal: &Goal, progress: &ProgressBar) -> Findings {
    let findings = Mutex::default();
    let search = &Search {
        goal,
        jobs: jobs.len(),
        findings,
        end: AtomicU64::new(goal.runs.end),
        progress,
    };
    std::thread::scope(|scope| {
        for (index, job) in jobs.iter_mut().enumerate() {
            scope.spawn(move || {
                if let Err(halt) = search.work(job, index) {
                    search.end.store(0, Relaxed);
                    search.findings().halt.get_or_insert(halt);
                }
            });
        }
    });
    std::mem::take(&mut search.findings())
}

impl Search<'_> {
    fn findings(&self) -> std::sync::MutexGuard<'_, Findings> {
        self.findings.lock().expect("no job panics")
    }

    fn is_late(&self, number: u64) -> bool {
        number >= self.end.load(Relaxed)
            || self
                .goal
                .deadline
                .is_some_and(|deadline| Instant::now() >= deadline)
            || self
                .findings()
                .failed_at
                .is_some_and(|then| then.elapsed() > CATCH_UP)
    }

    fn work(&self, job: &mut Job, index: usize) -> Result<()> {
        job.join_processor();
        let (mut max_steps, mut longest) = (FIRST_MAX_STEPS, None);
        for number in self.goal.runs.clone().skip(index).step_by(self.jobs) {
            if self.is_late(number) {
                break;
            }
            let order = Order::Search {
                seed: digest((self.goal.seed, number)),
                number: number / self.jobs as u64,
                max_steps,
            };
            let run = job.run(order, || self.is_late(number))?;
            longest = longest.max(run.ending.is_judged().then_some(run.summary.steps));
            max_steps = longest.map_or(max_steps.saturating_mul(2), |steps: u64| {
                steps.saturating_mul(STEP_FACTOR).max(MIN_MAX_STEPS)
            });
            self.note(job, index, number, run);
        }
        Ok(())
    }

    fn note(&self, job: &Job, index: usize, number: u64, run: Run) {
        let sample = |printed| Sample {
            number,
            job: index,
            run,
            schedule: job.schedule(&run),
            printed,
            count: 1,
        };
        let printed = (self.goal.lists_outputs && run.ending.is_judged()).then(|| job.printed());
        let mut findings = self.findings();
        findings.tally.add(&run);
        if run.ending.is_judged() && findings.tally.threads == 1 {
            // With one thread there is one schedule.
            self.end.fetch_min(self.jobs as u64, Relaxed);
        }
        if number == 0 && self.goal.keeps_first_output {
            findings.first_output = Some(job.printed());
        }
        if let Some(printed) = printed {
            let key = digest((&printed, run.ending));
            let size = |printed: &Printed| printed.output.len() + printed.errors.len();
            if let Some(known) = findings.outputs.get_mut(&key) {
                known.count += 1;
            } else if findings.outputs.len() < MAX_OUTPUTS
                && findings
                    .outputs
                    .values()
                    .map(|it| size(&it.printed))
                    .sum::<usize>()
                    < MAX_OUTPUT_BYTES
            {
                findings.outputs.insert(key, sample(printed));
            } else {
                findings.other_outputs.insert(key);
            }
        } else if run.ending.is_failure()
            && findings
                .failure
                .as_ref()
                .is_none_or(|it| number < it.number)
        {
            self.end.fetch_min(number, Relaxed);
            findings.failure = Some(sample(job.printed()));
            findings.failed_at.get_or_insert_with(Instant::now);
        }
        self.progress.set_position(findings.tally.runs);
    }
}
