//! What `syncscope` and the explorer, its preload, tell each other.
//!
//! They share one [`Region`] for each job. The preload stops the program before `main` and serves
//! runs from there: for each [`START`] on its socket it forks, and answers with the wait status as
//! four bytes. The command writes the [`Plan`] before a run and reads the [`Record`] after it; only
//! the [`Pulse`] is used by both at once.
//!
//! A faulty program can overwrite any of it, so every field is a plain number.

use std::sync::atomic::{AtomicI32, AtomicI64, AtomicU32, AtomicU64};

/// The last byte is the version.
pub const MAGIC: u64 = u64::from_be_bytes(*b"rsExplr\x01");
pub const FILE_NAME: &str = "libsyncscope-explorer.so";
/// Holds the path of the region.
pub const VARIABLE: &str = "SYNCSCOPE_EXPLORE";

/// From the server, once it has started.
pub const READY: u8 = b'R';
pub const START: u8 = b'S';
/// Ends the run under way, if there still is one.
pub const STOP: u8 = b'K';

/// Sent to a thread that has kept the turn for long: SIGURG, which does no harm if it comes
/// while `exec` has removed the handler.
pub const NUDGE_SIGNAL: i32 = 23;
/// [`Pulse::syscall`] for a thread that is not asleep.
pub const RUNNING: i64 = -1;
/// Under gdb the preload calls this function to change a byte of code. A breakpoint there has gdb
/// make the write, and never stops.
pub const PATCH_FUNCTION: &str = "syncscope_patch";
pub const PATCH_CONDITION: &str =
    "(**(char **) &syncscope_patch_request = ((long *) &syncscope_patch_request)[1]) * 0";

pub const NO_THREAD: u32 = u32::MAX;
pub const MAX_SEGMENTS: usize = 1 << 20;
pub const SITE_LESSONS: usize = 1 << 20;
pub const MAX_FRAMES: usize = 24;

#[repr(C)]
pub struct Region {
    pub setup: Setup,
    pub pulse: Pulse,
    pub plan: Plan,
    pub record: Record,
    pub lessons: Lessons,
}

/// The same for every run.
#[repr(C)]
pub struct Setup {
    pub magic: u64,
    /// The server's end of the socket; negative under gdb, where the process itself is the one run.
    pub socket: i32,
    pub calls_only: u32,
    pub spurious_wakeups: u32,
    /// How long threads that could run may be held up, in all, so that deadlines pass early.
    pub max_delay_ns: u64,
    /// What the clocks show when a run starts.
    pub realtime_ns: u64,
    pub monotonic_ns: u64,
    /// The processors that the program is told it has, as a `cpu_set_t`.
    pub processors: [u64; 16],
}

#[repr(C)]
pub struct Pulse {
    /// Set by the first process to load the preload, so that its descendants stand aside.
    pub is_claimed: AtomicU32,
    pub pid: AtomicI32,
    /// The thread that has the turn, or 0 if a nudge would be of no use.
    pub tid: AtomicI32,
    /// Grows whenever that thread enters or leaves the preload.
    pub beat: AtomicU64,
    /// The beat for which a nudge is on its way; the handler clears it.
    pub nudged_beat: AtomicU64,
    /// The system call in which the nudged thread was asleep.
    pub syscall: AtomicI64,
    /// How long the thread is to be left asleep.
    pub grace_ms: AtomicU32,
}

#[repr(C)]
pub struct Plan {
    pub mode: u32,
    pub seed: u64,
    /// Which of this job's runs it is.
    pub number: u64,
    pub max_steps: u64,
    pub is_traced: u32,
    /// Replaces the first argument of `srand`, which is often made of the process ID.
    pub rand_seed: Optional,
    pub segments: List<Segment, MAX_SEGMENTS>,
}

#[repr(C)]
pub struct Record {
    pub summary: Summary,
    pub segments: List<Segment, MAX_SEGMENTS>,
    pub modules: List<Module, 256>,
    pub events: List<Event, { 1 << 16 }>,
}

#[repr(C)]
#[derive(Clone, Copy, Default)]
pub struct Summary {
    pub verdict: u32,
    pub threads: u32,
    /// The next segment of the plan, which survives `exec`.
    pub cursor: u32,
    pub has_forked: u32,
    /// Some thread was passed over for a deadline that lay beyond the allowed delay.
    pub has_far_deadlines: u32,
    /// The number of instructions before which threads can be preempted.
    pub sites: u32,
    pub steps: u64,
    pub delay_ns: u64,
    pub rand_seed: Optional,
}

/// What a job's earlier runs have shown. Only the preload uses it.
#[repr(C)]
pub struct Lessons {
    /// The number of choices in the last run, and of different places at which they came.
    pub choices: u64,
    pub places: u64,
    /// The last run that found a new racy instruction.
    pub last_discovery: u64,
    /// For each thread, a digest of the code that it ran.
    pub behaviours: [u64; 1024],
    pub sites: [u8; SITE_LESSONS],
}

#[repr(C)]
#[derive(Clone, Copy, Debug, Default)]
pub struct Optional {
    is_some: u64,
    value: u64,
}

impl Optional {
    pub fn new(value: Option<u64>) -> Self {
        Self {
            is_some: value.is_some().into(),
            value: value.unwrap_or(0),
        }
    }

    pub fn get(self) -> Option<u64> {
        (self.is_some != 0).then_some(self.value)
    }
}

#[repr(C)]
pub struct List<T, const N: usize> {
    length: usize,
    items: [T; N],
}

