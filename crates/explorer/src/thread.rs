//! A thread, as the scheduler sees it.

use std::ops::Range;
use std::sync::atomic::AtomicU32;

use libc::{c_int, pollfd};
use rsync_posix_explorer_protocol::{Stop, Wake};

use crate::ledgers::Spin;
use crate::sys::{self, Signals};

pub type Id = usize;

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
