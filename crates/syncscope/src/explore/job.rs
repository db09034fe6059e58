//! A job: the program, stopped before `main`, which forks a run whenever we ask.

use std::fs::File;
use std::io::{self, Read, Write};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};
use std::os::unix::net::UnixStream;
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::process::{Child, ExitStatus};
use std::time::{Duration, Instant};

use nix::fcntl::{FcntlArg, FdFlag, OFlag, fcntl};
use nix::poll::{PollFd, PollFlags};
use nix::sched::{CpuSet, sched_getcpu, sched_setaffinity};
use nix::sys::prctl;
use nix::sys::signal::Signal;
use nix::unistd::{Pid, setsid};
use rsync_posix_explorer_protocol::{FILE_NAME, Record, START, STOP, Verdict};

use super::nudge::Nudger;
use super::region::{Region, memory_file, processors};
use super::run::{Ending, Halt, Order, Printed, Result, Run, Schedule};
use super::target::{self, Target};
use crate::failure::{Context, Failure};
use crate::{launch, sys};

const MAX_OUTPUT: u64 = 1 << 30;
/// For the loader and the libraries' constructors.
const START_UP: Duration = Duration::from_secs(60);

pub struct Job<'a> {
    target: &'a Target,
    region: Region,
    server: Child,
    socket: UnixStream,
    input: File,
    /// Standard output and error.
    streams: [File; 2],
    processor: CpuSet,
}

fn capture() -> io::Result<File> {
    let file = memory_file("syncscope-output")?;
    fcntl(&file, FcntlArg::F_SETFL(OFlag::O_APPEND))?;
    Ok(file)
}

impl<'a> Job<'a> {
    /// Each job keeps to a processor, as a switch between threads is several times quicker there.
    pub fn start_all(target: &'a Target, count: usize) -> Result<Vec<Self>> {
        let processors = processors();
        let ours = processors
            .iter()
            .position(|&it| Ok(it) == sched_getcpu())
            .unwrap_or(0);
        let mut cycle = processors.iter().cycle().skip(ours);
        let jobs: Result<Vec<Self>> = (0..count)
            .map(|_| Self::spawn(target, cycle.next().copied()))
            .collect();
        jobs?.into_iter().map(Self::await_ready).collect()
    }

    pub fn start(target: &'a Target) -> Result<Self> {
        Ok(Self::start_all(target, 1)?.remove(0))
    }

    fn spawn(target: &'a Target, processor: Option<usize>) -> Result<Self> {
        let prepare = || -> io::Result<_> {
            let (socket, theirs) = UnixStream::pair()?;
            let region = Region::new(target.settings, Some(theirs.as_raw_fd()))?;
            let (input, streams) = (target.input.open()?, [capture()?, capture()?]);
            let copies = (
                input.try_clone()?,
                streams[0].try_clone()?,
                streams[1].try_clone()?,
            );
            Ok((socket, theirs, region, input, streams, copies))
        };
        let (socket, theirs, region, input, streams, copies) = prepare().cannot("prepare a run")?;
        let mut set = CpuSet::new();
        let _ = processor.map(|processor| set.set(processor));

        let mut command = target::command(&target.program, &region.path())?;
        command.stdin(copies.0).stdout(copies.1).stderr(copies.2);
        let (inherited, theirs_number) =
            (target.interruption.signals.inherited, theirs.as_raw_fd());
        let detach = move || {
            inherited.restore();
            let _ = prctl::set_pdeathsig(Signal::SIGKILL);
            let _ = sched_setaffinity(Pid::from_raw(0), &set);
            // Ctrl-C is for us, and must not pass for a failure.
            setsid()?;
            // SAFETY: the descriptor is open until after the spawn.
            let theirs = unsafe { BorrowedFd::borrow_raw(theirs_number) };
            fcntl(theirs, FcntlArg::F_SETFD(FdFlag::empty()))?;
            Ok(())
        };
        // SAFETY: `detach` makes only system calls.
        let server = unsafe { command.pre_exec(detach) }
            .spawn()
            .map_err(|error| launch::cannot_run(&target.program.path, &error))?;
        Ok(Self {
            target,
            region,
            server,
            socket,
            input,
            streams,
            processor: set,
        })
    }

