//! `run`, `check` and `profile`.

use std::io::Write;
use std::os::fd::AsFd;
use std::os::unix::process::ExitStatusExt;
use std::process::ExitStatus;
use std::time::Instant;

use rsync_posix_detector::{DEADLOCK_STATUS, Detector};
use rsync_posix_formats::watch::Mode;

use crate::args::WatchOptions;
use crate::failure::{Context, Result, say};
use crate::launch::{self, Child, Program, Signals};
use crate::listener::{Client, Listener};
use crate::output::Stream;
use crate::report::Report;
use crate::snapshot;
use crate::suppress::Suppressions;
use crate::sys;
use crate::watched::Watched;

/// The exit status of `check` when it has found something other than a deadlock.
const FINDINGS_STATUS: u8 = 99;

struct Supervisor {
    listener: Listener,
    signals: Signals,
    child: Child,
    /// Otherwise warnings wait for the report, which a hung program may put off for long.
    warns_at_once: bool,
}

pub fn run(options: &WatchOptions) -> Result<u8> {
    let suppressions = Suppressions::load(&options.suppressions)?;
    let program = Program::find(&options.command, "watch")?;
    let outputs = options.destination.open(Stream::Error)?;
    let listener = Listener::open(options.mode).cannot("open a socket for the program")?;
    let signals = Signals::catch().cannot("catch signals")?;
    let child = Child::spawn(&program, listener.session, &signals)?;
    let mut supervisor = Supervisor {
        listener,
        signals,
        child,
        warns_at_once: outputs.is_text_on_a_stream(),
    };

    let words = options
        .command
        .iter()
        .map(|word| word.to_string_lossy().into_owned());
    let report = Report {
        command: words.collect(),
        ..Report::default()
    };
    let mut watched = Watched::new(options.mode, suppressions, report);
    let Some(status) = supervisor.watch(&mut watched) else {
        let report = watched.finish();
        if !options.keep {
            supervisor.child.kill_all();
        }
        if let Err(failure) = outputs.write(&report) {
            say(&failure.message);
        }
        if options.keep {
            supervisor.keep(&report);
        }
        return Ok(DEADLOCK_STATUS);
    };

    if !watched.has_had_processes && status.signal().is_none() {
        let failure = launch::never_loaded(&program);
        if options.mode != Mode::Deadlock && status.success() {
            return Err(failure);
        }
        say(&failure.message);
    }
    let report = watched.finish();
    outputs.write(&report)?;
    Ok(match status.signal() {
        _ if report.errors().next().is_some() => FINDINGS_STATUS,
        Some(signal) => sys::die_of(signal),
        None => status.code().unwrap_or(0) as u8,
    })
}

impl Supervisor {
    /// Returns the program's status, or `None` as soon as it has deadlocked.
    fn watch(&mut self, watched: &mut Watched) -> Option<ExitStatus> {
        let mut next_look = Instant::now() + Detector::INTERVAL;
        loop {
            let status = self.step(next_look);
            // After the program's end too: its last processes may still be connecting.
            while let Some(client) = self.listener.next_client() {
                match client {
                    Client::Process { region } => watched.admit(&region),
                    Client::Snapshot { request, reply } => {
                        snapshot::answer(request, reply, &watched.snapshot())
                    }
                }
            }
            if status.is_some() {
                return status;
            }
            if Instant::now() >= next_look {
                if watched.find_deadlock() {
                    return None;
                }
                if self.warns_at_once {
                    for warning in watched.take_warnings() {
                        let _ = std::io::stderr().write_all(format!("{warning}\n").as_bytes());
                    }
                }
                next_look = Instant::now() + Detector::INTERVAL;
            }
        }
    }

    fn step(&mut self, until: Instant) -> Option<ExitStatus> {
        self.listener.wait(
            self.signals.as_fd(),
            until.saturating_duration_since(Instant::now()),
        );
        self.signals.forward(self.child.recipient());
        self.child.reap()
    }

    fn keep(&mut self, report: &Report) {
        let deadlock = report
            .errors()
            .find(|finding| finding.fault.class() == "deadlock");
        let pid = deadlock
            .and_then(|it| it.traces.first()?.thread.pid)
            .unwrap_or(self.child.pid);
        say(&format!(
            "the program is still there: attach with `gdb -p {pid}`, or end it with Ctrl-C"
        ));
        while self.step(Instant::now() + Detector::INTERVAL).is_none() {
            while self.listener.next_client().is_some() {}
        }
    }
}
