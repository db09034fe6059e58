//! One `explore`: the search, and then confirming, shrinking and telling what it has found.

use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use nix::unistd::{AccessFlags, access};
use rsync_posix_detector::naming::file_name;

use super::file::ScheduleFile;
use super::job::Job;
use super::region::processors;
use super::report::{Account, Effort, Report};
use super::run::{Halt, Order, Printed, Result};
use super::search::{Findings, Goal, Sample, Tally, digest, search};
use super::shrink::{shrink, time_limit};
use super::story::{Story, count};
use super::target::Target;
use crate::args::ExploreOptions;
use crate::output::duration;
use crate::symbols::Files;

const DEFAULT_TIME: Duration = Duration::from_secs(10);
/// For a failure, or for all outputs together.
const SHRINKING_TIME: Duration = Duration::from_secs(3);
/// How hard to look for a schedule that passes, if none has before the first failure.
const RUNS_FOR_A_PASS: u64 = 60;
const TIME_FOR_A_PASS: Duration = Duration::from_secs(3);
/// A failure is repeated so many times before it is traced, unless a run is slow.
const CONFIRMATIONS: usize = 3;

const SLOW_RUN: Duration = Duration::from_secs(1);

pub struct Session<'a> {
    options: &'a ExploreOptions,
    target: &'a Target,
    jobs: Vec<Job<'a>>,
    progress: ProgressBar,
    files: Files,
    notes: Vec<String>,
    /// The signal that has cut the work short.
    signal: Option<i32>,
}

pub struct Outcome {
    pub report: Report,
    /// For `--show-output`.
    pub printed: Printed,
    pub signal: Option<i32>,
}

pub fn schedule_path(options: &ExploreOptions) -> PathBuf {
    let name = file_name(&options.command[0]);
    match &options.schedule {
        Some(path) => path.clone(),
        None if access(".", AccessFlags::W_OK).is_ok() => format!("{name}.schedule").into(),
        None => std::env::temp_dir().join(format!("{name}-{}.schedule", std::process::id())),
    }
}

/// `a.2.schedule` for `a.schedule`.
fn numbered(path: &Path, number: usize) -> PathBuf {
    let extension = path.extension().map_or(String::new(), |extension| {
        format!(".{}", extension.to_string_lossy())
    });
    path.with_extension(format!("{number}{extension}"))
}

pub fn explore(options: &ExploreOptions, target: &Target) -> Result<Outcome> {
    let cores = std::thread::available_parallelism().map_or(processors().len().max(1), usize::from);
    let count = options
        .jobs
        .unwrap_or(cores as u64)
        .min(options.runs.unwrap_or(u64::MAX)) as usize;
    let style = ProgressStyle::with_template("{spinner} {elapsed}, {human_pos} runs{msg}")
        .expect("the template is valid");
    let progress = ProgressBar::new_spinner()
        .with_style(style)
        .with_finish(ProgressFinish::AndClear);
    progress.enable_steady_tick(Duration::from_millis(200));
    let jobs = Job::start_all(target, count)?;
    Session {
        options,
        target,
        jobs,
        progress,
        files: Files::default(),
        notes: Vec::new(),
        signal: None,
    }
    .run()
}

