//! What watching a program costs, in each of syncscope's modes and under two other tools.

use super::catalogue::{MILLION_LOCKS, PROGRAMS, Program, TRANSFERS};
use super::programs::{measure, prepare};
use crate::host::Host;
use crate::process::{built, on_library};
use crate::suite::metric::{MEMORY, TIME};
use crate::suite::{Cell, Peer, Result, Run, Sample, Spec, Suite};

/// The most that db_bench may be slowed by.
const TARGETS: [(&str, f64); 4] = [
    ("deadlock=report", 1.05),
    ("run", 1.05),
    ("profile", 1.1),
    ("check", 2.0),
];

pub fn suite() -> (Spec, Box<dyn Suite>) {
    // These are far outside the noise, and take long to start.
    let slow = |name| Peer {
        most_rounds: Some(3),
        ..Peer::new(name, None)
    };
    let mut reporting = on_library("deadlock=report");
    reporting.options = Some(reporting.name.clone());
    let unwatched = Peer::new("no-hooks", Some(built("unwatched.so")));
    let mut peers = vec![on_library("off"), unwatched, reporting];
    peers.extend(["run", "profile", "check"].map(|mode| Peer::new(mode, None)));
    peers.extend(["helgrind", "tsan"].map(slow));
    let mut spec = Spec::new("cost", &peers, 9, 1000);
    spec.copied = &["off"];
    (spec, Box::new(Cost))
}

struct Cost;

impl Suite for Cost {
    fn cells(&mut self, host: &Host, _: &[String]) -> Result<Vec<Cell>> {
        let timed = |program: &Program, threads| Cell {
            metric: TIME.into(),
            ..program.cell(threads)
        };
        let threads = TRANSFERS.threads(host);
        let databases = PROGRAMS.iter().filter(|it| it.name.starts_with("db_bench"));
        // ThreadSanitizer needs the program rebuilt.
        let judged = |it| Cell {
            targets: TARGETS.into(),
            absent: vec!["tsan".into()],
            ..timed(it, threads)
        };
        let memory = Cell {
            metric: MEMORY.into(),
            most_rounds: Some(1),
            // They keep a graph of all lock orders, and need many minutes for this one.
            absent: vec!["helgrind".into(), "tsan".into()],
            ..MILLION_LOCKS.cell(threads)
        };
        Ok(databases
            .map(judged)
            .chain([timed(&TRANSFERS, 1), timed(&TRANSFERS, threads), memory])
            .collect())
    }

    fn prepare(&mut self, cell: &Cell, peers: &[Peer]) -> Result<()> {
        prepare(Program::of(cell), peers)
    }

    fn run(&mut self, run: &Run) -> Result<Sample> {
        let mut program = *Program::of(run.cell);
        let (wrapper, less_work) = match run.peer.kind {
            "run" => (r#""$BENCH/../bin/syncscope" run --"#, 1),
            "profile" => (r#""$BENCH/../bin/syncscope" profile -o profile.txt --"#, 1),
            "check" => (r#""$BENCH/../bin/syncscope" check -o check.txt --"#, 1),
            "helgrind" => ("valgrind --tool=helgrind --log-file=/dev/null", 100),
            "tsan" => {
                program.command = r#""$BENCH/transfers-tsan" $THREADS 1000 $WORK"#;
                // gcc 12's runtime cannot cope with the address randomisation of newer kernels.
                ("setarch -R", 10)
            }
            _ => ("", 1),
        };
        let mut run = *run;
        run.milliseconds = run.milliseconds.div_ceil(less_work);
        measure(&program, &run, wrapper)
    }
}
