//! `run`, `check` and `profile`.

use std::io::Write;
use std::os::fd::AsFd;
use std::os::unix::process::ExitStatusExt;
use std::process::ExitStatus;
use std::time::{Duration, Instant};

use rsync_posix_detector::{DEADLOCK_STATUS, Detector};
use rsync_posix_formats::watch::Mode;

use crate::args::WatchOptions;
use crate::failure::{Context, Result, say};
use crate::launch::{self, Child, Program, Signals};
use crate::listener::{Client, Listener};
use crate::output::{Format, Stream};
use crate::report::Report;
use crate::snapshot;
use crate::suppress::Suppressions;
use crate::sys;
use crate::watched::Watched;

/// The exit status of `check` when it has found something other than a deadlock.
const FINDINGS_STATUS: u8 = 99;
/// After `--timeout`, as from `timeout`.
const TIMEOUT_STATUS: u8 = 124;
/// `timeout`, for one, sends its signal both to us and to our process group.
const ECHO: Duration = Duration::from_secs(1);

enum Outcome {
    Ended(ExitStatus),
    /// The program is still there, and this is to be our exit status.
    Hung(u8),
}

struct Supervisor {
    listener: Listener,
    signals: Signals,
    child: Child,
    /// Otherwise warnings wait for the report, which a hung program may put off for long.
    warns_at_once: bool,
    last_interruption: Option<Instant>,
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
        last_interruption: None,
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
    let status = match supervisor.watch(&mut watched, options.timeout) {
        Outcome::Ended(status) => status,
        Outcome::Hung(status) => {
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
            return Ok(status);
        }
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
    fn watch(&mut self, watched: &mut Watched, timeout: Option<Duration>) -> Outcome {
        let deadline = timeout.and_then(|it| Instant::now().checked_add(it));
        let mut next_look = Instant::now() + Detector::INTERVAL;
        loop {
            let until = deadline.map_or(next_look, |it| it.min(next_look));
            let status = self.step(until, Some(watched));
            // After the program's end too: its last processes may still be connecting.
            while let Some(client) = self.listener.next_client() {
                match client {
                    Client::Process { region } => watched.admit(&region),
                    Client::Snapshot { request, reply } => {
                        snapshot::answer(request, reply, &watched.snapshot())
                    }
                }
            }
            if let Some(status) = status {
                return Outcome::Ended(status);
            }
            if Instant::now() >= next_look {
                if watched.find_deadlock() {
                    return Outcome::Hung(DEADLOCK_STATUS);
                }
                if self.warns_at_once {
                    for warning in watched.take_warnings() {
                        let report = Report {
                            findings: vec![warning],
                            ..Report::default()
                        };
                        let text = Format::Text.render(&report, 0);
                        let _ = std::io::stderr().write_all(format!("{text}\n").as_bytes());
                    }
                }
                next_look = Instant::now() + Detector::INTERVAL;
            }
            if deadline.is_some_and(|it| Instant::now() >= it) {
                watched.interrupt("timeout", false);
                return Outcome::Hung(TIMEOUT_STATUS);
            }
        }
    }

    fn step(&mut self, until: Instant, mut watched: Option<&mut Watched>) -> Option<ExitStatus> {
        self.listener.wait(
            self.signals.as_fd(),
            until.saturating_duration_since(Instant::now()),
        );
        // In this order, a signal that has ended the program is not missed.
        let status = self.child.reap();
        self.signals
            .forward_after(self.child.recipient(), |signal, has_arrived| {
                let cause = match signal {
                    libc::SIGINT => "SIGINT",
                    libc::SIGTERM => "SIGTERM",
                    _ => return,
                };
                let is_echo = self.last_interruption.is_some_and(|it| it.elapsed() < ECHO);
                let Some(watched) = watched.as_mut().filter(|_| !is_echo) else {
                    return;
                };
                watched.interrupt(cause, has_arrived);
                self.last_interruption = Some(Instant::now());
                if self.warns_at_once {
                    let text = Format::Text.render(&watched.take_interruption(), 0);
                    let _ = std::io::stderr().write_all(format!("\n{text}\n").as_bytes());
                }
            });
        status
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
        while self
            .step(Instant::now() + Detector::INTERVAL, None)
            .is_none()
        {
            while self.listener.next_client().is_some() {}
        }
    }
}
