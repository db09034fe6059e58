//! The suites whose workloads are C programs of ours. benches/README.md has their protocol.

use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::env;
use std::io::{BufRead, BufReader, Write};
use std::process::{Command, Stdio};
use std::time::Duration;

use tempfile::TempDir;

use crate::host::{Host, Setting};
use crate::process::{Job, built, on_library, output, scratch};
use crate::suite::metric::{GREATEST_SHARE, LEAST_SHARE, RATE, TIME};
use crate::suite::{Cell, OURS, Peer, Result, Run, Sample, Spec, Suite, in_every_setting};

const HANG_LIMIT: Duration = Duration::from_secs(30);

fn workload(suite: &str) -> Command {
    Command::new(built(&format!("{suite}-workload")))
}

/// What a workload prints, on glibc.
fn ask(command: &mut Command) -> Result<String> {
    output(command, &Peer::default(), HANG_LIMIT)
}

fn time_limit(run: &Run) -> Duration {
    HANG_LIMIT + Duration::from_millis(run.milliseconds).mul_f64(run.cell.length)
}

fn list(suite: &str, arguments: &[String]) -> Result<Vec<Cell>> {
    let parse = |line: &str| {
        let fields: Vec<_> = line.split('\t').collect();
        let [name, threads, metric, target, length, flags, description] = fields[..] else {
            return Err(format!("not a cell: {line}").into());
        };
        let has = |flag| flags.split(' ').any(|word| word == flag);
        let target = target.parse()?;
        Ok(Cell {
            name: name.into(),
            description: description.into(),
            setting: if has("no-idling") {
                Setting::NoIdling
            } else {
                Setting::Free
            },
            threads: threads.parse()?,
            metric: metric.into(),
            targets: Vec::from_iter((target > 0.0).then_some((OURS, target))),
            absent: flags
                .split(' ')
                .filter_map(|word| word.strip_prefix('-'))
                .map(Into::into)
                .collect(),
            charted: has("charted"),
            length: length.parse()?,
            ..Cell::default()
        })
    };
    let listing = ask(workload(suite).arg("list").args(arguments))?;
    listing.lines().map(parse).collect()
}

/// A new process for each run.
#[derive(Default)]
struct Locks {
    loops_per_ns: String,
}

impl Suite for Locks {
    fn cells(&mut self, _: &Host, _: &[String]) -> Result<Vec<Cell>> {
        self.loops_per_ns = ask(workload("locks").arg("calibrate"))?;
        list("locks", &[]).map(in_every_setting)
    }

    fn run(&mut self, run: &Run) -> Result<Sample> {
        let mut command = workload("locks");
        command.args([
            run.cell.workload(),
            &run.cell.threads.to_string(),
            &run.milliseconds.to_string(),
        ]);
        // Timing the waits would clutter a profile with clock reads.
        command.args([&self.loops_per_ns, &(!run.once).to_string()]);
        let mut sample = Sample::default();
        for line in output(&mut command, run.peer, time_limit(run))?.lines() {
            match line
                .split_once(' ')
                .ok_or(format!("not a measurement: {line}"))?
            {
                ("share", value) => sample.shares.push(value.parse()?),
                (metric, value) => _ = sample.metrics.insert(metric.into(), value.parse()?),
            }
        }
        let mut shares = sample.shares.clone();
        shares.sort_by(f64::total_cmp);
        for (metric, share) in [
            (LEAST_SHARE, shares.first()),
            (GREATEST_SHARE, shares.last()),
        ] {
            let of_even = share.ok_or("no measurement")? * run.cell.threads as f64;
            sample.metrics.insert(metric.into(), of_even);
        }
        Ok(sample)
    }
}

/// One process for each peer, which sets its scene up once and measures whenever it is asked.
#[derive(Default)]
struct Resident {
    suite: &'static str,
    /// Of `LIBRSYNC_OPTIONS`.
    needed_option: Option<&'static str>,
    /// Whether a cell's name must have, or must lack, this start.
    part: Option<(&'static str, bool)>,
    processes: HashMap<String, (Job, TempDir)>,
}

impl Suite for Resident {
    fn cells(&mut self, _: &Host, arguments: &[String]) -> Result<Vec<Cell>> {
        let mut cells = list(self.suite, arguments)?;
        cells.retain(|cell| {
            self.part
                .is_none_or(|(start, wanted)| cell.name.starts_with(start) == wanted)
        });
        Ok(cells)
    }

