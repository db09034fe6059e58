//! How a table is found: its name in `/dev/shm`, and the kernel locks that point to it.

use super::span::Span;
use core::fmt;

const NAME_PREFIX: &str = "rsync-locks.";

/// `rsync-locks.DEVICE.INODE.NAMESPACE.ID`, all in decimal.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Name {
    /// `st_dev` and `st_ino` of the locked file.
    pub device: u64,
    pub inode: u64,
    /// The inode number of the PID namespace in which the table's ids are meant.
    pub namespace: u64,
    pub id: u32,
}

impl Name {
    pub fn parse(file_name: &[u8]) -> Option<Self> {
        let text = str::from_utf8(file_name).ok()?;
        let mut numbers = text.strip_prefix(NAME_PREFIX)?.split('.');
        let mut next = || numbers.next()?.parse::<u64>().ok();
        let name = Self {
            device: next()?,
            inode: next()?,
            namespace: next()?,
            id: u32::try_from(next()?).ok().filter(|&id| id < Token::IDS)?,
        };
        numbers.next().is_none().then_some(name)
    }
}

impl fmt::Display for Name {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        let Self {
            device,
            inode,
            namespace,
            id,
        } = self;
        write!(out, "{NAME_PREFIX}{device}.{inode}.{namespace}.{id}")
    }
}

/// A kernel lock on one byte far beyond the end of the locked file. Its offset names the table and
/// one owner in it, who is alive for exactly as long as the kernel keeps the lock.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Token {
    pub table: u32,
    pub serial: u32,
}

impl Token {
    pub const IDS: u32 = 1 << 28;
    pub const SERIALS: u32 = 1 << 20;
    const BASE: u64 = 0x7a5c << 48;
    const COUNT: u64 = Self::IDS as u64 * Self::SERIALS as u64;

    /// Where tokens lie.
    pub const WINDOW: Span = Span::new(Self::BASE, Self::BASE + Self::COUNT - 1);
    /// What fences leave out: a byte more on each side, or the kernel would merge the two.
    pub const GAP: Span = Span::new(Self::WINDOW.first - 1, Self::WINDOW.last + 1);
    /// The bytes that come before those.
    pub const BELOW: Span = Span::new(0, Self::GAP.first - 1);

    pub fn span(self) -> Span {
        let serials = u64::from(Self::SERIALS);
        let offset =
            Self::BASE + u64::from(self.table) * serials + u64::from(self.serial) % serials;
        Span::new(offset, offset)
    }

    pub fn from_span(span: Span) -> Option<Self> {
        let serials = u64::from(Self::SERIALS);
        (span.first == span.last && Self::WINDOW.covers(span)).then(|| Self {
            table: ((span.first - Self::BASE) / serials) as u32,
            serial: ((span.first - Self::BASE) % serials) as u32,
        })
    }

    /// Where the tokens of one table lie.
    pub fn all_of(table: u32) -> Span {
        let first = Self { table, serial: 0 }.span().first;
        Span::new(first, first + u64::from(Self::SERIALS) - 1)
    }
}
