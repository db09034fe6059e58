//! Finds or makes a file's table, and takes or recovers a seat in it.

use super::descriptors;
use super::member::{Member, Seat};
use super::request::Access;
use super::site::{Family, Site};
use super::table::{self, Audience, DAMAGED, Ledger, STALLED, Table, UNKNOWN_VERSION, sweep};
use super::turn::Turn;
use crate::sys::{Errno, Result, process, thread};
use core::sync::atomic::{AtomicBool, AtomicU32, AtomicU64, Ordering::Relaxed};
use rsync_posix_formats::record::{Fence, Holdings, Mode, Name, Owner, OwnerKind, Span, Token};

/// A process sweeps when it makes its first table, and then once in so many.
const TABLES_PER_SWEEP: u32 = 32;
static TABLES_MADE: AtomicU32 = AtomicU32::new(0);

pub struct Applicant<'a> {
    pub site: Site,
    pub status: &'a libc::stat,
    pub kind: OwnerKind,
    pub access: Access,
    /// Becomes an owner if it is none yet, rather than a visitor.
    pub wants_seat: bool,
}

impl Applicant<'_> {
    /// Joins what [`Self::find_table`] gave for `published`. `EAGAIN` if an outsider's lock lies
    /// where the token has to go. Signals must be blocked.
    #[inline(always)]
    pub fn join(&self, table: Table, published: Option<u32>) -> Result<Member> {
        let mut member = Member {
            table,
            site: self.site,
            kind: self.kind,
            access: self.access,
            pid: process::id(),
            seat: None,
            fence_fd: self.site.fd,
            has_fenced: AtomicBool::new(false),
            turn: Turn::default(),
            seen_at: AtomicU64::new(0),
        };
        match self.seat(&mut member) {
            Ok(()) => Ok(member),
            Err(error) => {
                member.remove_table_if_unused();
                // A damaged table that nobody is using just makes way for a new one.
                Err(
                    if published.is_none() && [DAMAGED, UNKNOWN_VERSION].contains(&error) {
                        STALLED
                    } else {
                        error
                    },
                )
            }
        }
    }

    /// Opens the table whose id the file's tokens give, or else makes one. `known` is a mapping
    /// that may still do.
    #[inline(never)]
    pub fn find_table(&self, published: Option<u32>, known: &mut Option<Table>) -> Result<Table> {
        let Site { fd, file } = self.site;
        let audience = Audience::of(fd, self.status)?;
        if let Some(table) = known.take_if(|table| {
            published.is_none_or(|id| id == table.name.id) && table.still_serves(file, &audience)
        }) {
            return Ok(table);
        }
        if let Some(name) = known.take().map(|table| table.name) {
            let same_file = (name.device, name.inode) == (file.device, file.inode);
            sweep::remove_if_unused(name, || same_file && self.site.has_no_tokens_of(name.id));
        }
        let Some(id) = published else {
            if TABLES_MADE
                .fetch_add(1, Relaxed)
                .is_multiple_of(TABLES_PER_SWEEP)
            {
                super::bindings::drop_lapsed();
                sweep::sweep();
            }
            return Table::create(fd, file, &audience);
        };
        let name = Name {
            device: file.device,
            inode: file.inode,
            namespace: table::namespace()?,
            id,
        };
        // A table goes only after its last token, so trouble with one that has none is no matter.
        Table::open(fd, name, &audience).map_err(|error| {
            if self.site.has_no_tokens_of(id) {
                STALLED
            } else {
                error
            }
        })
    }

    #[inline(never)]
    fn seat(&self, member: &mut Member) -> Result {
        let needs_reader = !self.access.allows(Mode::Read);
        let (seat, fenced) = member.table.transact(|ledger| {
            let recovered = member.recover_seat(ledger)?;
            let Some(seat) = recovered else {
                let seat = self
                    .wants_seat
                    .then(|| member.take_seat(ledger))
                    .transpose()?;
                return Ok((seat, false));
            };
            let mut owner = ledger.owner(seat.slot)?;
            if needs_reader && self.kind == OwnerKind::Description {
                // The fence is on a descriptor of some other process, which may end first.
                owner.fence = Fence::Ranges;
                ledger.set_owner(seat.slot, owner)?;
            }
            Ok((recovered, owner.fence == Fence::Whole))
        })?;
        member.seat = seat;
        if let Some(seat) = seat
            && needs_reader
            && !fenced
        {
            let token = (self.kind == OwnerKind::Description).then(|| member.token(seat.serial));
            member.fence_fd = descriptors::for_fence(self.site, token)?;
        }
        Ok(())
    }
}