impl Session<'_> {
    fn run(mut self) -> Result<Outcome> {
        let (options, start) = (self.options, Instant::now());
        let time = options
            .time
            .or(options.runs.is_none().then_some(DEFAULT_TIME));
        let goal = Goal {
            seed: options.seed,
            runs: 0..options.runs.unwrap_or(u64::MAX),
            deadline: time.map(|time| start + time),
            lists_outputs: options.lists_outputs,
            keeps_first_output: options.shows_output,
        };
        let mut findings = self.search_undisturbed(&goal)?;
        let time = start.elapsed();

        let (mut account, mut outputs) = (None, None);
        if let Some(failure) = findings.failure.take() {
            self.look_for_a_pass(&failure, &mut findings.tally)?;
            account = Some(self.tell(failure, &schedule_path(options), SHRINKING_TIME)?);
        } else if options.lists_outputs {
            let mut samples: Vec<Sample> = findings.outputs.drain().map(|it| it.1).collect();
            samples.sort_by_key(|sample| (std::cmp::Reverse(sample.count), sample.number));
            let time = SHRINKING_TIME / samples.len().max(1) as u32;
            let accounts = (1..).zip(samples).map(|(number, sample)| {
                self.tell(sample, &numbered(&schedule_path(options), number), time)
            });
            outputs = Some(accounts.collect::<Result<Vec<_>>>()?);
        }
        self.add_notes(&findings, account.as_ref());
        let printed = account
            .as_ref()
            .map(|it| it.printed.clone())
            .or(findings.first_output)
            .unwrap_or_default();
        let search = Effort {
            tally: findings.tally,
            seed: options.seed,
            jobs: self.jobs.len(),
            time,
            is_interrupted: self.signal.is_some(),
        };
        let command = options
            .command
            .iter()
            .map(|word| word.to_string_lossy().into_owned())
            .collect();
        let report = Report {
            command,
            search: Some(search),
            account,
            outputs,
            more_outputs: findings.other_outputs.len(),
            notes: self.notes,
        };
        Ok(Outcome {
            report,
            printed,
            signal: self.signal,
        })
    }

    /// The first signal ends the work under way, and leaves time for the report.
    fn tolerate_signal(&mut self, result: Result<()>) -> Result<()> {
        match result {
            Err(Halt::Signal(signal)) if self.signal.replace(signal).is_none() => {
                self.target.interruption.defer();
                Ok(())
            }
            other => other,
        }
    }

    fn search(&mut self, goal: &Goal) -> Result<Findings> {
        let mut findings = search(&mut self.jobs, goal, &self.progress);
        self.tolerate_signal(findings.halt.take().map_or(Ok(()), Err))?;
        Ok(findings)
    }

    /// Runs may share a file or a port, and fail only because there are several at once.
    fn search_undisturbed(&mut self, goal: &Goal) -> Result<Findings> {
        let start = Instant::now();
        let mut findings = self.search(goal)?;
        let failures: Vec<Sample> = findings
            .failure
            .iter()
            .chain(findings.outputs.values())
            .filter(|it| it.run.ending.is_failure())
            .take(CONFIRMATIONS)
            .cloned()
            .collect();
        for failure in &failures {
            if self.jobs.len() > 1 && !self.repeats(failure, Order::Repeat(&failure.schedule))? {
                self.notes.push("a failure did not come again when its run was alone, so the search began anew with one job: runs may share a file or a port".into());
                self.jobs = vec![Job::start(self.target)?];
                let deadline = if self.signal.is_some() {
                    Some(start)
                } else {
                    goal.deadline.map(|deadline| deadline + start.elapsed())
                };
                findings = self.search(&Goal {
                    deadline,
                    ..goal.clone()
                })?;
                break;
            }
        }
        Ok(findings)
    }

    fn repeats(&mut self, sample: &Sample, order: Order) -> Result<bool> {
        let (job, start) = (&mut self.jobs[sample.job], Instant::now());
        let run = match job.run(order, || start.elapsed() > time_limit(&sample.run)) {
            Ok(run) => run,
            Err(halt) => {
                return self
                    .tolerate_signal(Err(halt))
                    .and_then(|()| self.repeats(sample, order));
            }
        };
        Ok(run.ending == sample.run.ending
            && (!self.options.lists_outputs || job.printed() == sample.printed))
    }

    fn look_for_a_pass(&mut self, failure: &Sample, tally: &mut Tally) -> Result<()> {
        let deadline = Instant::now() + TIME_FOR_A_PASS;
        let runs = self.options.runs.unwrap_or(u64::MAX).min(RUNS_FOR_A_PASS);
        let mut look = || {
            while tally.passed == 0
                && tally.threads > 1
                && tally.runs < runs
                && Instant::now() < deadline
                && self.signal.is_none()
            {
                let order = Order::Search {
                    seed: digest((self.options.seed, tally.runs)),
                    number: tally.runs,
                    max_steps: failure.run.max_steps,
                };
                tally.add(&self.jobs[failure.job].run(order, || Instant::now() > deadline)?);
            }
            Ok(())
        };
        let result = look();
        self.tolerate_signal(result)
    }

    fn tell(&mut self, found: Sample, path: &Path, time: Duration) -> Result<Account> {
        self.progress.set_message(", shrinking");
        let mut shrunk = found.clone();
        if self.signal.is_none() {
            let result = shrink(
                &mut self.jobs[found.job],
                &mut shrunk,
                self.options.lists_outputs,
                time,
            );
            self.tolerate_signal(result)?;
        }
        for sample in [&shrunk, &found] {
            let confirmations = if self.options.lists_outputs || sample.run.time > SLOW_RUN {
                0
            } else {
                CONFIRMATIONS
            };
            let mut orders = std::iter::repeat_n(Order::Repeat(&sample.schedule), confirmations)
                .chain([Order::Trace(&sample.schedule)]);
            if orders.try_fold(true, |all, order| {
                Ok::<_, Halt>(all && self.repeats(sample, order)?)
            })? {
                return self.account(sample, Some(path));
            }
        }
        self.account(&found, None)
    }

    /// With a `path`, the job's last run was the sample's, traced.
    fn account(&self, sample: &Sample, path: Option<&Path>) -> Result<Account> {
        let (job, ending) = (&self.jobs[sample.job], sample.run.ending);
        let mut story = Story::default();
        if let Some(path) = path {
            ScheduleFile::new(
                &self.target.program,
                self.target.settings,
                ending,
                sample.schedule.clone(),
                job.record(),
            )?
            .write(path)?;
            story = Story::new(&self.files, job.record(), &sample.schedule);
        }
        Ok(Account {
            ending,
            number: sample.number + 1,
            count: sample.count,
            schedule: sample.schedule.clone(),
            file: path.map(Path::to_owned),
            repeats: path.is_some(),
            delay_ns: sample.run.summary.delay_ns,
            story,
            printed: if path.is_some() {
                job.printed()
            } else {
                sample.printed.clone()
            },
        })
    }

    fn add_notes(&mut self, findings: &Findings, failure: Option<&Account>) {
        let (tally, is_clean) = (&findings.tally, failure.is_none());
        let delay = failure.map_or(0, |failure| failure.delay_ns);
        let max_delay = duration(self.target.settings.max_delay_ns);
        let notes = [
            (failure.is_some_and(|it| !it.repeats), "the same schedule does not fail every time, so there is no story: the program depends on something that is not controlled, such as its process ID, a file or another process".into()),
            (!is_clean && tally.passed == 0, format!("{} of {} failed, so the cause may be no race at all", tally.failed, count(tally.runs, "run"))),
            (delay > 0, format!("this takes threads that could run to be held up for {}, as on a busy machine; `--max-delay 0` rules that out", duration(delay))),
            (is_clean && tally.has_far_deadlines, format!("no sleep or timeout was made to end more than {max_delay} early; `--max-delay` allows more")),
            (tally.threads == 1 && tally.runs > 0, "the program started no thread, so it has only one schedule".into()),
            (is_clean && tally.has_forked, "the program starts other processes, whose threads are not explored".into()),
            (is_clean && tally.threads > 1 && !tally.has_sites && !self.options.calls_only, "threads were switched only at calls, since the program's instructions could not be examined".into()),
            (is_clean && tally.too_long > 0, format!("{} went on for too long, and counted neither way: a thread may loop for ever", count(tally.too_long, "run"))),
            (is_clean && tally.waiting > 0, format!("{} waited in vain for a signal, a descriptor or another process, and counted neither way", count(tally.waiting, "run"))),
            (tally.runs == 0 && self.signal.is_none(), "the first run was still going when the time was up; `--seconds` allows more".into()),
            (!findings.other_outputs.is_empty(), format!("{} not listed", count(findings.other_outputs.len(), "further output"))),
        ];
        self.notes.extend(
            notes
                .into_iter()
                .filter_map(|(applies, note)| applies.then_some(note)),
        );
    }
}
