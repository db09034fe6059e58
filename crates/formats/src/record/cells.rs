//! The 32-byte cells that a table consists of, and what each kind holds.

use super::layout::{CELLS_PER_PAGE, MAX_OWNERS, MAX_RANGES, MAX_WAITERS, NODES};
use super::span::Span;

/// Three words of contents, then a seal: a 40-bit checksum above the cell's own number.
pub type Cell = [u64; 4];

const INDEX_MASK: u64 = (1 << 24) - 1;

#[inline(always)]
pub fn seal(index: u32, [a, b, c]: [u64; 3]) -> Cell {
    #[inline(always)]
    fn fold(left: u64, right: u64) -> u64 {
        let product = u128::from(left) * u128::from(right);
        product as u64 ^ (product >> 64) as u64
    }
    let index = u64::from(index);
    let sum = fold(a ^ 0xa076_1d64_78bd_642f, b ^ 0xe703_7ed1_a0b4_28db)
        ^ fold(c ^ 0x8ebc_6af0_9c88_c6e3, index ^ 0x5899_65cc_7537_4cc3);
    [a, b, c, sum & !INDEX_MASK | index]
}

/// The contents, if the cell is intact and belongs at `index`.
#[inline(always)]
pub fn unseal(index: u32, [a, b, c, found]: Cell) -> Option<[u64; 3]> {
    (seal(index, [a, b, c])[3] == found).then_some([a, b, c])
}

/// Where a cell says that it belongs.
pub fn index_of(cell: Cell) -> u32 {
    (cell[3] & INDEX_MASK) as u32
}

/// The contents of one cell. Any three words decode to something.
pub trait Record: Copy {
    fn decode(words: [u64; 3]) -> Self;
    fn encode(self) -> [u64; 3];

    /// Whether the library could have written this.
    #[inline(always)]
    fn is_possible(&self) -> bool {
        true
    }

    /// None if the cell is damaged.
    #[inline(always)]
    fn from_cell(index: u32, cell: Cell) -> Option<Self> {
        unseal(index, cell)
            .map(Self::decode)
            .filter(Self::is_possible)
    }
}

#[inline(always)]
fn pair(low: u32, high: u32) -> u64 {
    u64::from(low) | u64::from(high) << 32
}

#[inline(always)]
fn halves(word: u64) -> (u32, u32) {
    (word as u32, (word >> 32) as u32)
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Mode {
    #[default]
    Read = 0,
    Write = 1,
}

impl Mode {
    #[inline(always)]
    pub fn write_if(is_write: bool) -> Self {
        if is_write { Self::Write } else { Self::Read }
    }

    /// The modes that keep a lock of this one out.
    #[inline]
    pub fn conflicting(self) -> &'static [Self] {
        match self {
            Self::Read => &[Self::Write],
            Self::Write => &[Self::Write, Self::Read],
        }
    }
}

/// A lock that is held or wanted.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Lock {
    pub mode: Mode,
    pub span: Span,
}

impl Lock {
    #[inline]
    pub fn conflicts_with(self, other: Self) -> bool {
        self.span.overlaps(other.span) && [self.mode, other.mode] != [Mode::Read; 2]
    }
}

/// How much of each area is in use.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct State {
    /// The root of the first discarded tree, or 0. A root's `span.first` names the next.
    pub discarded: u32,
    /// Nodes that have ever been handed out.
    pub nodes: u32,
    /// Nodes that the file has room for.
    pub capacity: u32,
    pub next_serial: u32,
    /// One more than the highest slot in use.
    pub owners: u32,
    pub waiters: u32,
}

impl State {
    /// Whether the cell is a node that has been handed out.
    #[inline(always)]
    pub fn has_node(&self, index: u32) -> bool {
        index.wrapping_sub(NODES) < self.nodes
    }
}

impl Record for State {
    #[inline(always)]
    fn is_possible(&self) -> bool {
        self.owners <= MAX_OWNERS
            && self.waiters <= MAX_WAITERS
            && self.nodes <= self.capacity
            && (CELLS_PER_PAGE..=MAX_RANGES).contains(&self.capacity)
            && self.capacity.is_multiple_of(CELLS_PER_PAGE)
    }

    #[inline(always)]
    fn decode([a, b, c]: [u64; 3]) -> Self {
        let ((discarded, nodes), (capacity, next_serial)) = (halves(a), halves(b));
        let (owners, waiters) = halves(c);
        Self {
            discarded,
            nodes,
            capacity,
            next_serial,
            owners,
            waiters,
        }
    }

    #[inline(always)]
    fn encode(self) -> [u64; 3] {
        [
            pair(self.discarded, self.nodes),
            pair(self.capacity, self.next_serial),
            pair(self.owners, self.waiters),
        ]
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum OwnerKind {
    #[default]
    Vacant = 0,
    /// `F_SETLK` and `lockf`.
    Process = 1,
    /// `F_OFD_SETLK`.
    Description = 2,
    /// `rsync_record_open`.
    Handle = 3,
}

/// What an owner's fence covers.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Fence {
    /// At least the ranges that it holds.
    #[default]
    Ranges = 0,
    Whole = 1,
    /// All below the tokens, unless a program that does not know this value has been the owner
    /// since.
    Lower = 2,
}

/// The first of an owner's two cells.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Owner {
    pub pid: u32,
    /// The thread that last locked. 0 for a description that several threads have used.
    pub thread: u32,
    /// With the table's id this makes the owner's [`Token`](super::Token).
    pub serial: u32,
    pub kind: OwnerKind,
    pub fence: Fence,
}

