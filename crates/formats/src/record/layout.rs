//! Where things lie in a table.

pub const MAGIC: u64 = u64::from_le_bytes(*b"rsyncRLT");
pub const VERSION: u64 = 1;

pub const PAGE: usize = 4096;
pub const CELL_BYTES: usize = size_of::<[u64; 4]>();
pub const CELLS_PER_PAGE: u32 = (PAGE / CELL_BYTES) as u32;

/// Byte offsets in the first page, which holds no cells.
pub mod header {
    pub const MAGIC: usize = 0;
    pub const VERSION: usize = 8;
    /// When a sweep last found the table unmapped but in use.
    pub const SWEPT_AT: usize = 16;
    pub const LATCH: usize = 64;
    pub const EVENT_COUNT: usize = 128;
    /// The path by which the table's creator knew the file, ended by a NUL. For display only.
    pub const PATH: usize = 1024;
}

pub const MAX_OWNERS: u32 = 8192;
pub const MAX_WAITERS: u32 = 4096;
pub const MAX_RANGES: u32 = 1 << 21;

/// Cell numbers. A cell lies at its number times [`CELL_BYTES`].
pub const STATE: u32 = CELLS_PER_PAGE;
pub const JOURNAL_LENGTH: u32 = STATE + 1;
pub const JOURNAL: u32 = STATE + 2;
pub const OWNERS: u32 = 10 * CELLS_PER_PAGE;
pub const WAITERS: u32 = OWNERS + 2 * MAX_OWNERS;
pub const NODES: u32 = WAITERS + 2 * MAX_WAITERS;
pub const END: u32 = NODES + MAX_RANGES;

/// The first of an owner's two cells.
pub const fn owner_cell(slot: u32) -> u32 {
    OWNERS + 2 * slot
}

/// No tree is deeper. One of the greatest size is expected to reach about 60.
pub const MAX_DEPTH: u32 = 160;

/// The word that says how many journal entries are in force. No small change to it is valid.
pub const fn journal_word(length: u32) -> u64 {
    length as u64 | (((length + 1).wrapping_mul(0x9e37_79b1) as u64) << 32)
}
