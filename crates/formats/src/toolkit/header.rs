//! The first 64 bytes of every object, which never change.

use super::fields::Fields;
use super::{allocator, channel, queue, semset, waitable};
use core::fmt;

const MAGIC: [u8; 8] = *b"rsyncobj";
pub const VERSION: u32 = 1;
const CHECKSUM: usize = 56;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Error {
    Damaged,
    UnknownVersion(u32),
}

impl fmt::Display for Error {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Damaged => out.write_str("damaged"),
            Self::UnknownVersion(version) => write!(out, "unknown format version {version}"),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Family {
    SemaphoreSet = 1,
    Waitable,
    Channel,
    Allocator,
}

impl Family {
    pub const ALL: [Self; 4] = [
        Self::SemaphoreSet,
        Self::Waitable,
        Self::Channel,
        Self::Allocator,
    ];

    /// What precedes the object's name in `/dev/shm`.
    pub const fn prefix(self) -> &'static str {
        match self {
            Self::SemaphoreSet => "rsync.semset.",
            Self::Waitable => "rsync.waitable.",
            Self::Channel => "rsync.channel.",
            // "allocator" would leave too little room for the longest name.
            Self::Allocator => "rsync.banker.",
        }
    }
}

/// What was fixed when the object was created.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Shape {
    SemaphoreSet(semset::Layout),
    Waitable(waitable::Kind),
    Channel(channel::Layout),
    Allocator(allocator::Layout),
}

impl Shape {
    pub fn family(self) -> Family {
        match self {
            Self::SemaphoreSet(_) => Family::SemaphoreSet,
            Self::Waitable(_) => Family::Waitable,
            Self::Channel(_) => Family::Channel,
            Self::Allocator(_) => Family::Allocator,
        }
    }

    pub fn file_length(self) -> usize {
        match self {
            Self::SemaphoreSet(layout) => layout.queued_operations().end(),
            Self::Waitable(_) => queue::WAITERS.end(),
            Self::Channel(layout) => layout.replies().end(),
            Self::Allocator(layout) => layout.clients().end(),
        }
    }

    fn parameters(self) -> [u32; 2] {
        match self {
            Self::SemaphoreSet(layout) => [layout.count, 0],
            Self::Waitable(kind) => kind.parameters(),
            Self::Channel(layout) => [layout.capacity, layout.message_size],
            Self::Allocator(layout) => [layout.kinds, 0],
        }
    }

    fn from_parameters(family: u32, [first, second]: [u32; 2]) -> Option<Self> {
        let (first_size, second_size) = (first as usize, second as usize);
        match Family::ALL.into_iter().find(|&one| one as u32 == family)? {
            Family::SemaphoreSet => semset::Layout::new(first_size).map(Self::SemaphoreSet),
            Family::Waitable => waitable::Kind::from_parameters(first, second).map(Self::Waitable),
            Family::Channel => channel::Layout::new(first_size, second_size).map(Self::Channel),
            Family::Allocator => allocator::Layout::new(first_size).map(Self::Allocator),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Header {
    pub shape: Shape,
    /// The inode of the PID namespace that the ids in the file belong to; 0 if unknown.
    pub pid_namespace: u64,
}

impl Header {
    pub const SIZE: usize = 64;

    pub fn encode(self) -> [u8; Self::SIZE] {
        let [first, second] = self.shape.parameters();
        let words = [VERSION, self.shape.family() as u32, first, second];
        let mut bytes = [0; Self::SIZE];
        bytes[..8].copy_from_slice(&MAGIC);
        for (place, word) in bytes[8..24].chunks_exact_mut(4).zip(words) {
            place.copy_from_slice(&word.to_le_bytes());
        }
        bytes[24..32].copy_from_slice(&self.pid_namespace.to_le_bytes());
        let checksum = fnv1a(&bytes[..CHECKSUM]);
        bytes[CHECKSUM..].copy_from_slice(&checksum.to_le_bytes());
        bytes
    }

    pub fn decode(bytes: &[u8]) -> Result<Self, Error> {
        if bytes.len() < Self::SIZE || !bytes.starts_with(&MAGIC) {
            return Err(Error::Damaged);
        }
        let file = Fields(bytes);
        if file.u32(8) != VERSION {
            return Err(Error::UnknownVersion(file.u32(8)));
        }
        if file.u64(CHECKSUM) != fnv1a(&bytes[..CHECKSUM]) {
            return Err(Error::Damaged);
        }
        let shape = Shape::from_parameters(file.u32(12), [file.u32(16), file.u32(20)]);
        Ok(Self {
            shape: shape.ok_or(Error::Damaged)?,
            pid_namespace: file.u64(24),
        })
    }

    /// How much of the file [`describe`](super::describe) needs: under 3 MiB.
    pub fn described_length(self) -> usize {
        match self.shape {
            Shape::SemaphoreSet(layout) => layout.adjustments().end(),
            Shape::Waitable(_) => queue::WAITERS.end(),
            Shape::Channel(_) => channel::CALLS.end(),
            Shape::Allocator(layout) => layout.clients().end(),
        }
    }
}

fn fnv1a(bytes: &[u8]) -> u64 {
    bytes.iter().fold(0xcbf2_9ce4_8422_2325, |hash, &byte| {
        (hash ^ u64::from(byte)).wrapping_mul(0x100_0000_01b3)
    })
}
