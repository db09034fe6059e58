//! What is asked of one run, and what comes of it.

use std::ffi::c_int;
use std::os::unix::process::ExitStatusExt;
use std::process::ExitStatus;
use std::time::Duration;

use nix::sys::signal::Signal;
use rsync_posix_explorer_protocol::{Segment, Summary, Verdict};

use crate::failure::Failure;

/// What all runs of a search have in common, and a replay must have too.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Settings {
    pub calls_only: bool,
    pub spurious_wakeups: bool,
    pub max_delay_ns: u64,
    pub realtime_ns: u64,
    pub monotonic_ns: u64,
}

/// All that tells one run from another.
#[derive(Clone, Debug, PartialEq)]
pub struct Schedule {
    pub segments: Vec<Segment>,
    pub max_steps: u64,
    pub rand_seed: Option<u64>,
}

impl Schedule {
    pub fn switches(&self) -> usize {
        self.segments
            .windows(2)
            .filter(|pair| pair[0].thread != pair[1].thread)
            .count()
    }

    pub fn preemptions(&self) -> usize {
        self.segments
            .iter()
            .filter(|segment| segment.stop.is_preemption() && segment.gives_way == 0)
            .count()
    }
}

#[derive(Clone, Copy)]
pub enum Order<'a> {
    Search {
        seed: u64,
        number: u64,
        max_steps: u64,
    },
    /// Follow a schedule that has been edited, as far as that is possible.
    Try(&'a Schedule),
    Repeat(&'a Schedule),
    /// Repeat, and record the events.
    Trace(&'a Schedule),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Ending {
    Exit(u8),
    Signal(c_int),
    Deadlock,
    Livelock,
    /// It took too many steps, or wrote too much.
    TooLong,
    /// It waited in vain for something outside the process.
    Waiting,
    OutOfTime,
}

impl Ending {
    pub fn new(verdict: Verdict, status: ExitStatus) -> Self {
        match verdict {
            Verdict::Deadlock => Self::Deadlock,
            Verdict::Livelock => Self::Livelock,
            Verdict::TooLong => Self::TooLong,
            Verdict::Waiting => Self::Waiting,
            Verdict::None | Verdict::Broken => status
                .signal()
                .map_or(Self::Exit(status.code().unwrap_or(0) as u8), Self::Signal),
        }
    }

    /// Whether the run says anything about the program.
    pub fn is_judged(self) -> bool {
        !matches!(self, Self::TooLong | Self::Waiting | Self::OutOfTime)
    }

    pub fn is_failure(self) -> bool {
        self.is_judged() && self != Self::Exit(0)
    }

    pub fn kind(self) -> &'static str {
        match self {
            Self::Exit(_) => "exit",
            Self::Signal(_) => "signal",
            Self::Deadlock => "deadlock",
            Self::Livelock => "livelock",
            Self::TooLong | Self::Waiting | Self::OutOfTime => "unfinished",
        }
    }

    /// What follows "the program".
    pub fn phrase(self) -> String {
        match self {
            Self::Exit(status) => format!("exits with status {status}"),
            Self::Signal(libc::SIGABRT) => "aborts (SIGABRT)".into(),
            Self::Signal(signal @ (libc::SIGSEGV | libc::SIGBUS | libc::SIGFPE | libc::SIGILL)) => {
                format!("crashes ({})", signal_name(signal))
            }
            Self::Signal(signal) => format!("is killed by {}", signal_name(signal)),
            Self::Deadlock => "deadlocks".into(),
            Self::Livelock => "spins for ever".into(),
            Self::TooLong | Self::OutOfTime => "does not come to an end".into(),
            Self::Waiting => "waits for something outside it".into(),
        }
    }
}

pub fn signal_name(signal: c_int) -> String {
    Signal::try_from(signal)
        .map_or_else(|_| format!("signal {signal}"), |signal| signal.to_string())
}

#[derive(Clone, Copy)]
pub struct Run {
    pub ending: Ending,
    pub summary: Summary,
    pub max_steps: u64,
    pub time: Duration,
}

/// What a run wrote.
#[derive(Clone, Default, PartialEq, Eq, Hash)]
pub struct Printed {
    pub output: Vec<u8>,
    pub errors: Vec<u8>,
}

/// Why there will be no more runs.
pub enum Halt {
    Failure(Failure),
    Signal(c_int),
    /// The program has turned out to read its input, which has yet to be collected.
    NeedsInput,
}

impl From<Failure> for Halt {
    fn from(failure: Failure) -> Self {
        Self::Failure(failure)
    }
}

pub type Result<T> = std::result::Result<T, Halt>;