impl Member {
    /// The seat that this process or description took earlier: through another descriptor, before
    /// an `exec`, or in another process.
    fn recover_seat(&self, ledger: &mut Ledger) -> Result<Option<Seat>> {
        if self.kind == OwnerKind::Description {
            let Some(Token { serial, .. }) = self.site.description_token(self.table.name.id)?
            else {
                return Ok(None);
            };
            let slot =
                ledger.find_owner(|owner| owner.kind == self.kind && owner.serial == serial)?;
            return Ok(slot.map(|slot| Seat { slot, serial }));
        }
        let is_mine = |owner: &Owner| owner.kind == OwnerKind::Process && owner.pid == self.pid;
        while self.kind == OwnerKind::Process
            && let Some(slot) = ledger.find_owner(is_mine)?
        {
            let serial = ledger.owner(slot)?.serial;
            if self
                .site
                .has(Family::Process, self.token(serial), self.pid)?
            {
                return Ok(Some(Seat { slot, serial }));
            }
            if !self.reap(ledger, slot)? {
                return Err(STALLED);
            }
        }
        Ok(None)
    }

    fn take_seat(&self, ledger: &mut Ledger) -> Result<Seat> {
        // Dead owners that are in nobody's way are found by these spot checks.
        for step in 0..ledger.state.owners.min(2) {
            let slot = ledger.state.next_serial.wrapping_mul(2).wrapping_add(step);
            self.reap(ledger, slot % ledger.state.owners.max(1))?;
        }
        let mut owner = Owner {
            kind: self.kind,
            pid: self.pid,
            thread: thread::id(),
            ..Owner::default()
        };
        let slot = match ledger.add_owner(&mut owner) {
            Err(Errno::ENOLCK) => {
                self.reap_all_but(ledger, u32::MAX)?;
                ledger.add_owner(&mut owner)
            }
            result => result,
        }?;
        // An entry without a token is merely dead, whereas a sweep would overlook the reverse.
        ledger.commit()?;
        if let Err(error) = self.set_token(self.token(owner.serial)) {
            ledger.remove_owner(slot)?;
            return Err(error);
        }
        if self.kind == OwnerKind::Handle {
            self.fence(ledger, &mut owner, Span::ALL)?;
            ledger.set_owner(slot, owner)?;
        }
        Ok(Seat {
            slot,
            serial: owner.serial,
        })
    }

    fn set_token(&self, token: Token) -> Result {
        let (family, fd, span) = (self.family(), self.site.fd, token.span());
        let mode = if self.access.allows(Mode::Read) {
            Mode::Read
        } else {
            Mode::Write
        };
        // The kernel would merge the token with a lock of the same owner that touches it.
        family.set(fd, span.widened(), None)?;
        if !family.set(fd, span, Some(mode))? {
            return Err(Errno::EAGAIN);
        }
        self.site
            .check_unrivalled(token.table)
            .inspect_err(|_| _ = family.set(fd, span, None))
    }

    /// Gives up the seat with its locks, token and fence, if `agreed` says so.
    pub fn resign(&self, agreed: impl FnOnce(&Holdings) -> bool) -> Result {
        self.table.transact(|ledger| {
            let (slot, _) = self.own_entry(ledger)?;
            if agreed(&ledger.holdings(slot)?) {
                self.family().set(self.site.fd, Span::ALL, None)?;
                ledger.remove_owner(slot)?;
            }
            Ok(())
        })
    }

    /// Removes the entry of a member whose token is known to have gone.
    pub fn forget_seat(&self) {
        let _ = self
            .table
            .transact(|ledger| ledger.remove_owner(self.own_entry(ledger)?.0));
    }

    #[inline(always)]
    pub fn remove_table_if_unused(self) {
        let (name, site) = (self.table.name, self.site);
        drop(self);
        sweep::remove_if_unused(name, || site.has_no_tokens_of(name.id));
    }
}
