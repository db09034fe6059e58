//! One thread at one moment, as the kernel shows it.

use std::cell::{OnceCell, RefCell};
use std::time::Instant;

use gimli::X86_64;
use rsync_posix_detector::Pid;
use rsync_posix_detector::blocked::Awaited;
use rsync_posix_detector::holder::Holder;
use rsync_posix_detector::process::Process;
use rsync_posix_detector::procfs::{self, Status};
use rsync_posix_detector::report::State;

use super::calls::Call;
use super::futex::Futex;
use super::unwind::Stack;
use crate::symbols::Registers;

/// How much of a stack is copied. The rest is read when needed, if the process still lives.
const COPIED: u64 = 32 << 10;
/// A function may keep this much below its stack pointer.
const RED_ZONE: u64 = 128;

/// What tells whether a thread has run.
#[derive(Clone, PartialEq)]
pub struct Pulse {
    pub name: String,
    pub state: State,
    /// How often it has left a processor, and how often of its own accord.
    pub switches: u64,
    pub sleeps: u64,
    /// The signals that it blocks, and those that have handlers.
    pub blocked: u64,
    pub caught: u64,
}

impl Pulse {
    pub fn of(tid: Pid) -> Option<Self> {
        let status = Status::of(tid)?;
        let sleeps = status.number("voluntary_ctxt_switches")?;
        Some(Self {
            name: status.field("Name")?.into(),
            state: match status.field("State")?.chars().next()? {
                'Z' | 'X' => return None,
                'R' => State::Running,
                'S' => State::Sleeping,
                'T' | 't' => State::Stopped,
                _ => State::Uninterruptible,
            },
            switches: sleeps + status.number("nonvoluntary_ctxt_switches")?,
            sleeps,
            blocked: status.bits("SigBlk")?,
            caught: status.bits("SigCgt")?,
        })
    }
}

/// A thread's processor time.
#[derive(Clone, Copy, Default)]
pub struct Ticks {
    user: u64,
    kernel: u64,
}

impl Ticks {
    pub fn of(tid: Pid) -> Self {
        let stat = procfs::read(tid, "stat").unwrap_or_default();
        let after_name = stat.rsplit(')').next().unwrap_or_default();
        let mut times = after_name.split_whitespace().skip(11);
        let mut next = || times.next().and_then(|it| it.parse().ok()).unwrap_or(0);
        Self {
            user: next(),
            kernel: next(),
        }
    }

    fn are_all_in_kernel(self) -> bool {
        self.kernel >= 2 && self.kernel > 32 * self.user
    }
}

/// Whether a running thread may be in a long `read` or `write`. The few ticks since `earlier` do
/// not tell one from a loop of short calls, so they count only if it is known to move much data.
pub fn may_be_in_long_call(tid: Pid, earlier: Ticks) -> bool {
    let total = Ticks::of(tid);
    let recent = Ticks {
        user: total.user.saturating_sub(earlier.user),
        kernel: total.kernel.saturating_sub(earlier.kernel),
    };
    let moves_much = || {
        let io = procfs::read(tid, "io")?;
        let count = |name| {
            let value = io.lines().find_map(|line| line.strip_prefix(name))?;
            value.trim().parse::<u64>().ok()
        };
        let bytes = count("rchar:")? + count("wchar:")?;
        Some(bytes / 4096 > count("syscr:")? + count("syscw:")?)
    };
    total.are_all_in_kernel()
        || (recent.user == 0 && recent.kernel > 0 && moves_much() == Some(true))
}

/// A thread's registers, and the top of its stack.
pub struct Context {
    pub registers: Registers,
    start: u64,
    bytes: Vec<u8>,
}

impl Context {
    pub fn copy(read: impl Fn(&mut [u8], u64) -> usize, tid: Pid, registers: Registers) -> Self {
        let sp = registers.get(X86_64::RSP).unwrap_or(0);
        let start = sp.saturating_sub(RED_ZONE);
        // A thread's control block ends its stack, and another's guard page may follow.
        let room = procfs::control_block(tid).and_then(|block| block.checked_sub(start));
        let mut bytes = vec![0; room.unwrap_or(COPIED).min(COPIED) as usize];
        let length = read(&mut bytes, start);
        bytes.truncate(length);
        Self {
            registers,
            start,
            bytes,
        }
    }

    fn word(&self, address: u64) -> Option<u64> {
        let rest = self
            .bytes
            .get(address.checked_sub(self.start)? as usize..)?;
        rest.first_chunk().copied().map(u64::from_ne_bytes)
    }
}

pub struct Sample {
    pub pulse: Pulse,
    pub taken: Instant,
    pub call: Option<Call>,
    pub context: Option<Context>,
    /// That of the wait which the library had recorded.
    pub sequence: Option<u64>,

    // What has been worked out from the above.
    pub stack: OnceCell<Stack>,
    pub futex: OnceCell<Option<Futex>>,
    pub awaited: RefCell<Option<Awaited>>,
    pub holder: RefCell<Option<(Instant, Option<Holder>)>>,
}

impl Sample {
    /// Disturbs nothing. A thread that runs has no context.
    pub fn take(process: &Process, tid: Pid, mut pulse: Pulse) -> Self {
        let line = procfs::read(tid, "syscall").unwrap_or_default();
        let (call, registers) = Call::parse(&line).unzip();
        let read = |bytes: &mut [u8], address| process.memory().read_some(bytes, address);
        let context = registers
            .map(|registers| Context::copy(read, tid, registers))
            .filter(|_| procfs::read(tid, "syscall").as_ref() == Some(&line));
        pulse.state = match (&context, pulse.state) {
            (None, _) if !line.is_empty() => State::Running,
            (Some(_), State::Running) => State::Sleeping,
            (_, state) => state,
        };
        let call = call.flatten().filter(|_| context.is_some());
        Self::new(process, tid, pulse, call, context)
    }

    pub fn new(
        process: &Process,
        tid: Pid,
        pulse: Pulse,
        call: Option<Call>,
        context: Option<Context>,
    ) -> Self {
        Self {
            pulse,
            taken: Instant::now(),
            call,
            context,
            sequence: process.waits.get(&tid).map(|wait| wait.sequence),
            stack: OnceCell::new(),
            futex: OnceCell::new(),
            awaited: RefCell::default(),
            holder: RefCell::default(),
        }
    }

    /// Whether the thread has not run since.
    pub fn is_current(&self, pulse: &Pulse) -> bool {
        pulse.state != State::Running && *pulse == self.pulse
    }

    /// Whether it may be in a wait of which deadlocks are made.
    pub fn may_be_blocked(&self) -> bool {
        self.pulse.state == State::Sleeping && self.call.is_some_and(|call| call.may_deadlock())
    }

    pub fn has_copied(&self, address: u64) -> bool {
        self.context
            .as_ref()
            .is_some_and(|it| it.word(address).is_some())
    }

    pub fn word(&self, process: &Process, address: u64) -> Option<u64> {
        let copied = self.context.as_ref().and_then(|it| it.word(address));
        copied.or_else(|| process.read_u64(address))
    }
}
