//! The pieces that all the layouts are made of.

/// Linux gives no thread or process a higher id.
pub const MAX_THREAD_ID: u32 = 1 << 22;

/// An array in a file.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Span {
    pub offset: usize,
    pub stride: usize,
    pub count: usize,
}

impl Span {
    pub const fn single(offset: usize, size: usize) -> Self {
        Self {
            offset,
            stride: size,
            count: 1,
        }
    }

    /// The array that starts on the first cache line after this one.
    pub const fn followed_by(self, stride: usize, count: usize) -> Self {
        Self {
            offset: self.end().next_multiple_of(64),
            stride,
            count,
        }
    }

    pub const fn at(self, index: usize) -> usize {
        self.offset + index * self.stride
    }

    pub const fn end(self) -> usize {
        self.at(self.count)
    }

    /// The offsets of the first `used` elements.
    pub(super) fn first(self, used: u32) -> impl Iterator<Item = usize> {
        (0..self.count.min(used as usize)).map(move |index| self.at(index))
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Thread {
    pub pid: u32,
    pub tid: u32,
}

impl Thread {
    pub(super) fn is_possible(self) -> bool {
        self.pid <= MAX_THREAD_ID && self.tid <= MAX_THREAD_ID
    }
}

/// A process id and its start time, which together survive `exec` and are never reused.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Process(pub u64);

impl Process {
    const PID_BITS: u32 = 22;

    pub const fn new(pid: u32, start_time: u64) -> Self {
        Self(start_time << Self::PID_BITS | pid as u64)
    }

    pub const fn pid(self) -> u32 {
        self.0 as u32 & ((1 << Self::PID_BITS) - 1)
    }

    /// Clock ticks after boot, as in `/proc/PID/stat`; 0 if unknown.
    pub const fn start_time(self) -> u64 {
        self.0 >> Self::PID_BITS
    }

    /// Equal as far as both are known. One thread of a process may fail to read `/proc`.
    pub const fn may_be(self, other: Self) -> bool {
        let is_vague = self.start_time() == 0 || other.start_time() == 0;
        self.0 == other.0 || (is_vague && self.pid() == other.pid())
    }
}

/// Reads a file's fields. Whatever lies beyond its end reads as zero.
#[derive(Clone, Copy)]
pub(super) struct Fields<'a>(pub &'a [u8]);

impl Fields<'_> {
    const OPEN_TRANSACTION: usize = 104;

    fn bytes<const N: usize>(self, offset: usize) -> [u8; N] {
        let rest = self.0.get(offset..).unwrap_or_default();
        rest.first_chunk().copied().unwrap_or([0; N])
    }

    pub fn u32(self, offset: usize) -> u32 {
        u32::from_le_bytes(self.bytes(offset))
    }

    pub fn u64(self, offset: usize) -> u64 {
        u64::from_le_bytes(self.bytes(offset))
    }

    /// The committed value of a cell.
    pub fn cell(self, offset: usize) -> u32 {
        let uncommitted = self.u64(offset + 8) == self.u64(Self::OPEN_TRANSACTION);
        self.u32(if uncommitted { offset + 4 } else { offset })
    }

    /// The living thread that holds a liveness lock.
    pub fn holder(self, offset: usize) -> Option<Thread> {
        let tid = self.u32(offset) & 0x3fff_ffff;
        let pid = self.u32(offset + 4);
        (tid != 0).then_some(Thread { pid, tid })
    }
}