impl<T, const N: usize> List<T, N> {
    pub fn items(&self) -> &[T] {
        &self.items[..self.length.min(N)]
    }

    pub fn items_mut(&mut self) -> &mut [T] {
        &mut self.items[..self.length.min(N)]
    }

    pub fn room(&self) -> usize {
        N.saturating_sub(self.length)
    }

    /// False if the list is full.
    pub fn push(&mut self, item: T) -> bool {
        let Some(slot) = self.items.get_mut(self.length) else {
            return false;
        };
        *slot = item;
        self.length += 1;
        true
    }

    pub fn truncate(&mut self, length: usize) {
        self.length = self.length.min(length);
    }
}

/// Declares an enum that travels as a `u32`. An unknown number reads as the first variant.
macro_rules! coded {
    ($(#[$doc:meta])* $name:ident { $($(#[$variant_doc:meta])* $variant:ident),+ $(,)? }) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
        pub enum $name { $($(#[$variant_doc])* $variant),+ }

        impl From<u32> for $name {
            fn from(code: u32) -> Self {
                let all = [$(Self::$variant),+];
                *all.get(code as usize).unwrap_or(&all[0])
            }
        }
    };
}

coded!(Mode {
    /// The seed chooses a strategy, and the strategy the schedule.
    Search,
    /// Follows the segments, and skips those that make no sense.
    Lenient,
    /// Follows segments that a run has recorded.
    Exact,
});

coded!(
    /// Why the preload ended a run.
    Verdict {
        None,
        Deadlock,
        /// All threads are blocked, or spin on memory that nobody is left to change.
        Livelock,
        TooLong,
        /// It waits for something from outside the process.
        Waiting,
        /// The preload itself failed.
        Broken,
    }
);

coded!(
    /// Why a segment's thread goes on.
    Wake { Ready, Timeout, Spurious }
);

coded!(
    /// Where a segment ends.
    Until {
        /// With the run.
        End,
        /// When the thread waits or ends.
        Blocked,
        /// At the thread's `count`th switch point in calls.
        Call,
        /// Before the thread's `count`th execution of an instruction.
        Instruction,
        /// Between the load and the store of that execution.
        Store,
        /// When it has run for long after switch point `count` without reaching another.
        Stall,
    }
);

/// A stretch in which one thread runs. Threads are numbered as they are created, from 0.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Segment {
    pub thread: u32,
    pub wake: u32,
    /// The thread stops since it spins or yields, which is no preemption.
    pub gives_way: u32,
    pub stop: Stop,
}

#[repr(C)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Stop {
    pub until: u32,
    /// An instruction's module, counted among the program's own, and its address in the file.
    pub module: u32,
    pub offset: u64,
    pub count: u64,
}

impl Stop {
    pub const END: Self = Self::at(Until::End, 0);
    pub const BLOCKED: Self = Self::at(Until::Blocked, 0);

    pub const fn at(until: Until, count: u64) -> Self {
        Self {
            until: until as u32,
            module: 0,
            offset: 0,
            count,
        }
    }

    pub fn until(&self) -> Until {
        self.until.into()
    }

    pub fn is_preemption(&self) -> bool {
        !matches!(self.until(), Until::End | Until::Blocked)
    }
}

/// Text that is padded with zeroes, or cut short.
#[repr(C)]
#[derive(Clone, Copy)]
pub struct Text<const N: usize>([u8; N]);

impl<const N: usize> Text<N> {
    pub fn new(text: &[u8]) -> Self {
        Self(std::array::from_fn(|index| {
            text.get(index).copied().unwrap_or(0)
        }))
    }

    pub fn bytes(&self) -> &[u8] {
        self.0.split(|&byte| byte == 0).next().unwrap_or_default()
    }
}

#[repr(C)]
#[derive(Clone, Copy)]
pub struct Module {
    pub bias: u64,
    pub start: u64,
    pub end: u64,
    /// The program, or a library from outside the system's folders.
    pub is_own: u32,
    pub path: Text<4096>,
}

coded!(Action {
    /// `value` events are left out here.
    Gap,
    /// `stack[0]` is just past the start of the thread's function.
    Start,
    /// Of thread `other`.
    Create,
    /// `name` is the new name of thread `other`.
    Rename,
    /// To `name`, on the object at `address` or on thread `other`.
    Call,
    /// As a call; `other` may hold the object.
    Wait,
    /// A wait or a spin that never ends.
    Stuck,
    /// After `value` nanoseconds, `address` of which held up other threads.
    Timeout,
    Spurious,
    /// Of `size` bytes at `address`, which then hold `value`.
    Read,
    Write,
    /// Both, in one instruction.
    Update,
    /// The thread loses the turn before what `name` says.
    Preempted,
    End,
    /// `value` is the signal.
    Crash,
    Exit,
});

#[repr(C)]
#[derive(Clone, Copy)]
pub struct Event {
    pub action: u32,
    pub thread: u32,
    pub other: u32,
    pub size: u32,
    pub address: u64,
    pub value: Optional,
    pub name: Text<32>,
    /// Return addresses, innermost first, up to a zero.
    pub stack: [u64; MAX_FRAMES],
}

impl Event {
    pub fn new(action: Action, name: &str, address: usize) -> Self {
        Self {
            action: action as u32,
            thread: NO_THREAD,
            other: NO_THREAD,
            size: 0,
            address: address as u64,
            value: Optional::default(),
            name: Text::new(name.as_bytes()),
            stack: [0; MAX_FRAMES],
        }
    }

    pub fn action(&self) -> Action {
        self.action.into()
    }
}
