//! The owners in a table, and who stands in whose way.

use super::ledger::Ledger;
use super::tree::FIRST_CAPACITY;
use crate::sys::{Errno, Result};
use rsync_posix_formats::record::{
    CELLS_PER_PAGE, MAX_OWNERS, Mode, OWNERS, Owner, OwnerKind, Span, Token,
};

/// A table that has grown beyond this many nodes gives its memory back when it empties.
const WORTH_SHRINKING: u32 = 16384;

/// A lock that is held or wanted.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Lock {
    pub mode: Mode,
    pub span: Span,
}

impl Lock {
    pub fn conflicts_with(self, other: Self) -> bool {
        self.span.overlaps(other.span) && self.mode.opponents().contains(&other.mode)
    }
}

#[derive(Clone, Copy)]
pub struct Holder {
    pub slot: u32,
    pub owner: Owner,
    pub lock: Lock,
}

impl Ledger<'_> {
    #[inline(always)]
    pub fn owner(&self, slot: u32) -> Result<Owner> {
        if slot < self.state.owners {
            self.read(OWNERS + slot)
        } else {
            Ok(Owner::default())
        }
    }

    #[inline(always)]
    pub fn set_owner(&mut self, slot: u32, owner: Owner) -> Result {
        self.write(OWNERS + slot, owner)
    }

    pub fn find_owner(&self, wanted: impl Fn(&Owner) -> bool) -> Result<Option<u32>> {
        for slot in 0..self.state.owners {
            if wanted(&self.owner(slot)?) {
                return Ok(Some(slot));
            }
        }
        Ok(None)
    }

    /// The lowest of `owner`'s ranges that conflicts with `wanted`.
    #[inline]
    pub fn conflict(&self, owner: &Owner, wanted: Lock) -> Result<Option<Lock>> {
        let mut lowest: Option<Lock> = None;
        for &mode in wanted.mode.opponents() {
            if let Some(span) = self.lowest_overlap(owner.roots[mode as usize], wanted.span)?
                && lowest.is_none_or(|lock| span.first < lock.span.first)
            {
                lowest = Some(Lock { mode, span });
            }
        }
        Ok(lowest)
    }

    /// The first owner from slot `from` on, other than `asker`, that holds something in the way of
    /// `wanted`. It may be dead.
    #[inline(always)]
    pub fn next_holder(&self, from: u32, asker: u32, wanted: Lock) -> Result<Option<Holder>> {
        for slot in from..self.state.owners {
            if slot != asker {
                let owner = self.owner(slot)?;
                if !owner.holds_nothing()
                    && let Some(lock) = self.conflict(&owner, wanted)?
                {
                    return Ok(Some(Holder { slot, owner, lock }));
                }
            }
        }
        Ok(None)
    }

    /// Gives `owner` a slot and a serial number that no other owner has.
    pub fn add_owner(&mut self, owner: &mut Owner) -> Result<u32> {
        loop {
            owner.serial = self.state.next_serial % Token::SERIALS;
            self.state.next_serial = owner.serial + 1;
            let is_taken =
                |other: &Owner| other.serial == owner.serial && other.kind != OwnerKind::Vacant;
            if self.find_owner(is_taken)?.is_none() {
                break;
            }
        }
        let vacant = self.find_owner(|other| other.kind == OwnerKind::Vacant)?;
        let slot = vacant.unwrap_or(self.state.owners);
        if slot == MAX_OWNERS {
            return Err(Errno::ENOLCK);
        }
        if vacant.is_none() {
            self.reserve_if_page_starts(OWNERS, slot)?;
            self.state.owners += 1;
        }
        self.set_owner(slot, *owner).map(|()| slot)
    }

    /// A table is created with the first page of each area.
    pub(super) fn reserve_if_page_starts(&self, area: u32, cell: u32) -> Result {
        if cell != 0 && cell.is_multiple_of(CELLS_PER_PAGE) {
            self.backing.reserve(area + cell, CELLS_PER_PAGE)?;
        }
        Ok(())
    }

    /// Removes an owner with its ranges and waiters, and commits.
    #[cold]
    pub fn remove_owner(&mut self, slot: u32) -> Result {
        self.remove_waiters_of(slot)?;
        for root in self.owner(slot)?.roots {
            self.discard_tree(root)?;
        }
        self.set_owner(slot, Owner::default())?;
        while self.state.owners > 0 && self.owner(self.state.owners - 1)?.kind == OwnerKind::Vacant
        {
            self.state.owners -= 1;
        }
        self.commit()?;
        self.call_waiters(Span::ALL)
    }

    /// Forgets all nodes of a large table in which nothing is held, and says whether it did.
    #[inline]
    pub fn shrink_if_empty(&mut self) -> Result<bool> {
        if self.state.capacity <= WORTH_SHRINKING
            || self.find_owner(|owner| !owner.holds_nothing())?.is_some()
        {
            return Ok(false);
        }
        (self.state.discarded, self.state.nodes, self.state.capacity) = (0, 0, FIRST_CAPACITY);
        self.commit().map(|()| true)
    }
}
