//! `inspect`: who waits for what in a running process.

use std::io::{self, ErrorKind, Write};

use rsync_posix_detector::describe::Describer;
use rsync_posix_detector::naming::file_name;
use rsync_posix_detector::process::Process;
use rsync_posix_detector::procfs::{self, Status};
use rsync_posix_detector::scan::Scan;
use rsync_posix_detector::{DEADLOCK_STATUS, Detector, Pid};

use crate::failure::{Context, Failure, Result};
use crate::output::{Destination, Format, Stream};
use crate::report::{Inspection, Report};
use crate::symbols::Files;

pub fn run(id: Pid, destination: &Destination) -> Result<u8> {
    let pid = Status::of(id)
        .and_then(|status| status.process())
        .unwrap_or(id);
    let process = Process::open(pid, None).map_err(|error| unreadable(pid, &error))?;
    if !process.has_records
        && !process
            .maps()
            .iter()
            .any(|it| is_library(&file_name(&it.path)))
    {
        return Err(Failure::new(format!(
            "process {pid} has not loaded the library; link it with -lrsync, preload it, or use `syncscope run`"
        )));
    }
    let outputs = destination.open(Stream::Output)?;
    let symbols = Files::default();
    let mut detector = Detector::default();
    let mut report = Report::default();
    loop {
        let scan = Scan::new(&[]);
        let describer = Describer {
            scan: &scan,
            symbols: &symbols,
        };
        report.findings.extend(
            detector
                .look(&scan, &[pid])
                .iter()
                .map(|it| describer.deadlock(it)),
        );
        if !detector.has_suspicion() {
            let process = scan
                .process(pid)
                .ok_or_else(|| unreadable(pid, &ErrorKind::NotFound.into()))?;
            let threads: Vec<(Pid, Pid)> = process.threads.iter().map(|&tid| (pid, tid)).collect();
            let name = procfs::thread_name(pid).unwrap_or_default();
            let (traces, is_watched) = (describer.traces(&threads), process.recording.is_some());
            report.inspection = Some(Inspection {
                pid,
                name,
                threads: threads.len(),
                traces,
                is_watched,
            });
            break;
        }
        std::thread::sleep(Detector::INTERVAL);
    }
    outputs.write(&report)?;
    Ok(if report.findings.is_empty() {
        0
    } else {
        DEADLOCK_STATUS
    })
}

/// Prints only the deadlocks, for the library's watchdog. It closes our input once it has given us
/// leave to read its memory.
pub fn explain(pid: Pid) -> Result<u8> {
    io::copy(&mut io::stdin(), &mut io::sink()).cannot("read standard input")?;
    let symbols = Files::default();
    let mut detector = Detector::second_opinion();
    // A waiter checks on its lock now and then, which on a busy machine keeps it awake for long.
    for _attempt in 0..60 {
        let scan = Scan::new(&[]);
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

/// `librsync.so.2` is another project's.
fn is_library(name: &str) -> bool {
    name == "librsync.so" || name.starts_with("librsync-posix.so")
}

fn unreadable(pid: Pid, error: &io::Error) -> Failure {
    Failure::new(match error.kind() {
        ErrorKind::NotFound => format!("there is no running process {pid}"),
        ErrorKind::PermissionDenied => {
            format!(
                "may not read the memory of process {pid}: that takes the same rights as attaching a debugger"
            )
        }
        _ => format!("cannot read process {pid}: {error}"),
    })
}
