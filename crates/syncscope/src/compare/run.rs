//! Timed runs, and their results.

use std::ffi::c_int;
use std::io;
use std::os::fd::AsFd;
use std::process::{Command, ExitStatus, Stdio};
use std::time::{Duration, Instant};

use nix::poll::{PollFd, PollFlags};
use nix::sys::resource::{UsageWho, getrusage};
use nix::sys::time::TimeValLike;

use super::input::Input;
use crate::failure::{Context, Result};
use crate::launch::{self, Child, Program, Signals};
use crate::sys;

/// How long an interrupted program has to clean up before it is killed.
const GRACE: Duration = Duration::from_secs(2);

#[derive(Clone, Copy, PartialEq)]
pub enum Side {
    Without,
    With,
}

impl Side {
    pub const BOTH: [Self; 2] = [Self::Without, Self::With];

    pub fn name(self) -> &'static str {
        match self {
            Self::Without => "without",
            Self::With => "with",
        }
    }
}

#[derive(Clone, Copy, Default)]
pub struct Run {
    pub time: Duration,
    pub cpu_time: Duration,
    pub status: ExitStatus,
}

/// A run of each [`Side`].
pub type Round = [Run; 2];

#[derive(Default)]
pub struct Comparison {
    /// The first only warms caches up.
    pub rounds: Vec<Round>,
    pub interruption: Option<c_int>,
}

impl Comparison {
    pub fn measured(&self) -> &[Round] {
        self.rounds.get(1..).unwrap_or_default()
    }

    /// Each different one, the warm-up's included.
    pub fn statuses(&self, side: Side) -> Vec<ExitStatus> {
        let mut statuses = Vec::new();
        for round in &self.rounds {
            let status = round[side as usize].status;
            if !statuses.contains(&status) {
                statuses.push(status);
            }
        }
        statuses
    }
}

pub enum Outcome {
    Ended(Run),
    Interrupted(c_int),
}

pub struct Runner<'a> {
    pub program: &'a Program,
    pub input: Input,
    pub shows_output: bool,
    pub signals: Signals,
}

pub fn command(program: &Program, side: Side) -> Command {
    let mut command = launch::command(program);
    match side {
        Side::Without => launch::preload_only_others(&mut command),
        Side::With => launch::preload(&mut command),
    }
    command
}

impl Runner<'_> {
    pub fn run(&mut self, side: Side) -> Result<Outcome> {
        let output = || match self.shows_output {
            true => io::stderr().into(),
            false => Stdio::null(),
        };
        let mut command = command(self.program, side);
        command.stdout(output()).stderr(output());
        command.stdin(self.input.restart().cannot("repeat the standard input")?);

        let (start, cpu_before) = (Instant::now(), cpu_time_of_children());
        let mut child = Child::start(command, self.program, &self.signals)?;
        loop {
            if self.wait(self.input.awaited(), None) {
                self.input.feed().cannot("repeat the standard input")?;
            }
            // Reaping comes first: a run that Ctrl-C has ended must not count.
            let status = child.reap();
            if let Some(signal) = self.signals.forward(child.recipient()) {
                self.stop(&mut child);
                return Ok(Outcome::Interrupted(signal));
            }
            if let Some(status) = status {
                return Ok(Outcome::Ended(Run {
                    time: start.elapsed(),
                    cpu_time: cpu_time_of_children().saturating_sub(cpu_before),
                    status,
                }));
            }
        }
    }

    /// Sleeps until a signal, such as `SIGCHLD`, or `event`. True if that came.
    fn wait(&self, event: Option<PollFd>, limit: Option<Duration>) -> bool {
        let signal = PollFd::new(self.signals.as_fd(), PollFlags::POLLIN);
        let mut set: Vec<PollFd> = [signal].into_iter().chain(event).collect();
        sys::poll(&mut set, limit);
        set.get(1).is_some_and(|event| event.any().unwrap_or(true))
    }

    /// The program has had the signal. A second one ends its grace.
    fn stop(&self, child: &mut Child) {
        let start = Instant::now();
        while child.reap().is_none() && start.elapsed() < GRACE {
            self.wait(None, Some(GRACE.saturating_sub(start.elapsed())));
            if self.signals.forward(child.recipient()).is_some() {
                break;
            }
        }
        child.kill_all();
    }
}

/// Of all descendants that have been waited for.
fn cpu_time_of_children() -> Duration {
    getrusage(UsageWho::RUSAGE_CHILDREN).map_or(Duration::ZERO, |usage| {
        Duration::from_micros((usage.user_time() + usage.system_time()).num_microseconds() as u64)
    })
}
