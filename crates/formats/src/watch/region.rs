//! The shared memory of one watched process. All zeroes is an empty region, every field is an
//! integer, and readers check every number that they use as an index.

use core::ffi::CStr;
use core::ops::Range;
use core::sync::atomic::{AtomicU8, Ordering::Relaxed};

use super::cell::{U32, U64};
use super::histogram::Histogram;
use super::kind::Kind;
use super::locks::{LockCache, Origin};
use super::table::{Id, Table, mix};
use super::wait::Wait;

pub const MAX_THREADS: usize = 8192;
/// How many locks a thread lists as held.
pub const MAX_HOLDS: usize = 64;
pub const MAX_FRAMES: usize = 31;

#[repr(C)]
pub struct Region {
    pub header: Header,
    pub locks: LockCache,
    pub modules: Table<Module, 1024>,
    pub stacks: Table<Stack, 32768>,
    pub threads: [Thread; MAX_THREADS],

    // Only `check` fills these.
    pub dependencies: Table<Dependency, 131072>,
    pub claims: [Claim; 262144],
    /// Keyed by [`Claim::identity`].
    pub handed_off: Table<(), 65536>,
    pub destructions: Table<Destruction, 1024>,

    // Only `profile` fills these.
    pub subjects: Table<Subject, 65536>,
    pub tallies: Table<Tally, 131072>,
    /// Keyed by [`Subject::histogram_key`].
    pub histograms: Table<Histogram, 4096>,
    pub nestings: Table<Nesting, 16384>,

    // Version 1 ends here.
    /// Of named semaphores.
    pub names: Table<Text<256>, 8192>,
    /// Keyed by [`Bequest::key`].
    pub bequests: Table<Bequest, 256>,
}

impl Region {
    /// Ends in the format's version.
    pub const MAGIC: u64 = u64::from_be_bytes(*b"rsWatch\x02");
    /// Version 1 is shorter, and has zeroes in every field that has been added since.
    pub const FIRST_MAGIC: u64 = Self::MAGIC - 1;
    pub const FIRST_SIZE: usize = core::mem::offset_of!(Self, names);
    /// The name of the memory file, as `/proc/PID/maps` shows it.
    pub const FILE_NAME: &CStr = c"librsync-watch";

    pub fn threads(&self) -> &[Thread] {
        &self.threads[..(self.header.threads_used.get() as usize).min(MAX_THREADS)]
    }

    /// The addresses of the parts that a deadlock report reads. Ask again after copying them:
    /// their heads tell how long they are.
    pub fn deadlock_extents(&self) -> [Range<usize>; 5] {
        let threads = self.threads().as_ptr_range();
        let if_present = |extent: Range<usize>| match self.header.magic.get() {
            Self::MAGIC => extent,
            _ => extent.start..extent.start,
        };
        [
            core::ptr::from_ref(self).addr()..self.modules.extent().end,
            self.stacks.extent(),
            threads.start.addr()..threads.end.addr(),
            if_present(self.names.extent()),
            if_present(self.bequests.extent()),
        ]
    }

    pub fn frames(&self, stack: Id) -> impl Iterator<Item = u64> {
        let frames = self
            .stacks
            .get(stack)
            .into_iter()
            .flat_map(|stack| &stack.0);
        frames.map(U64::get).take_while(|&frame| frame != 0)
    }

    pub fn held_by(&self, dependency: &Dependency) -> &[Claim] {
        let first = dependency.first_held.get() as usize;
        let count = dependency.held_count.get() as usize;
        self.claims.get(first..first + count).unwrap_or_default()
    }
}

#[repr(C)]
pub struct Header {
    pub magic: U64,
    pub pid: U32,
    /// The library's own threads, if it has started any.
    pub own_threads: [U32; 2],
    pub threads_used: U32,
    pub claims_used: U32,
    /// Threads that found no free record.
    pub dropped_threads: U64,
    /// Threads that ended holding a lock, and whose record was needed for another.
    pub forgotten_threads: U64,
    /// Acquisitions beyond [`MAX_HOLDS`].
    pub dropped_holds: U64,
    pub executable: Text<1024>,
    /// How many of each it has met, for `check` to say what it covered.
    pub threads_met: U32,
    pub locks_met: U32,
}

/// Bytes up to the first NUL.
#[repr(transparent)]
pub struct Text<const N: usize>([AtomicU8; N]);

impl<const N: usize> Text<N> {
    pub fn set(&self, bytes: impl IntoIterator<Item = u8>) {
        for (place, byte) in self.0.iter().zip(bytes.into_iter().chain([0])) {
            place.store(byte, Relaxed);
        }
    }

    pub fn bytes(&self) -> impl Iterator<Item = u8> {
        self.0
            .iter()
            .map(|byte| byte.load(Relaxed))
            .take_while(|&byte| byte != 0)
    }
}

/// A loaded ELF file.
#[repr(C)]
pub struct Module {
    pub start: U64,
    pub end: U64,
    /// What the loader added to the file's addresses.
    pub bias: U64,
    pub path: Text<1024>,
}

/// Return addresses, innermost first, up to the first 0.
#[repr(C)]
pub struct Stack(pub [U64; MAX_FRAMES]);

#[repr(C)]
pub struct ThreadName {
    pub tid: U32,
    pub name: Text<16>,
}