    fn await_ready(mut self) -> Result<Self> {
        let start = Instant::now();
        while !self.has_answer()
            && start.elapsed() < START_UP
            && self.target.interruption.get().is_none()
        {}
        if self.has_answer() && self.socket.read_exact(&mut [0]).is_ok() {
            return Ok(self);
        }
        let _ = self.server.kill();
        if let Some(signal) = self.target.interruption.get() {
            return Err(Halt::Signal(signal));
        }
        let status = self.server.wait().ok().and_then(|status| status.code());
        let complaint = self
            .complaint()
            .unwrap_or_else(|| format!("it did not load {FILE_NAME}"));
        let message = format!(
            "cannot start {}: {complaint}",
            self.target.program.path.display()
        );
        // The loader's status for a missing library.
        let status = if status == Some(Failure::NOT_FOUND.into()) {
            Failure::NOT_FOUND
        } else {
            Failure::OWN
        };
        Err(Failure { status, message }.into())
    }

    fn complaint(&self) -> Option<String> {
        let errors = self.printed().errors;
        let lines: Vec<&str> = str::from_utf8(&errors).ok()?.lines().collect();
        (!lines.is_empty()).then(|| lines[lines.len().saturating_sub(2)..].join(" "))
    }

    /// Waits for a millisecond at most.
    fn has_answer(&self) -> bool {
        let mut set = [PollFd::new(self.socket.as_fd(), PollFlags::POLLIN)];
        sys::poll(&mut set, Some(Duration::ZERO));
        set[0].any() == Some(true)
    }

    /// Moves the calling thread to the job's processor.
    pub fn join_processor(&self) {
        let _ = sched_setaffinity(Pid::from_raw(0), &self.processor);
    }

    /// Makes one run, which is cut short once it `is_late`.
    pub fn run(&mut self, order: Order, is_late: impl Fn() -> bool) -> Result<Run> {
        let max_steps = self.region.plan(order);
        self.streams
            .iter()
            .try_for_each(|stream| stream.set_len(0))
            .cannot("empty the output")?;
        self.target
            .input
            .rewind(&self.input)
            .cannot("repeat the standard input")?;
        let (start, mut nudger, mut cut) = (Instant::now(), Nudger::new(), None);
        let mut status = [0; 4];
        let mut is_served = self.socket.write_all(&[START]).is_ok();
        while is_served && !self.has_answer() {
            let is_flooding = self
                .streams
                .iter()
                .any(|stream| stream.metadata().is_ok_and(|file| file.len() > MAX_OUTPUT));
            if is_flooding || is_late() || self.check().is_err() {
                cut = Some(if is_flooding {
                    Ending::TooLong
                } else {
                    Ending::OutOfTime
                });
                is_served = self.socket.write_all(&[STOP]).is_ok();
                break;
            }
            nudger.look(self.region.pulse());
        }
        is_served &= self.socket.read_exact(&mut status).is_ok();
        self.check()?;
        let summary = self.record().summary;
        let verdict = Verdict::from(summary.verdict);
        if !is_served || verdict == Verdict::Broken {
            let reason = self
                .complaint()
                .filter(|_| is_served)
                .unwrap_or("the process from which runs are forked has ended".into());
            return Err(Failure::new(format!(
                "cannot go on running {}: {reason}",
                self.target.program.path.display()
            ))
            .into());
        }
        let ending = cut.unwrap_or(Ending::new(
            verdict,
            ExitStatus::from_raw(i32::from_ne_bytes(status)),
        ));
        Ok(Run {
            ending,
            summary,
            max_steps,
            time: start.elapsed(),
        })
    }

    fn check(&self) -> Result<()> {
        match self.target.interruption.get() {
            Some(signal) => Err(Halt::Signal(signal)),
            None if self.target.input.is_missed() => Err(Halt::NeedsInput),
            None => Ok(()),
        }
    }

    /// Of the last run, as are the next two.
    pub fn record(&self) -> &Record {
        self.region.record()
    }

    pub fn schedule(&self, run: &Run) -> Schedule {
        Schedule {
            segments: self.record().segments.items().to_vec(),
            max_steps: run.max_steps,
            rand_seed: run.summary.rand_seed.get(),
        }
    }

    pub fn printed(&self) -> Printed {
        let [output, errors] = self
            .streams
            .each_ref()
            .map(|stream| sys::read_start(stream, usize::MAX).unwrap_or_default());
        Printed { output, errors }
    }
}

impl Drop for Job<'_> {
    fn drop(&mut self) {
        // No run is under way, and the server has tidied up after the last.
        let _ = self.server.kill();
        let _ = self.server.wait();
    }
}
