//! Finds or makes a file's table, and takes or recovers an owner entry in it.

use super::descriptors;
use super::error::{Error, Result};
use super::member::{Member, OwnerEntry};
use super::request::Access;
use super::table::{self, Acl, Table, Transaction, sweep};
use super::target::Target;
use super::time_slice::TimeSlice;
use crate::sys::{process, thread};
use core::sync::atomic::{AtomicBool, AtomicU32, AtomicU64, Ordering::Relaxed};
use rsync_posix_formats::record::{Fence, Mode, Owner, OwnerKind, Span, Token};

/// A process sweeps when it makes its first table, and then once in so many.
const TABLES_PER_SWEEP: u32 = 32;
static TABLES_MADE: AtomicU32 = AtomicU32::new(0);

pub struct JoinRequest<'a> {
    pub target: Target,
    pub status: &'a libc::stat,
    pub kind: OwnerKind,
    pub access: Access,
    /// Becomes an owner if it is none yet, rather than only asking.
    pub wants_entry: bool,
}

impl JoinRequest<'_> {
    /// Joins what [`Self::find_table`] gave for `published`. `WouldBlock` if an outsider's lock
    /// lies where the token has to go. Signals must be blocked.
    #[inline(always)]
    pub fn join(&self, table: Table, published: Option<u32>) -> Result<Member> {
        let mut member = Member {
            table,
            target: self.target,
            kind: self.kind,
            access: self.access,
            pid: process::id(),
            entry: None,
            fence_fd: self.target.fd,
            has_fenced: AtomicBool::new(false),
            slice: TimeSlice::default(),
            seen_at: AtomicU64::new(0),
        };
        match self.find_entry(&mut member) {
            Ok(()) => Ok(member),
            Err(error) => {
                member.remove_table_if_unused();
                // A damaged table that nobody is using just makes way for a new one.
                match error {
                    Error::Damaged | Error::UnknownVersion if published.is_none() => {
                        Err(Error::Stalled)
                    }
                    _ => Err(error),
                }
            }
        }
    }

    /// Opens the table whose id the file's tokens give, or else makes one. `known` is a mapping
    /// that may still do.
    #[inline(never)]
    pub fn find_table(&self, published: Option<u32>, known: &mut Option<Table>) -> Result<Table> {
        let Target { fd, file } = self.target;
        let acl = Acl::of(fd, self.status)?;
        if let Some(table) = known.take_if(|table| {
            published.is_none_or(|id| id == table.name.id) && table.still_serves(file, &acl)
        }) {
            return Ok(table);
        }
        if let Some(name) = known.take().map(|table| table.name) {
            let same_file = (name.device, name.inode) == (file.device, file.inode);
            sweep::remove_if_unused(name, || same_file && self.target.has_no_tokens_of(name.id));
        }
        let Some(id) = published else {
            let made = TABLES_MADE.fetch_add(1, Relaxed);
            if made.is_multiple_of(TABLES_PER_SWEEP) {
                super::cache::drop_lapsed();
                sweep::sweep();
            }
            return Table::create(fd, file, &acl);
        };
        let name = table::name_of(file, id)?;
        // A table goes only after its last token, so trouble with one that has none is no matter.
        Table::open(fd, name, &acl).map_err(|error| match self.target.has_no_tokens_of(id) {
            true => Error::Stalled,
            false => error,
        })
    }

    #[inline(never)]
    fn find_entry(&self, member: &mut Member) -> Result {
        let needs_reader = !self.access.allows(Mode::Read);
        let (entry, fenced) = member.table.transact(|txn| {
            let recovered = member.recover_entry(txn)?;
            let Some(entry) = recovered else {
                let entry = self
                    .wants_entry
                    .then(|| member.add_entry(txn))
                    .transpose()?;
                return Ok((entry, false));
            };
            let mut owner = txn.owner(entry.slot)?;
            if needs_reader && self.kind == OwnerKind::Description {
                // The fence is on a descriptor of some other process, which may end first.
                owner.fence = Fence::Ranges;
                txn.set_owner(entry.slot, owner)?;
            }
            Ok((recovered, owner.fence == Fence::Whole))
        })?;
        member.entry = entry;
        if let Some(entry) = entry
            && needs_reader
            && !fenced
        {
            let token = (self.kind == OwnerKind::Description).then(|| member.token(entry.serial));
            member.fence_fd = descriptors::for_fence(self.target, token)?;
        }
        Ok(())
    }
}

impl Member {
    /// The entry that this process or description took earlier: through another descriptor, before
    /// an `exec`, or in another process.
    fn recover_entry(&self, txn: &mut Transaction) -> Result<Option<OwnerEntry>> {
        if self.kind == OwnerKind::Description {
            let Some(Token { serial, .. }) = self.target.description_token(self.table.name.id)?
            else {
                return Ok(None);
            };
            let slot = txn.find_owner(|owner| owner.kind == self.kind && owner.serial == serial)?;
            return Ok(slot.map(|slot| OwnerEntry { slot, serial }));
        }
        let is_mine = |owner: &Owner| owner.kind == OwnerKind::Process && owner.pid == self.pid;
        while self.kind == OwnerKind::Process
            && let Some(slot) = txn.find_owner(is_mine)?
        {
            let serial = txn.owner(slot)?.serial;
            if self.has_token(serial)? {
                return Ok(Some(OwnerEntry { slot, serial }));
            }
            if !self.reap(txn, slot)? {
                return Err(Error::Stalled);
            }
        }
        Ok(None)
    }

    fn add_entry(&self, txn: &mut Transaction) -> Result<OwnerEntry> {
        // Dead owners that are in nobody's way are found by these spot checks.
        for step in 0..txn.state.owners.min(2) {
            let slot = txn.state.next_serial.wrapping_mul(2).wrapping_add(step);
            self.reap(txn, slot % txn.state.owners.max(1))?;
        }
        let mut owner = Owner {
            kind: self.kind,
            pid: self.pid,
            thread: thread::id(),
            ..Owner::default()
        };
        let slot = match txn.add_owner(&mut owner) {
            Err(Error::Full) => {
                self.reap_all_but(txn, u32::MAX)?;
                txn.add_owner(&mut owner)
            }
            result => result,
        }?;
        // An entry without a token is merely dead, whereas a sweep would overlook the reverse.
        txn.commit()?;
        if let Err(error) = self.set_token(self.token(owner.serial)) {
            txn.remove_owner(slot)?;
            return Err(error);
        }
        if self.kind == OwnerKind::Handle {
            self.fence(txn, &mut owner, Span::ALL)?;
            txn.set_owner(slot, owner)?;
        }
        let serial = owner.serial;
        Ok(OwnerEntry { slot, serial })
    }

    fn set_token(&self, token: Token) -> Result {
        let (family, fd, span) = (self.family(), self.target.fd, token.span());
        let mode = Mode::write_if(!self.access.allows(Mode::Read));
        // The kernel would merge the token with a lock of the same owner that touches it.
        family.set(fd, span.widened(), None)?;
        if !family.set(fd, span, Some(mode))? {
            return Err(Error::WouldBlock);
        }
        self.target
            .check_only_table(token.table)
            .inspect_err(|_| _ = family.set(fd, span, None))
    }
}