impl Record for Owner {
    #[inline(always)]
    fn decode([a, b, _]: [u64; 3]) -> Self {
        let ((pid, thread), (serial, flags)) = (halves(a), halves(b));
        let kind = match flags & 3 {
            0 => OwnerKind::Vacant,
            1 => OwnerKind::Process,
            2 => OwnerKind::Description,
            _ => OwnerKind::Handle,
        };
        Self {
            pid,
            thread,
            serial,
            kind,
            fence: match flags >> 2 & 3 {
                0 => Fence::Ranges,
                2 => Fence::Lower,
                _ => Fence::Whole,
            },
        }
    }

    fn encode(self) -> [u64; 3] {
        let flags = self.kind as u32 | (self.fence as u32) << 2;
        [pair(self.pid, self.thread), pair(self.serial, flags), 0]
    }
}

/// The second of an owner's two cells. No two of its ranges overlap, and none of one mode touch.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Holdings {
    /// A range that is in neither tree. Most locks are released before their owner takes the next,
    /// and so change only this cell.
    pub latest: Option<Lock>,
    /// The cell at the root of the tree for each [`Mode`], or 0.
    pub roots: [u32; 2],
}

impl Holdings {
    /// Whether the words have no tree, and nothing possible in `span`. Quicker than decoding them.
    #[inline(always)]
    pub fn are_plainly_clear_of([a, b, roots]: [u64; 3], span: Span) -> bool {
        let latest = Span::new(a & Span::FOREVER, b & Span::FOREVER);
        roots == 0 && (a >> 63 == 0 || latest.first <= latest.last && !latest.overlaps(span))
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.latest.is_none() && self.roots == [0, 0]
    }
}

impl Record for Holdings {
    #[inline(always)]
    fn is_possible(&self) -> bool {
        self.latest.is_none_or(|lock| lock.span.is_possible())
    }

    #[inline(always)]
    fn decode([a, b, roots]: [u64; 3]) -> Self {
        let mode = Mode::write_if(b >> 63 != 0);
        let span = Span::new(a & Span::FOREVER, b & Span::FOREVER);
        Self {
            latest: (a >> 63 != 0).then_some(Lock { mode, span }),
            roots: halves(roots).into(),
        }
    }

    #[inline(always)]
    fn encode(self) -> [u64; 3] {
        let (a, b) = self.latest.map_or((0, 0), |Lock { mode, span }| {
            (span.first | 1 << 63, span.last | (mode as u64) << 63)
        });
        [a, b, pair(self.roots[0], self.roots[1])]
    }
}

/// A held range: a node in a search tree of ranges that neither overlap nor touch.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Node {
    pub span: Span,
    /// The cells of the lower and the higher subtree, or 0.
    pub children: [u32; 2],
}

impl Record for Node {
    #[inline(always)]
    fn decode([first, last, children]: [u64; 3]) -> Self {
        Self {
            span: Span { first, last },
            children: halves(children).into(),
        }
    }

    #[inline(always)]
    fn encode(self) -> [u64; 3] {
        let [low, high] = self.children;
        [self.span.first, self.span.last, pair(low, high)]
    }
}

/// The first of a waiter's two cells.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Request {
    pub span: Span,
    /// When it came, in nanoseconds of the monotonic clock; unique in the table. 0 if vacant.
    pub ticket: u64,
}

impl Record for Request {
    fn is_possible(&self) -> bool {
        self.span.is_possible()
    }

    fn decode([first, last, ticket]: [u64; 3]) -> Self {
        Self {
            span: Span { first, last },
            ticket,
        }
    }

    fn encode(self) -> [u64; 3] {
        [self.span.first, self.span.last, self.ticket]
    }
}

/// The second of a waiter's two cells. Times are wrapping milliseconds of the monotonic clock.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Waiter {
    /// The slot of the owner that it waits for the sake of.
    pub owner: u16,
    /// The slot of an owner that stood in its way when it was first overtaken.
    pub obstacle: u16,
    pub mode: Mode,
    pub timed: bool,
    /// It has been woken because no holder is in its way.
    pub woken: bool,
    /// But the owner that woke it is expected back, so it first sleeps out that owner's time slice.
    pub deferred: bool,
    /// A later request has been waiting behind it since `followed_at`.
    pub followed: bool,
    pub overtaken: bool,
    /// Only by owners that held something, which it holds back for a shorter time.
    pub overtaken_early: bool,
    /// How often the time for which it holds later requests back has doubled.
    pub doublings: u8,
    pub pid: u32,
    pub thread: u32,
    /// When it last looked at the table.
    pub heartbeat: u32,
    pub followed_at: u32,
}

impl Record for Waiter {
    fn decode([a, b, c]: [u64; 3]) -> Self {
        let ((slots, flags), (pid, thread)) = (halves(a), halves(b));
        let (heartbeat, followed_at) = halves(c);
        Self {
            owner: slots as u16,
            obstacle: (slots >> 16) as u16,
            mode: Mode::write_if(flags & 1 != 0),
            timed: flags & 2 != 0,
            woken: flags & 4 != 0,
            followed: flags & 8 != 0,
            overtaken: flags & 16 != 0,
            overtaken_early: flags & 32 != 0,
            deferred: flags & 64 != 0,
            doublings: (flags >> 8) as u8,
            pid,
            thread,
            heartbeat,
            followed_at,
        }
    }

    fn encode(self) -> [u64; 3] {
        let flags = self.mode as u32
            | u32::from(self.timed) << 1
            | u32::from(self.woken) << 2
            | u32::from(self.followed) << 3
            | u32::from(self.overtaken) << 4
            | u32::from(self.overtaken_early) << 5
            | u32::from(self.deferred) << 6
            | u32::from(self.doublings) << 8;
        let slots = u32::from(self.owner) | u32::from(self.obstacle) << 16;
        [
            pair(slots, flags),
            pair(self.pid, self.thread),
            pair(self.heartbeat, self.followed_at),
        ]
    }
}
