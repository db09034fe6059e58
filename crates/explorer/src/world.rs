//! The state of a run: its threads, what they wait for, and the virtual clock.

use std::ops::Range;
use std::sync::atomic::AtomicU32;

use libc::{c_int, pollfd};
use rsync_posix_explorer_protocol::{Lessons, Record, Segment, Stop, Verdict, Wake};
use rustc_hash::FxHashMap;

use crate::guide::Guide;
use crate::queue::Queues;
use crate::races::Races;
use crate::spin::{Spin, Spins};
use crate::strategy::Strategy;
use crate::sys::{self, Signals};
use crate::trace::Trace;
use crate::{region, sites};

pub type Id = usize;

pub struct World {
    pub threads: Vec<Thread>,
    /// Those that have not ended.
    pub live: Vec<Id>,
    /// The one that has the turn.
    pub me: Id,
    /// Nanoseconds since the run began.
    pub clock: u64,
    /// How much of that was work rather than waiting.
    pub work: u64,
    pub alarm: Option<Alarm>,
    /// The program has dealings with something that keeps real time, so its waits must take some.
    pub has_peers: bool,
    /// A thread has unlocked another's mutex, so an owner's waits prove nothing.
    pub lends_locks: bool,
    /// Some thread has become able to run since the last choice.
    pub has_news: bool,
    /// The step at which the thread that had waited longest was last given the turn.
    pub last_relief: u64,
    pub last_cycle_check: u64,
    /// A thread that has ended, and the word which the kernel clears when it is gone.
    pub dying: Option<(c_int, usize)>,
    /// Named semaphores that other processes can still open.
    pub public_semaphores: Vec<(Vec<u8>, usize)>,
    pub unlinked_semaphores: Vec<usize>,
    /// Those that only this process uses.
    pub barriers: FxHashMap<usize, Barrier>,
    pub random: fastrand::Rng,
    pub chooser: Chooser,
    pub queues: Queues,
    pub races: Races,
    pub spins: Spins,
    pub trace: Trace,
    pub record: &'static mut Record,
    pub lessons: &'static mut Lessons,
}

pub enum Chooser {
    Strategy(Strategy),
    Guide(Guide),
}

pub struct Barrier {
    pub count: usize,
    pub arrived: usize,
}

pub struct Alarm {
    pub deadline: u64,
    pub interval: u64,
}

pub struct Thread {
    pub handle: libc::pthread_t,
    /// 1 from when it is given the turn until it has taken it.
    pub gate: &'static AtomicU32,
    pub tid: c_int,
    pub routine: usize,
    pub creator: Id,
    pub stack: Range<usize>,
    /// The steps at which it was created and last had the turn.
    pub born: u64,
    pub last_ran: u64,
    /// How many segments there were when it last began to wait.
    pub waits_since: usize,
    pub has_ended: bool,
    pub is_joined: bool,
    pub is_detached: bool,
    pub wait: Option<Wait>,
    pub resumed_by: Wake,
    /// How long it may sit in a system call that we cannot see the end of.
    pub grace_ms: u32,
    /// How many switch points in calls it has reached.
    pub calls: u64,
    /// What it does next, and to which address.
    pub place: u64,
    pub object: usize,
    pub has_just_written: bool,
    pub held: Vec<Held>,
    pub locked_streams: u32,
    /// The program's signal mask, while we block everything.
    pub mask: Option<Signals>,
    /// Signals of ours that the program believes it has blocked.
    pub hidden_mask: Signals,
    pub cancellation: Cancellation,
    pub spin: Spin,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Cancellation {
    None,
    /// glibc is told when the thread next has the turn, as it may then unwind at once.
    Requested,
    Delivered,
}

#[derive(Clone, Copy)]
pub struct Held {
    pub address: usize,
    pub is_exclusive: bool,
}

pub struct Wait {
    pub on: On,
    pub deadline: Option<u64>,
    /// It is worth the thread's while to look again.
    pub is_woken: bool,
}

pub enum On {
    Lock(Snapshot),
    /// Which a signal handler may post.
    Semaphore(Snapshot),
    Condvar {
        address: usize,
        ticket: u64,
    },
    Futex {
        word: Snapshot,
        ticket: u64,
    },
    Barrier {
        address: usize,
        ticket: u64,
    },
    Once(usize),
    Thread(Id),
    /// Or a signal, if there is no deadline.
    Time,
    Signals(Signals),
    Descriptors(Vec<pollfd>),
    Child {
        kind: libc::idtype_t,
        id: u32,
        options: c_int,
    },
    /// A futex call that we did not see being made.
    Word {
        word: Snapshot,
        is_timed: bool,
    },
    /// Any other system call.
    Kernel,
}

/// An object as it was when a thread could not have it. A change shows a release that we missed.
#[derive(Clone, Copy, PartialEq)]
pub struct Snapshot {
    pub address: usize,
    size: usize,
    bytes: [u8; 32],
}

impl Snapshot {
    /// # Safety
    /// `object` must be readable.
    pub unsafe fn of<T>(object: *const T) -> Self {
        let (size, mut bytes) = (size_of::<T>().min(32), [0; 32]);
        // SAFETY: passed on to the caller.
        unsafe { object.cast::<u8>().copy_to(bytes.as_mut_ptr(), size) };
        Self {
            address: object as usize,
            size,
            bytes,
        }
    }

    pub fn of_word(address: usize, value: u32) -> Self {
        // SAFETY: the reference is readable.
        Self {
            address,
            ..unsafe { Self::of(&value) }
        }
    }