#[repr(C, align(64))]
pub struct Thread {
    pub wait: Wait,
    /// When the present wait began, in ticks, if it is being profiled; else 0.
    pub waiting_since: U64,
    pub waiting_on: Account,
    pub who: ThreadName,
    /// Not 0 once the thread has begun to exit.
    pub ended: U32,
    /// Locks that it holds and that `holds` had no room for.
    pub unlisted: U32,
    /// No entry of `holds` from here on is in use.
    pub top: U32,
    pub holds: [Hold; MAX_HOLDS],
    /// The [bits](Self::semaphore_bit) of the semaphores that it has asked for a unit.
    pub semaphores_used: U64,
    /// The same, when it last signalled anything. That may have passed its units on.
    pub used_before_signal: U64,
}

// Version 1 had padding in place of the last fields of both.
const _: () = assert!(size_of::<Header>() == 1088 && size_of::<Thread>() == 3200);

impl Thread {
    /// Semaphores may share one, but neighbours do not.
    #[inline]
    pub fn semaphore_bit(address: u64) -> u64 {
        1 << (address / 32 % 61)
    }

    /// The entries in use, and the gaps between them.
    #[inline]
    pub fn hold_entries(&self) -> &[Hold] {
        &self.holds[..(self.top.get() as usize).min(MAX_HOLDS)]
    }

    #[inline]
    pub fn holds(&self) -> impl Iterator<Item = &Hold> {
        self.hold_entries()
            .iter()
            .filter(|hold| hold.claim.address.get() != 0)
    }

    /// What it would be wrong to end with.
    pub fn unreleased(&self) -> impl Iterator<Item = &Claim> {
        self.holds()
            .filter(|hold| hold.excused.get() == 0)
            .map(|hold| &hold.claim)
    }
}

#[repr(C)]
pub struct Hold {
    /// Its address is 0 in a gap. Another thread that releases the lock clears it.
    pub claim: Claim,
    pub since: U64,
    pub account: Account,
    /// How often the thread has taken it; of a semaphore, the units.
    pub depth: U32,
    /// Not 0 if ending with it is no fault, as with a robust mutex.
    pub excused: U32,
}

/// A lock, and where and how a thread asked for it.
#[derive(Default)]
#[repr(C)]
pub struct Claim {
    pub address: U64,
    pub serial: U32,
    pub origin: U32,
    pub stack: U32,
    pub kind: U32,
}

impl Claim {
    #[inline]
    pub fn identity(&self) -> u64 {
        Self::identity_of(self.address.get(), self.serial.get())
    }

    #[inline]
    pub fn identity_of(address: u64, serial: u32) -> u64 {
        mix(mix(0, address), serial.into())
    }

    #[inline]
    pub fn kind(&self) -> Option<Kind> {
        Kind::from_number(self.kind.get())
    }

    pub fn origin(&self) -> Origin {
        Origin(self.origin.get())
    }

    #[inline]
    pub fn copy_from(&self, other: &Self) {
        self.serial.set(other.serial.get());
        self.origin.set(other.origin.get());
        self.stack.set(other.stack.get());
        self.kind.set(other.kind.get());
        self.address.set(other.address.get());
    }
}

/// A thread was ready to wait for one lock while it held others.
#[repr(C)]
pub struct Dependency {
    pub wanted: Claim,
    /// The locks that it held, in [`Region::claims`].
    pub first_held: U32,
    pub held_count: U32,
    pub who: ThreadName,
}

/// A thread destroyed a lock that was held.
#[repr(C)]
pub struct Destruction {
    pub destroyed: Claim,
    pub destroyer: ThreadName,
    pub held: Claim,
    pub holder: ThreadName,
}

/// A lock that a child of `fork` has waited for, and that a thread of its parent had taken.
#[repr(C)]
pub struct Bequest {
    pub holder: ThreadName,
    pub parent: U32,
    /// The stack at which the lock was taken.
    pub taken: U32,
    /// The return addresses of the call of `fork`, up to the first 0.
    pub fork: [U64; 8],
    /// Not 0 if the holder is known not to be the thread that made that call.
    pub is_left_behind: U32,
}

impl Bequest {
    pub fn key(address: u64) -> u64 {
        mix(0, address)
    }
}

/// What a time is attributed to: a [`Subject`] and a [`Tally`].
#[repr(C)]
pub struct Account {
    pub subject: U32,
    pub tally: U32,
}

/// A profiled object or, with address 0, the overflow of all objects from one origin.
#[repr(C)]
pub struct Subject {
    pub address: U64,
    pub kind: U32,
    pub origin: U32,
    /// In an overflow subject: the objects of its origin, counted to just past the limit.
    pub members: U64,
    /// The running total of waiting on it; see `profile::Backlog` in the library.
    pub backlog: U64,
    /// The part of the backlog that has been charged to a call site.
    pub charged: U64,
    pub worst_wait: U64,
    /// What found no room in a tally.
    pub rest: Counts,
}

impl Subject {
    /// How many objects of one origin get a subject of their own.
    pub const MAX_MEMBERS: u64 = 1024;

    pub fn histogram_key(subject: Id) -> u64 {
        mix(0, subject.into())
    }
}

/// What one call stack did to one subject.
#[repr(C)]
pub struct Tally {
    pub subject: U32,
    pub stack: U32,
    pub counts: Counts,
}

/// Times are in ticks of the time-stamp counter.
#[repr(C)]
pub struct Counts {
    /// Acquisitions that have ended, or completed waits on an object that nobody owns.
    pub uses: U64,
    pub held: U64,
    pub waits: U64,
    pub waited: U64,
    /// Time that others waited until this stack released or signalled.
    pub caused: U64,
}

/// One subject was taken while another was held.
#[repr(C)]
pub struct Nesting {
    pub outer: U32,
    pub inner: U32,
}