    fn run(&mut self, run: &Run) -> Result<Sample> {
        let (job, _) = match self.processes.entry(run.peer.name.clone()) {
            Entry::Occupied(entry) => entry.into_mut(),
            Entry::Vacant(entry) => {
                let (scratch, mut peer) = (scratch(&env::temp_dir())?, run.peer.clone());
                if let Some(needed) = self.needed_option {
                    peer.options = Some(
                        peer.options
                            .map_or(needed.into(), |own| format!("{needed},{own}")),
                    );
                }
                let mut command = workload(self.suite);
                command.args([&run.cell.name, peer.kind, &run.milliseconds.to_string()]);
                command
                    .current_dir(&scratch)
                    .stdin(Stdio::piped())
                    .stdout(Stdio::piped());
                entry.insert((Job::start(&mut command, &peer)?, scratch))
            }
        };
        let time: f64 = job.within(time_limit(run), |child| {
            let mut answer = String::new();
            child.stdin.as_mut().ok_or("no input")?.write_all(b"\n")?;
            BufReader::new(child.stdout.as_mut().ok_or("no output")?).read_line(&mut answer)?;
            Ok(answer
                .trim()
                .parse()
                .map_err(|_| "the workload gave no figure")?)
        })?;
        Ok(Sample::new(&[(TIME, time), (RATE, 1e9 / time)]))
    }

    /// The end of its input tells a workload to clean up.
    fn finish(&mut self) -> Result<()> {
        let endings: Vec<_> = self
            .processes
            .drain()
            .map(|(_, (mut job, _scratch))| job.succeeds(HANG_LIMIT))
            .collect();
        endings
            .into_iter()
            .collect::<Result<()>>()
            .map_err(|error| format!("at its end: {error}").into())
    }
}

fn resident(spec: Spec) -> (Spec, Box<dyn Suite>) {
    let suite = Resident {
        suite: spec.name,
        ..Resident::default()
    };
    (spec, Box::new(suite))
}

pub fn locks() -> (Spec, Box<dyn Suite>) {
    let shim = |name| Peer::new(name, Some(built(&format!("{name}.so"))));
    let (glibc, ours) = (Peer::new("glibc", None), on_library(OURS));
    let peers = [glibc, ours, shim("nsync"), shim("parking_lot")];
    let mut spec = Spec::new("locks", &peers, 7, 80);
    spec.chart_title = Some("Throughput relative to glibc, by workload/threads");
    (spec, Box::new(Locks::default()))
}

pub fn objects() -> (Spec, Box<dyn Suite>) {
    let peers = ["kernel", OURS].map(on_library);
    resident(Spec::new("objects", &peers, 9, 250))
}

pub fn transactions() -> (Spec, Box<dyn Suite>) {
    let on_glibc = |name| Peer::new(name, None);
    let peers = [
        on_glibc("mutex"),
        on_library(OURS),
        on_glibc("libitm"),
        on_glibc("fine-mutexes"),
        on_library("rsync-mutex"),
    ];
    resident(Spec::new("transactions", &peers, 7, 60))
}

pub fn record(name: &str) -> (Spec, Box<dyn Suite>) {
    const WAYS: [&str; 4] = ["kernel", "handle", "fcntl", "ofd"];
    let mut spec = Spec::new("record", &WAYS.map(on_library), 21, 10);
    spec.copied = &WAYS[1..];
    spec.arguments = Some("How many ranges are held [default: 0 100 10000 1000000]");
    let suite = Resident {
        suite: spec.name,
        needed_option: Some("shm_locks=."),
        part: (name != "record").then_some(("held", name == "record-ranges")),
        ..Resident::default()
    };
    (spec, Box::new(suite))
}

pub fn startup() -> (Spec, Box<dyn Suite>) {
    let mut peers = [Peer::new("glibc", None), on_library(OURS)];
    if let Some(library) = env::args().nth(1).filter(|first| !first.starts_with('-')) {
        peers[1].library = Some(library.into());
    }
    let mut spec = Spec::new("startup", &peers, 1000, 1);
    spec.arguments = Some("The library to measure, as the first argument");
    resident(spec)
}
