//! What a futex call takes and gives, for the kernel's calls and for the model's.

use crate::sys::atomic::{AtomicU32, AtomicU64};
use crate::sys::clock::Clock;
use crate::sys::{Errno, Result};
use core::ffi::c_int;
use core::time::Duration;

/// Whether other processes may wait on the same word.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Scope {
    Private,
    Shared,
}

impl Scope {
    #[inline]
    pub fn shared_if(shared: bool) -> Self {
        if shared { Self::Shared } else { Self::Private }
    }

    pub(super) fn operation(self, command: c_int) -> usize {
        match self {
            Self::Private => (command | libc::FUTEX_PRIVATE_FLAG) as usize,
            Self::Shared => command as usize,
        }
    }
}

/// An atomic that threads can sleep on. Of a 64-bit one the kernel watches the low half.
pub trait Word {
    #[inline]
    fn address(&self) -> Address {
        Address(core::ptr::from_ref(self).cast::<u32>() as usize)
    }

    #[cfg(loom)]
    fn watched_half(&self) -> u32;
}

impl Word for AtomicU32 {
    #[cfg(loom)]
    fn address(&self) -> Address {
        Address(crate::sys::model::atomic::expose(self))
    }

    #[cfg(loom)]
    fn watched_half(&self) -> u32 {
        self.read_by_kernel()
    }
}

impl Word for AtomicU64 {
    #[cfg(loom)]
    fn watched_half(&self) -> u32 {
        self.read_by_kernel() as u32
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Address(pub usize);

/// A set of up to 32 queues on one word. A wake reaches the sleepers whose set overlaps its own.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Queues(pub u32);

impl Queues {
    pub const ALL: Self = Self(u32::MAX);
}

/// The word of a priority-inheriting mutex.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct InheritingQueue {
    pub word: Address,
    pub scope: Scope,
}

/// What can end a sleep, besides its timeout and signals.
#[derive(Clone, Copy)]
pub enum Sleep {
    UntilWoken(Scope, Queues),
    /// Only `requeue_inheriting`. The sleep goes on in that queue, and `Woken` means that the thread has
    /// its word.
    #[cfg_attr(loom, allow(dead_code, reason = "the model has a call of its own"))]
    UntilMoved(InheritingQueue),
}

/// The count that wakes every sleeper.
pub const EVERYONE: u32 = i32::MAX as u32;

/// An absolute time, or none for no limit.
pub type Timeout = Option<(Clock, Duration)>;

/// Why a sleep ended. Only `Woken` used up a wake, and even that may have been meant for an
/// earlier object at the same address.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Wake {
    Woken,
    Changed,
    TimedOut,
    Interrupted,
    /// A limit short of the deadline ran out; see `Deadline::sleep`.
    NapOver,
    /// The kernel refused: the word is misaligned, say, or a filter forbids the call. It would
    /// refuse again, so the waiter must leave with this error.
    Failed(Errno),
}

impl Wake {
    /// The error with which a wait that signals do not interrupt must end, if any.
    #[inline]
    pub fn ending(self) -> Option<Errno> {
        match self {
            Self::TimedOut => Some(Errno::ETIMEDOUT),
            Self::Failed(error) => Some(error),
            Self::Woken | Self::Changed | Self::Interrupted | Self::NapOver => None,
        }
    }

    #[inline]
    pub(super) fn after<T>(answer: Result<T>) -> Self {
        match answer {
            Ok(_) => Self::Woken,
            Err(Errno::ETIMEDOUT) => Self::TimedOut,
            Err(Errno::EINTR) => Self::Interrupted,
            Err(Errno::EAGAIN) => Self::Changed,
            Err(error) => Self::Failed(error),
        }
    }
}

pub(super) fn optional_pointer(time: &Option<libc::timespec>) -> usize {
    time.as_ref()
        .map_or(0, |time| core::ptr::from_ref(time) as usize)
}
