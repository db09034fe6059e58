//! `inspect`: who waits for what in a running process and its descendants.

use std::io::{self, ErrorKind, Write};
use std::rc::Rc;

use rsync_posix_detector::describe::Describer;
use rsync_posix_detector::process::Process;
use rsync_posix_detector::procfs::Status;
use rsync_posix_detector::scan::Scan;
use rsync_posix_detector::{DEADLOCK_STATUS, Detector, Pid};

use crate::failure::{Context, Failure, Result};
use crate::output::{Destination, Format, Stream};
use crate::probe::Prober;
use crate::report::Report;
use crate::symbols::Files;
use crate::threads;

const MAX_ROUNDS: u32 = 8;

pub fn run(id: Pid, destination: &Destination) -> Result<u8> {
    let pid = Status::of(id)
        .and_then(|status| status.process())
        .unwrap_or(id);
    let missing = || Failure::new(format!("there is no running process {pid}"));
    match Process::open(pid, None) {
        Err(error) if error.kind() == ErrorKind::NotFound => return Err(missing()),
        Err(error) if error.kind() != ErrorKind::PermissionDenied => {
            return Err(error).cannot(format_args!("read process {pid}"));
        }
        _ => {}
    }
    let outputs = destination.open(Stream::Output)?;
    let symbols = Rc::new(Files::default());
    let prober = Prober::new(symbols.clone(), pid);
    let mut detector = Detector::default();
    let mut report = Report::default();
    let mut deadlocks = Vec::new();
    for round in 1.. {
        let scan = Scan::new(&[], Some(&prober));
        prober.survey(&scan);
        let describer = Describer {
            scan: &scan,
            symbols: &*symbols,
        };
        deadlocks.extend(detector.look(&scan, &prober.family()));
        // A busy program may give a new suspicion at every look.
        if !detector.has_suspicion() || round == MAX_ROUNDS {
            report.findings = deadlocks.iter().map(|it| describer.deadlock(it)).collect();
            report.inspections = threads::now(&scan, &prober, &symbols);
            break;
        }
        std::thread::sleep(Detector::INTERVAL);
    }
    let process = report.inspections.first().filter(|it| it.pid == pid);
    let problem = process.ok_or_else(missing)?.problem.clone();
    outputs.write(&report)?;
    match problem {
        _ if report.errors().next().is_some() => Ok(DEADLOCK_STATUS),
        Some(problem) => Err(Failure::new(problem)),
        None => Ok(0),
    }
}

/// Prints only the deadlocks, for the library's watchdog. It closes our input once it has given us
/// leave to read its memory.
pub fn explain(pid: Pid) -> Result<u8> {
    io::copy(&mut io::stdin(), &mut io::sink()).cannot("read standard input")?;
    let symbols = Files::default();
    let mut detector = Detector::second_opinion();
    // A waiter checks on its lock now and then, which on a busy machine keeps it awake for long.
    for _attempt in 0..60 {
        let scan = Scan::new(&[], None);
        let describer = Describer {
            scan: &scan,
            symbols: &symbols,
        };
        let findings: Vec<_> = detector
            .look(&scan, &[pid])
            .iter()
            .map(|it| describer.deadlock(it))
            .collect();
        if !findings.is_empty() {
            let text = Format::Text.render(
                &Report {
                    findings,
                    ..Report::default()
                },
                0,
            );
            io::stdout()
                .write_all(text.as_bytes())
                .cannot("write the report")?;
            return Ok(DEADLOCK_STATUS);
        }
        std::thread::sleep(Detector::INTERVAL / 4);
    }
    Ok(0)
}