    pub fn has_changed(&self) -> bool {
        let mut bytes = [0; 32];
        sys::peek(self.address, &mut bytes[..self.size]) && bytes != self.bytes
    }
}

impl On {
    pub fn address(&self) -> Option<usize> {
        match self {
            Self::Lock(it)
            | Self::Semaphore(it)
            | Self::Futex { word: it, .. }
            | Self::Word { word: it, .. } => Some(it.address),
            Self::Condvar { address, .. } | Self::Barrier { address, .. } | Self::Once(address) => {
                Some(*address)
            }
            _ => None,
        }
    }
}

/// A moment at which the turn can change hands.
#[derive(Clone, Copy)]
pub struct Point {
    pub stop: Stop,
    pub place: u64,
    pub object: usize,
    pub kind: PointKind,
}

#[derive(Clone, Copy, PartialEq)]
pub enum PointKind {
    /// Other threads are unlikely to care.
    Quiet,
    Choice,
    /// The thread asks that others run.
    Yield,
    /// The thread gets nowhere by itself.
    Spin,
}

impl Thread {
    pub fn new(routine: usize, creator: Id, born: u64) -> Self {
        Self {
            handle: 0,
            gate: Box::leak(Box::default()),
            tid: 0,
            routine,
            creator,
            stack: 0..0,
            born,
            last_ran: born,
            waits_since: 0,
            has_ended: false,
            is_joined: false,
            is_detached: false,
            wait: None,
            grace_ms: 0,
            resumed_by: Wake::Ready,
            calls: 0,
            place: 0,
            object: 0,
            has_just_written: false,
            held: Vec::new(),
            locked_streams: 0,
            mask: None,
            hidden_mask: 0,
            cancellation: Cancellation::None,
            spin: Spin::default(),
        }
    }
}

impl World {
    pub fn new(record: &'static mut Record, lessons: &'static mut Lessons) -> Self {
        if record.segments.items().is_empty() {
            record.segments.push(Segment::default());
        }
        record.modules.truncate(0);
        record.events.truncate(0);
        record.summary.threads = 1;
        record.summary.sites = sites::all().len() as u32;
        let chooser = match Guide::new(&mut record.summary) {
            Some(guide) => Chooser::Guide(guide),
            None => Chooser::Strategy(Strategy::new(lessons)),
        };
        Self {
            threads: vec![Thread::new(0, 0, 0)],
            live: vec![0],
            me: 0,
            clock: 0,
            work: 0,
            alarm: None,
            has_peers: false,
            lends_locks: false,
            has_news: false,
            last_relief: 0,
            last_cycle_check: 0,
            dying: None,
            public_semaphores: Vec::new(),
            unlinked_semaphores: Vec::new(),
            barriers: FxHashMap::default(),
            random: fastrand::Rng::with_seed(region::setup().realtime_ns),
            chooser,
            queues: Queues::default(),
            races: Races::default(),
            spins: Spins::default(),
            trace: Trace::new(record),
            record,
            lessons,
        }
    }

    pub fn thread(&mut self) -> &mut Thread {
        &mut self.threads[self.me]
    }

    pub fn steps(&self) -> u64 {
        self.record.summary.steps
    }

    pub fn is_alone(&self) -> bool {
        self.live.len() == 1
    }

    pub fn find(&self, handle: libc::pthread_t) -> Option<Id> {
        // glibc gives a new thread the handle of one that is gone.
        let id = self
            .threads
            .iter()
            .rposition(|thread| thread.handle == handle)?;
        let thread = &self.threads[id];
        (!(thread.is_joined || thread.is_detached && thread.has_ended)).then_some(id)
    }

    pub fn after(&self, ns: u64) -> u64 {
        self.clock.saturating_add(ns)
    }

    pub fn wake_if(&mut self, mut condition: impl FnMut(&On) -> bool) {
        for &id in &self.live {
            if let Some(wait) = &mut self.threads[id].wait
                && condition(&wait.on)
            {
                (wait.is_woken, self.has_news) = (true, true);
            }
        }
    }

    pub fn wake_thread(&mut self, id: Id) {
        if let Some(wait) = &mut self.threads[id].wait {
            (wait.is_woken, self.has_news) = (true, true);
        }
    }

    pub fn holder(&self, address: usize) -> Option<Id> {
        let holds = |id: &Id| {
            self.threads[*id]
                .held
                .iter()
                .any(|held| held.address == address)
        };
        let others = (0..self.threads.len()).filter(|&id| id != self.me);
        others.chain([self.me]).find(holds)
    }

    pub fn note_release(&mut self, address: usize) {
        let position =
            |thread: &Thread| thread.held.iter().rposition(|held| held.address == address);
        // A default mutex may be unlocked by another thread than its owner.
        let holder = if position(self.thread()).is_some() {
            Some(self.me)
        } else {
            self.holder(address)
        };
        self.lends_locks |= holder.is_some_and(|id| id != self.me && !self.threads[id].has_ended);
        if let Some(thread) = holder.map(|id| &mut self.threads[id])
            && let Some(index) = position(thread)
        {
            thread.held.remove(index);
        }
        self.wake_if(|on| on.address() == Some(address));
    }

    /// Blocks signals until this thread is back in the program: see [`crate::turn`].
    pub fn hold_signals(&mut self) {
        self.thread()
            .mask
            .get_or_insert_with(|| sys::change_mask(libc::SIG_SETMASK, sys::PARKED));
    }

    /// Drops the segments after the first `count`, which the plain schedule will do for.
    pub fn keep_segments(&mut self, count: usize) {
        self.record.segments.truncate(count);
        if let Some(last) = self.record.segments.items_mut().last_mut() {
            last.stop = Stop::END;
        }
    }

    /// Ends the run.
    pub fn conclude(&mut self, verdict: Verdict) -> ! {
        self.record.summary.verdict = verdict as u32;
        self.trace_stuck_threads();
        if sites::is_debugged() {
            crate::traps::stop_in_debugger(verdict);
        }
        sys::die()
    }
}
