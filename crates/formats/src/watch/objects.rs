//! The words of the standard objects that diagnostics use. The library asserts each against the
//! object's real layout; a reader in another process takes the offsets.

use core::mem::offset_of;

use super::cell::U32;

/// A `pthread_mutex_t`.
#[repr(C)]
pub struct MutexView {
    _word_and_depth: [U32; 2],
    pub owner: U32,
    _users: U32,
    pub kind: U32,
    _rest: [U32; 4],
    /// Part of the list links, which only a robust mutex uses. See [`RwLockView::serial`].
    pub serial: U32,
}

/// A `pthread_rwlock_t`.
#[repr(C)]
pub struct RwLockView {
    _queue: [U32; 6],
    pub writer: U32,
    _state: [U32; 5],
    pub kind: U32,
    /// A watched process keeps the lock's serial number here. A static initialiser zeroes it, which
    /// is the only sign that a `std::shared_mutex` at a reused address is a new one.
    pub serial: U32,
}

/// A `sem_t`.
#[repr(C)]
pub struct SemaphoreView {
    pub value: U32,
    _sleepers_and_sharing: [U32; 2],
    /// Padding to glibc. A watched process keeps a [`History`] here.
    pub history: U32,
}

/// How a semaphore has been used: a tag, two flags, and its first value in the low half.
#[derive(Clone, Copy)]
pub struct History(pub u32);

impl History {
    /// A thread has posted it that held one of its units.
    pub const RETURNED: u32 = 1 << 16;
    /// It began at 0, or a thread has posted it that held none. That stays so.
    pub const SIGNAL: u32 = 1 << 17;
    const TAG: u32 = 0x2d6b;
    const TAG_SHIFT: u32 = 18;

    pub const fn new(value: u32) -> Self {
        let use_so_far = match value {
            1..=0xffff => value,
            _ => Self::SIGNAL,
        };
        Self(Self::TAG << Self::TAG_SHIFT | use_so_far)
    }

    /// False for whatever the padding held in a semaphore that no watched process has met.
    pub const fn is_kept(self) -> bool {
        self.0 >> Self::TAG_SHIFT == Self::TAG
    }

    /// How many there are in all, as long as it may be serving as a lock.
    pub fn units(self) -> Option<u32> {
        (self.is_kept() && self.0 & Self::SIGNAL == 0).then_some(self.0 & 0xffff)
    }
}

pub const SEMAPHORE_HISTORY: u64 = offset_of!(SemaphoreView, history) as u64;
pub const MUTEX_OWNER: u64 = offset_of!(MutexView, owner) as u64;
pub const MUTEX_KIND: u64 = offset_of!(MutexView, kind) as u64;
pub const MUTEX_SERIAL: u64 = offset_of!(MutexView, serial) as u64;
pub const RWLOCK_WRITER: u64 = offset_of!(RwLockView, writer) as u64;
pub const RWLOCK_KIND: u64 = offset_of!(RwLockView, kind) as u64;
pub const RWLOCK_SERIAL: u64 = offset_of!(RwLockView, serial) as u64;

/// Whether the word at [`RWLOCK_KIND`] says `PTHREAD_RWLOCK_PREFER_WRITER_NONRECURSIVE_NP`, under
/// which a waiting writer keeps readers out for good. Its second byte is a hint that varies.
pub const fn prefers_writers(word: u32) -> bool {
    word & !0xff00 == 2
}

/// In an `rsync_lock_t` and an `rsync_monitor_t`.
pub const TOOLKIT_OWNER: u64 = 4;

/// The `__kind` field of a mutex.
#[derive(Clone, Copy)]
pub struct MutexKind(pub u32);

impl MutexKind {
    pub const fn is_robust(self) -> bool {
        self.0 & 16 != 0
    }

    pub const fn is_shared(self) -> bool {
        self.0 & 128 != 0
    }

    /// Whether any thread can unlock it, so that it can serve as a semaphore.
    pub const fn is_lax(self) -> bool {
        const ROBUST_OR_INHERITING: u32 = 16 | 32;
        matches!(self.0 & 3, 0 | 3) && self.0 & ROBUST_OR_INHERITING == 0
    }
}

/// The thread in an owner field, unless it holds 0 or a robust mutex's marks.
pub const fn thread_in(field: u32) -> Option<u32> {
    const THREAD_ID_LIMIT: u32 = 1 << 22;
    if field != 0 && field <= THREAD_ID_LIMIT {
        Some(field)
    } else {
        None
    }
}

/// Where the runner's id starts in a `pthread_once_t`.
pub const ONCE_RUNNER_SHIFT: u32 = 3;

/// The thread that is running the routine of a `pthread_once_t`.
pub const fn once_runner(word: u32) -> Option<u32> {
    thread_in((word >> ONCE_RUNNER_SHIFT) % (1 << 22))
}
