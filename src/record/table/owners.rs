//! The owners in a table, and who stands in whose way.

use super::transaction::Transaction;
use super::tree::FIRST_CAPACITY;
use crate::record::error::{Error, Result};
use rsync_posix_formats::record::{
    CELLS_PER_PAGE, Holdings, Lock, MAX_OWNERS, OWNERS, Owner, OwnerKind, Span, Token, owner_cell,
    unseal,
};

/// A table that has grown beyond this many nodes gives its memory back when it empties.
const WORTH_SHRINKING: u32 = 16384;

#[derive(Clone, Copy)]
pub struct Holder {
    pub slot: u32,
    pub lock: Lock,
}

impl Transaction<'_> {
    #[inline(always)]
    pub fn owner(&self, slot: u32) -> Result<Owner> {
        if slot < self.state.owners {
            self.read(owner_cell(slot))
        } else {
            Ok(Owner::default())
        }
    }

    #[inline(always)]
    pub fn holdings(&self, slot: u32) -> Result<Holdings> {
        if slot < self.state.owners {
            self.read(owner_cell(slot) + 1)
        } else {
            Ok(Holdings::default())
        }
    }

    #[inline(always)]
    pub fn set_holdings(&mut self, slot: u32, holdings: Holdings) -> Result {
        self.write(owner_cell(slot) + 1, holdings)
    }

    pub fn set_owner(&mut self, slot: u32, owner: Owner) -> Result {
        self.write(owner_cell(slot), owner)
    }

    pub fn find_owner(&self, wanted: impl Fn(&Owner) -> bool) -> Result<Option<u32>> {
        for slot in 0..self.state.owners {
            if wanted(&self.owner(slot)?) {
                return Ok(Some(slot));
            }
        }
        Ok(None)
    }

    /// The first owner from slot `from` on, other than `requester`, that holds something in the way
    /// of `wanted`. It may be dead.
    pub fn next_holder(&self, from: u32, requester: u32, wanted: Lock) -> Result<Option<Holder>> {
        // The limit spares the scan a check of each cell's number.
        let mut rest = from..self.state.owners.min(MAX_OWNERS);
        while let Some(slot) = rest.find(|&slot| !self.is_clear_of(slot, wanted.span)) {
            if slot != requester
                && let Some(lock) = self.conflict_with(slot, wanted)?
            {
                return Ok(Some(Holder { slot, lock }));
            }
        }
        Ok(None)
    }

    /// Whether one intact cell shows that an owner holds nothing in `span`, as most do.
    #[inline(always)]
    fn is_clear_of(&self, slot: u32, span: Span) -> bool {
        let index = owner_cell(slot) + 1;
        let cell = self.cell(index).unwrap_or_default();
        unseal(index, cell).is_some_and(|words| Holdings::are_plainly_clear_of(words, span))
    }

    #[inline(never)]
    pub fn conflict_with(&self, slot: u32, wanted: Lock) -> Result<Option<Lock>> {
        self.conflict(&self.holdings(slot)?, wanted)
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
            return Err(Error::Full);
        }
        if vacant.is_none() {
            self.reserve_if_page_starts(OWNERS, 2 * slot)?;
            self.state.owners += 1;
        }
        self.set_holdings(slot, Holdings::default())?;
        self.set_owner(slot, *owner).map(|()| slot)
    }

    /// A table is created with the first page of each area.
    pub(super) fn reserve_if_page_starts(&self, area: u32, cell: u32) -> Result {
        if cell != 0 && cell.is_multiple_of(CELLS_PER_PAGE) {
            self.backing.reserve(area + cell, CELLS_PER_PAGE)?;
        }
        Ok(())
    }

    #[inline]
    pub fn is_large(&self) -> bool {
        self.state.capacity > WORTH_SHRINKING
    }

    /// Forgets all nodes if no tree has any, and says whether it did.
    #[cold]
    pub fn shrink_if_empty(&mut self) -> Result<bool> {
        for slot in 0..self.state.owners {
            if self.holdings(slot)?.roots != [0, 0] {
                return Ok(false);
            }
        }
        (self.state.discarded, self.state.nodes, self.state.capacity) = (0, 0, FIRST_CAPACITY);
        self.commit().map(|()| true)
    }
}
