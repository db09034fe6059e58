//! Runs a real program once, in a scratch directory, and checks and times it.

use std::fs::{self, File};
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use nix::sys::resource::{UsageWho, getrusage};
use nix::sys::time::TimeValLike;
use regex_lite::Regex;
use tempfile::TempDir;

use super::catalogue::{Figure, PROGRAMS, Program};
use crate::host::{Host, Setting};
use crate::process::{Job, built, on_library, output, scratch};
use crate::suite::metric::{CPU_PER_OP, CPUS_USED, MEMORY, RATE, SWITCHES, TIME};
use crate::suite::{Cell, OURS, Peer, Result, Run, Sample, Spec, Suite, in_every_setting};

const LOG: &str = "output.log";

pub fn suite() -> (Spec, Box<dyn Suite>) {
    let peers = [Peer::new("glibc", None), on_library(OURS)];
    let mut spec = Spec::new("programs", &peers, 9, 500);
    spec.settings = &[Setting::Free];
    spec.chart_title = Some("Real programs relative to glibc, by program/threads");
    spec.notable_ratio = Some(1.5);
    (spec, Box::new(Programs))
}

struct Programs;

impl Suite for Programs {
    fn cells(&mut self, host: &Host, _: &[String]) -> Result<Vec<Cell>> {
        let cell = |program: &Program| Cell {
            metric: RATE.into(),
            targets: vec![(OURS, 1.0)],
            noise_excuses: true,
            charted: true,
            ..program.cell(program.threads(host))
        };
        Ok(in_every_setting(PROGRAMS.iter().map(cell).collect()))
    }

    fn prepare(&mut self, cell: &Cell, peers: &[Peer]) -> Result<()> {
        prepare(Program::of(cell), peers)
    }

    fn run(&mut self, run: &Run) -> Result<Sample> {
        measure(Program::of(run.cell), run, "")
    }
}

