//! Where, in bytes, the standard objects say who holds them.

use super::Kind;

pub const MUTEX_OWNER: u64 = 8;
pub const MUTEX_KIND: u64 = 16;
/// Unused by a mutex that is not robust. See [`RWLOCK_STAMP`].
const MUTEX_STAMP: u64 = 36;

pub const RWLOCK_WRITER: u64 = 24;
pub const RWLOCK_KIND: u64 = 48;
/// A watched process keeps the lock's serial number here. A static initialiser zeroes it, which
/// is the only sign that a `std::shared_mutex` at a reused address is a new one.
const RWLOCK_STAMP: u64 = 52;

/// Whether the word at [`RWLOCK_KIND`] says `PTHREAD_RWLOCK_PREFER_WRITER_NONRECURSIVE_NP`, under
/// which a waiting writer keeps readers out for good. Its second byte is a hint that varies.
pub const fn prefers_writers(word: u32) -> bool {
    word & !0xff00 == 2
}

/// In an `rsync_lock_t` and an `rsync_monitor_t`.
pub const TOOLKIT_OWNER: u64 = 4;

/// Where an object keeps its serial number. Only these kinds begin and end their lives without a
/// call.
#[inline]
pub fn stamp_offset(kind: Kind, is_robust: impl FnOnce() -> bool) -> Option<u64> {
    match kind.object() {
        Kind::Mutex if !is_robust() => Some(MUTEX_STAMP),
        Kind::WriteLock => Some(RWLOCK_STAMP),
        _ => None,
    }
}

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

/// The thread that is running the routine of a `pthread_once_t`.
pub const fn once_runner(word: u32) -> Option<u32> {
    thread_in((word >> 3) % (1 << 22))
}
