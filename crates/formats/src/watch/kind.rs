/// What a thread waits for or holds. The numbers are part of the format.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
#[repr(u32)]
pub enum Kind {
    Mutex = 1,
    ReadLock,
    WriteLock,
    Spinlock,
    Once,
    Condvar,
    Semaphore,
    Barrier,
    RecordLock,
    /// One of the classic mutual-exclusion algorithms.
    Lock,
    Monitor,
    SemaphoreSet,
    Waitable,
    Channel,
    /// The address is that of a word that the transaction read, where there is one.
    Transaction,
    Allocator,

    // The rest are seen from outside the process, and are in no recording.
    /// A word that the program waits on by itself.
    Futex,
    /// One that is known to be a lock or a future, which no signal handler would wake.
    FutexLock,
    /// The lock of a `FILE`.
    Stream,
    /// The guard of a C++ static variable.
    Initialiser,
    /// Taken with `flock`.
    FileLock,
    Pipe,
}

impl Kind {
    const ALL: [Self; 16] = [
        Self::Mutex,
        Self::ReadLock,
        Self::WriteLock,
        Self::Spinlock,
        Self::Once,
        Self::Condvar,
        Self::Semaphore,
        Self::Barrier,
        Self::RecordLock,
        Self::Lock,
        Self::Monitor,
        Self::SemaphoreSet,
        Self::Waitable,
        Self::Channel,
        Self::Transaction,
        Self::Allocator,
    ];

    pub fn from_number(number: u32) -> Option<Self> {
        Self::ALL.get((number as usize).wrapping_sub(1)).copied()
    }

    /// The same for both sides of an rwlock.
    pub const fn object(self) -> Self {
        match self {
            Self::ReadLock => Self::WriteLock,
            other => other,
        }
    }

    /// Whether taking and releasing come in pairs, so that an order of locks means something.
    pub const fn nests(self) -> bool {
        use Kind::*;
        matches!(
            self,
            Mutex | ReadLock | WriteLock | Spinlock | Lock | Monitor
        )
    }

    /// Whether it has a holder whom others wait for.
    pub const fn is_owned(self) -> bool {
        self.nests()
            || matches!(
                self,
                Self::Once | Self::RecordLock | Self::Stream | Self::Initialiser
            )
    }

    /// Whether a thread that has the object in this way keeps out one that wants it as `other`.
    pub const fn excludes(self, other: Self) -> bool {
        !matches!((self, other), (Self::ReadLock, Self::ReadLock))
    }

    pub const fn noun(self) -> &'static str {
        match self {
            Self::Mutex => "mutex",
            Self::ReadLock | Self::WriteLock => "rwlock",
            Self::Spinlock => "spinlock",
            Self::Once => "once",
            Self::Condvar => "condvar",
            Self::Semaphore => "semaphore",
            Self::Barrier => "barrier",
            Self::RecordLock => "record lock",
            Self::Lock => "lock",
            Self::Monitor => "monitor",
            Self::SemaphoreSet => "semaphore set",
            Self::Waitable => "waitable object",
            Self::Channel => "channel",
            Self::Transaction => "transaction",
            Self::Allocator => "allocator",
            Self::Futex | Self::FutexLock => "futex",
            Self::Stream => "stream",
            Self::Initialiser => "static initialiser",
            Self::FileLock => "file lock",
            Self::Pipe => "pipe",
        }
    }
}

#[cfg(test)]
mod tests {
    use super::Kind;

    #[test]
    fn numbers_round_trip() {
        for kind in Kind::ALL {
            assert_eq!(Kind::from_number(kind as u32), Some(kind));
        }
        assert_eq!(Kind::from_number(0), None);
        assert_eq!(Kind::from_number(Kind::ALL.len() as u32 + 1), None);
    }
}