struct Shell {
    scratch: TempDir,
    variables: Vec<(&'static str, f64)>,
    limit: Duration,
}

impl Shell {
    fn new(variables: Vec<(&'static str, f64)>, milliseconds: u64) -> Result<Self> {
        let limit = Duration::from_secs(60 + milliseconds / 20);
        Ok(Self {
            scratch: scratch(&built("."))?,
            variables,
            limit,
        })
    }

    fn start(&self, script: &str, peer: &Peer) -> Result<Job> {
        let log = File::options()
            .create(true)
            .append(true)
            .open(self.scratch.path().join(LOG))?;
        let mut command = Command::new("/bin/sh");
        command.args(["-c", script]).current_dir(&self.scratch);
        command.envs(
            self.variables
                .iter()
                .map(|(name, value)| (name, value.to_string())),
        );
        command.envs([("BENCH", built(".")), ("WORKLOADS", built("workloads"))]);
        command.stdin(Stdio::null());
        Job::start(command.stdout(log.try_clone()?).stderr(log), peer)
    }

    fn run(&self, script: &str, peer: &Peer) -> Result<()> {
        self.start(script, peer)?.succeeds(self.limit)
    }

    fn log(&self) -> String {
        String::from_utf8_lossy(&fs::read(self.scratch.path().join(LOG)).unwrap_or_default()).into()
    }
}

/// Asks the loader where the program's lock calls go, since it only warns of a bad preload.
pub fn prepare(program: &Program, peers: &[Peer]) -> Result<()> {
    let (shell, (executable, package)) = (Shell::new(Vec::new(), 0)?, program.needs);
    if shell
        .run(&format!("command -v {executable}"), &Peer::default())
        .is_err()
    {
        return Err(format!(
            "{executable} is missing: install {package}, or leave it out with --cells"
        )
        .into());
    }
    let trace = format!("LD_BIND_NOW=1 LD_DEBUG=bindings {executable} --version 2>&1");
    let script = format!(r#"{trace} | grep -F " to $LD_PRELOAD " | grep -F pthread_mutex_lock"#);
    for peer in peers {
        if let Some(library) = &peer.library
            && shell.run(&script, peer).is_err()
        {
            return Err(format!(
                "the lock calls of {executable} do not bind to {}",
                library.display()
            )
            .into());
        }
    }
    Ok(())
}

/// The last figure that the pattern finds: a number, or hours, minutes and seconds as seconds.
fn reported(text: &str, pattern: &str) -> Option<f64> {
    let found = Regex::new(pattern).ok()?.captures_iter(text).last()?;
    found[1].split(':').try_fold(0.0, |sum, part| {
        Some(60.0 * sum + part.parse::<f64>().ok()?)
    })
}

/// The CPU seconds and context switches of the children that have been waited for.
fn usage() -> Result<[f64; 2]> {
    let usage = getrusage(UsageWho::RUSAGE_CHILDREN)?;
    let switches = usage.voluntary_context_switches() + usage.involuntary_context_switches();
    Ok([
        (usage.user_time() + usage.system_time()).num_microseconds() as f64 / 1e6,
        switches as f64,
    ])
}

/// `wrapper` is shell words to put before the program's command.
pub fn measure(program: &Program, run: &Run, wrapper: &str) -> Result<Sample> {
    let work = (program.work_per_ms * run.milliseconds as f64).ceil();
    let variables = [
        ("THREADS", run.cell.threads as f64),
        ("MS", run.milliseconds as f64),
        ("WORK", work),
    ];
    let shell = Shell::new(variables.into(), run.milliseconds)?;
    let unloaded =
        |script: Option<&str>| script.map_or(Ok(()), |it| shell.run(it, &Peer::default()));
    let sample = unloaded(program.setup)
        .and_then(|()| time(program, run, wrapper, &shell, work))
        .and_then(|sample| unloaded(program.check).map(|()| sample));
    sample.map_err(|error| {
        let log = shell.log();
        let lines: Vec<_> = log.lines().collect();
        let last = lines[lines.len().saturating_sub(10)..].join("\n");
        format!("{error}\n{last}").into()
    })
}

fn time(program: &Program, run: &Run, wrapper: &str, shell: &Shell, work: f64) -> Result<Sample> {
    let (mut before, start) = (usage()?, Instant::now());
    let mut job = shell.start(&format!("exec {wrapper} {}", program.command), run.peer)?;
    let mut client_output = String::new();
    if let Figure::MemcachedClient = program.figure {
        let mut client = Command::new(built("memcached-client"));
        client.arg(shell.scratch.path().join("port"));
        client.args([2 * run.cell.threads as u64, run.milliseconds].map(|it| it.to_string()));
        client_output = output(&mut client, &Peer::default(), shell.limit)?;
        before = usage()?;
    } else {
        job.succeeds(shell.limit)?;
    }
    // This kills a server, whose polite exit would add a second of idling.
    drop(job);
    let (seconds, after) = (start.elapsed().as_secs_f64(), usage()?);

    let log = shell.log();
    let rate = match program.figure {
        Figure::Elapsed => Some(work / seconds),
        Figure::Rate(pattern) => reported(&log, pattern),
        Figure::Time(pattern) => reported(&log, pattern).map(|seconds| work / seconds),
        Figure::MemcachedClient => reported(&client_output, "([0-9]+) items/sec"),
    };
    let rate = rate
        .filter(|&rate| rate > 0.0)
        .ok_or("the program gave no figure")?;
    // A workload that times itself leaves its start-up out.
    let cpus =
        reported(&log, "items/sec on ([0-9.]+) CPUs").unwrap_or((after[0] - before[0]) / seconds);
    let mut sample = Sample::new(&[
        (RATE, rate),
        (TIME, 1e9 / rate),
        (CPUS_USED, cpus),
        (CPU_PER_OP, cpus / rate * 1e9),
        (SWITCHES, (after[1] - before[1]) / seconds / rate),
    ]);
    let peak = reported(&log, "([0-9]+) kB at most");
    sample
        .metrics
        .extend(peak.map(|kibibytes| (MEMORY.into(), 1024.0 * kibibytes)));
    Ok(sample)
}
