//! One timed run.

use std::io;
use std::os::fd::{AsFd, AsRawFd};
use std::process::{Command, ExitStatus, Stdio};
use std::time::{Duration, Instant};

use libc::c_int;

use super::Side;
use super::input::Input;
use crate::failure::{Context, Result};
use crate::launch::{self, Child, Program, Signals};

/// How long an interrupted program has to clean up before it is killed.
const GRACE: Duration = Duration::from_secs(2);

#[derive(Clone, Copy, Default)]
pub struct Run {
    pub time: Duration,
    pub cpu_time: Duration,
    pub status: ExitStatus,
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
            if let Some(signal) = self.signals.forward(&child) {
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
    fn wait(&self, event: Option<libc::pollfd>, limit: Option<Duration>) -> bool {
        let readable = |fd| libc::pollfd {
            fd,
            events: libc::POLLIN,
            revents: 0,
        };
        let signal = readable(self.signals.as_fd().as_raw_fd());
        let mut set = [signal, event.unwrap_or(readable(-1))];
        let milliseconds = limit.map_or(-1, |limit| limit.as_millis() as c_int + 1);
        // SAFETY: the pointer and the length are those of `set`.
        unsafe { libc::poll(set.as_mut_ptr(), set.len() as libc::nfds_t, milliseconds) };
        set[1].revents != 0
    }

    /// The program has had the signal. A second one ends its grace.
    fn stop(&self, child: &mut Child) {
        let start = Instant::now();
        while child.reap().is_none() && start.elapsed() < GRACE {
            self.wait(None, Some(GRACE.saturating_sub(start.elapsed())));
            if self.signals.forward(child).is_some() {
                break;
            }
        }
        child.kill_all();
    }
}

/// Of all descendants that have been waited for.
fn cpu_time_of_children() -> Duration {
    // SAFETY: zeroes are a valid `rusage`, and the pointer is to it.
    let usage = unsafe {
        let mut usage: libc::rusage = std::mem::zeroed();
        libc::getrusage(libc::RUSAGE_CHILDREN, &raw mut usage);
        usage
    };
    let duration =
        |time: libc::timeval| Duration::new(time.tv_sec as u64, time.tv_usec as u32 * 1000);
    duration(usage.ru_utime) + duration(usage.ru_stime)
}
