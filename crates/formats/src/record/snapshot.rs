//! Reads a copy of a table from outside, without taking part in it.

use super::cells::*;
use super::layout::*;
use super::span::Span;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Problem {
    UnknownVersion(u64),
    /// Damaged, or copied in the middle of an update: a fresh copy tells which.
    Damaged,
}

/// A held range. The owner may be dead: it is alive while the kernel lists its token.
#[derive(Clone, Copy, Debug)]
pub struct Held {
    pub slot: u32,
    pub owner: Owner,
    pub mode: Mode,
    pub span: Span,
}

/// A waiting thread. One whose `waiter.heartbeat` is over a second old is stopped or dead.
#[derive(Clone, Copy, Debug)]
pub struct Waiting {
    pub owner: Owner,
    pub request: Request,
    pub waiter: Waiter,
}

impl Waiting {
    pub fn is_blocked_by(&self, held: &Held) -> bool {
        held.slot != u32::from(self.waiter.owner)
            && held.span.overlaps(self.request.span)
            && self.waiter.mode.conflicting().contains(&held.mode)
    }
}

/// The table as it was before any unfinished update.
pub struct Snapshot<'a> {
    bytes: &'a [u8],
    journal_length: u32,
}

impl<'a> Snapshot<'a> {
    pub fn new(bytes: &'a [u8]) -> Result<Self, Problem> {
        let mut snapshot = Self {
            bytes,
            journal_length: 0,
        };
        if snapshot.word(header::MAGIC)? != MAGIC {
            return Err(Problem::Damaged);
        }
        match snapshot.word(header::VERSION)? {
            VERSION => {}
            version => return Err(Problem::UnknownVersion(version)),
        }
        let word = snapshot.cell(JOURNAL_LENGTH)?[0];
        snapshot.journal_length = word as u32;
        if word as u32 > OWNERS - JOURNAL || word != journal_word(word as u32) {
            return Err(Problem::Damaged);
        }
        Ok(snapshot)
    }

    /// The path by which the table's creator knew the locked file. May be empty or cut short.
    pub fn path(&self) -> &'a [u8] {
        let field = &self.bytes[header::PATH..PAGE];
        field.split(|&byte| byte == 0).next().unwrap_or_default()
    }

    /// Visits the ranges owner by owner, each mode's in rising order.
    pub fn for_each_held(&self, mut visit: impl FnMut(Held)) -> Result<(), Problem> {
        let state: State = self.read(STATE)?;
        // Bounds the work on a forged table whose trees share nodes.
        let room = (self.bytes.len() / CELL_BYTES).saturating_sub(NODES as usize);
        let mut budget = room.min(state.nodes as usize);
        for slot in 0..state.owners {
            let owner: Owner = self.read(owner_cell(slot))?;
            let holdings: Holdings = self.read(owner_cell(slot) + 1)?;
            for mode in [Mode::Read, Mode::Write] {
                let mut report = |span| {
                    visit(Held {
                        slot,
                        owner,
                        mode,
                        span,
                    })
                };
                let mut latest = holdings.latest.filter(|lock| lock.mode == mode);
                self.walk(holdings.roots[mode as usize], 0, &mut budget, &mut |span| {
                    if let Some(lower) = latest.take_if(|lock| lock.span.first < span.first) {
                        report(lower.span);
                    }
                    report(span);
                })?;
                if let Some(highest) = latest {
                    report(highest.span);
                }
            }
        }
        Ok(())
    }

    /// Visits the waiters in no particular order. Their tickets give the order of arrival.
    pub fn for_each_waiting(&self, mut visit: impl FnMut(Waiting)) -> Result<(), Problem> {
        for slot in 0..self.read::<State>(STATE)?.waiters {
            let request: Request = self.read(WAITERS + 2 * slot)?;
            if request.ticket != 0 {
                let waiter: Waiter = self.read(WAITERS + 2 * slot + 1)?;
                let owner = self.read(owner_cell(waiter.owner.into()))?;
                visit(Waiting {
                    owner,
                    request,
                    waiter,
                });
            }
        }
        Ok(())
    }

    fn walk(
        &self,
        index: u32,
        depth: u32,
        budget: &mut usize,
        visit: &mut impl FnMut(Span),
    ) -> Result<(), Problem> {
        if index == 0 {
            return Ok(());
        }
        if index < NODES || depth > MAX_DEPTH || *budget == 0 {
            return Err(Problem::Damaged);
        }
        *budget -= 1;
        let node: Node = self.read(index)?;
        if !node.span.is_possible() {
            return Err(Problem::Damaged);
        }
        self.walk(node.children[0], depth + 1, budget, visit)?;
        visit(node.span);
        self.walk(node.children[1], depth + 1, budget, visit)
    }

    fn read<R: Record>(&self, index: u32) -> Result<R, Problem> {
        let mut saved = (JOURNAL..JOURNAL + self.journal_length).flat_map(|entry| self.cell(entry));
        let cell = saved.find(|&cell| index_of(cell) == index);
        let cell = cell.map_or_else(|| self.cell(index), Ok)?;
        R::from_cell(index, cell).ok_or(Problem::Damaged)
    }

    fn cell(&self, index: u32) -> Result<Cell, Problem> {
        let word = |number: usize| self.word(index as usize * CELL_BYTES + number * 8);
        Ok([word(0)?, word(1)?, word(2)?, word(3)?])
    }

    fn word(&self, offset: usize) -> Result<u64, Problem> {
        let bytes = self.bytes.get(offset..).and_then(<[u8]>::first_chunk);
        Ok(u64::from_le_bytes(*bytes.ok_or(Problem::Damaged)?))
    }
}
