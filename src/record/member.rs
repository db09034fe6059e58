//! One owner's dealings with a table. Nothing here waits.

use super::error::{Error, Result};
use super::request::{Access, Found};
use super::table::{Holder, Lock, Now, Place, Queued, Requester, Table, Transaction, sweep};
use super::target::{Family, Target};
use super::time_slice::TimeSlice;
use crate::sys::liveness;
use crate::sys::thread;
use crate::watch::{self, Kind};
use core::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use rsync_posix_formats::record::{Fence, Holdings, Mode, Owner, OwnerKind, Span, Token, Waiter};
use std::os::fd::BorrowedFd;

/// For how many milliseconds after its last heartbeat a woken waiter makes try-locks fail.
const HANDOVER: u32 = 250;

/// Among this many owners, the kernel's walk past their locks is much of the cost of finding a
/// token.
const MANY_OWNERS: u32 = 8;

/// An owner's entry in a table.
#[derive(Clone, Copy)]
pub struct OwnerEntry {
    pub slot: u32,
    pub serial: u32,
}

pub struct Member {
    pub table: Table,
    pub target: Target,
    pub kind: OwnerKind,
    pub access: Access,
    pub pid: u32,
    /// None for a caller that holds nothing and can only ask.
    pub entry: Option<OwnerEntry>,
    /// A readable descriptor of the file: the target's own, unless that is write-only.
    pub fence_fd: BorrowedFd<'static>,
    /// It has raised a wide fence itself. Before an `exec`, a program that does not know
    /// [`Fence::Lower`] may have breached the fence and left that value. Changes under the latch.
    pub has_fenced: AtomicBool,
    pub slice: TimeSlice,
    /// For `fcntl`: its count of look-ups when it last saw the token, or 0.
    pub seen_at: AtomicU64,
}

/// How a request that waits presents itself.
#[derive(Clone, Copy, Default)]
pub struct WaitState {
    pub place: Place,
    pub timed: bool,
    /// Check that every holder in the way is alive, not just the first.
    pub thorough: bool,
    /// Ignore the order of the queue, because the waiters ahead are waiting for this one.
    pub overtakes: bool,
    /// It has just slept out another owner's time slice, and will not do so twice running.
    pub has_deferred: bool,
}

pub enum Attempt {
    Granted,
    Refused,
    /// Next in the queue, once another owner's time slice is over. That may advance the event
    /// count.
    Deferred {
        count: u32,
    },
    /// Refused, and queued to be woken by the next advance of the event count.
    Queued {
        place: Place,
        count: u32,
        waiters: u32,
        /// Nothing is in its way but earlier waiters.
        is_yielding: bool,
    },
}

impl Member {
    #[inline]
    pub fn family(&self) -> Family {
        Family::of(self.kind)
    }

    #[inline]
    pub fn token(&self, serial: u32) -> Token {
        let table = self.table.name.id;
        Token { table, serial }
    }

    /// Whether the kernel still has this member's token.
    pub fn is_current(&self) -> crate::sys::Result<bool> {
        (self.entry).map_or(Ok(false), |entry| self.has_token(entry.serial))
    }

    pub fn has_token(&self, serial: u32) -> crate::sys::Result<bool> {
        self.target.has(self.family(), self.token(serial), self.pid)
    }

    #[inline(always)]
    pub fn own_entry(&self, txn: &Transaction) -> Result<(u32, Owner)> {
        let entry = self.entry.ok_or(Error::Stale)?;
        let owner = txn.owner(entry.slot)?;
        let is_mine = owner.kind == self.kind && owner.serial == entry.serial;
        is_mine.then_some((entry.slot, owner)).ok_or(Error::Stale)
    }

    /// Removes the owner in `slot` if its token has gone, and says whether the slot is now vacant.
    #[cold]
    pub fn reap(&self, txn: &mut Transaction, slot: u32) -> Result<bool> {
        let owner = txn.owner(slot)?;
        if owner.kind == OwnerKind::Vacant {
            return Ok(true);
        }
        let (family, token) = (Family::of(owner.kind), self.token(owner.serial));
        if self.target.is_alive(family, token)? {
            return Ok(false);
        }
        txn.remove_owner(slot)?;
        self.shrink_if_empty(txn).map(|()| true)
    }

    #[cold]
    pub fn reap_all_but(&self, txn: &mut Transaction, spared: u32) -> Result {
        (0..txn.state.owners)
            .filter(|&slot| slot != spared)
            .try_for_each(|slot| self.reap(txn, slot).map(drop))
    }

    /// The first live holder in the way. Dead ones are removed as they are met.
    fn live_holder(
        &self,
        txn: &mut Transaction,
        me: u32,
        wanted: Lock,
        thorough: bool,
    ) -> Result<Option<Holder>> {
        let (mut from, mut first) = (0, None);
        while let Some(holder) = txn.next_holder(from, me, wanted)? {
            from = holder.slot + 1;
            if !self.reap(txn, holder.slot)? {
                first = first.or(Some(holder));
                if !thorough {
                    break;
                }
            }
        }
        Ok(first)
    }

    #[cold]
    fn must_let_another_go_first(
        &self,
        txn: &mut Transaction,
        requester: &Requester,
        wanted: Lock,
    ) -> Result<bool> {
        let mut from = 0;
        while let Some(ahead) = txn.next_ahead(from, requester, wanted)? {
            from = ahead.place.slot + 1;
            if !liveness::exists(ahead.waiter.thread) {
                txn.leave_queue(ahead.place)?;
            } else if !self.reap(txn, ahead.owner())?
                && (requester.place.is_some() || is_prompt(&ahead))
            {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// The part of `span` in which an outsider may have a write lock, despite the owner's fence.
    #[inline(always)]
    fn unfenced(&self, owner: &Owner, span: Span) -> Option<Span> {
        match owner.fence {
            Fence::Whole => None,
            Fence::Lower if self.has_fenced.load(Relaxed) => span.without(Token::BELOW).next(),
            _ => Some(span),
        }
    }

    /// Makes sure that no outsider has or gets a write lock on `span`. The fence goes round the
    /// whole file if it can, so that later locks need no system call.
    ///
    /// Its part above the tokens is a kernel lock of its own, which slows every search for a later
    /// owner's token. So among many owners a process does without that until it needs it. A
    /// description cannot: at any time it may be shared with a program that does not know
    /// [`Fence::Lower`].
    #[cold]
    pub fn fence(&self, txn: &Transaction, owner: &mut Owner, span: Span) -> Result<bool> {
        let is_sparing = self.kind == OwnerKind::Process
            && txn.state.owners > MANY_OWNERS
            && Token::BELOW.covers(span);
        let (fence, wide) = if is_sparing {
            (Fence::Lower, Token::BELOW)
        } else {
            (Fence::Whole, Span::ALL)
        };
        if self.family().fence(self.fence_fd, wide)? {
            owner.fence = fence;
            self.has_fenced.store(true, Relaxed);
            return Ok(true);
        }
        owner.fence = Fence::Ranges;
        Ok(span != wide && self.family().fence(self.fence_fd, span)?)
    }

    /// Takes a lock if that can be done at once, and otherwise joins the queue.
    pub fn attempt(&self, wanted: Lock, wait: WaitState) -> Result<Attempt> {
        self.table
            .transact(|txn| self.attempt_in(txn, wanted, true, Some(wait), true))
    }

    #[inline(never)]
    fn attempt_in(
        &self,
        txn: &mut Transaction,
        wanted: Lock,
        would_wait: bool,
        wait: Option<WaitState>,
        may_fence: bool,
    ) -> Result<Attempt> {
        let (slot, before) = self.own_entry(txn)?;
        let is_fenced = self.unfenced(&before, wanted.span).is_none();
        if !is_fenced && !may_fence {
            return Err(Error::Stale);
        }
        let mut owner = Owner {
            thread: self.user_after(&before),
            ..before
        };
        let state @ WaitState { place, .. } = wait.unwrap_or_default();
        let entry = (place.ticket != 0).then(|| txn.queued_at(place));
        let entry = entry.transpose()?.flatten().map(|queued| queued.waiter);
        if !state.has_deferred && entry.is_some_and(|waiter| waiter.deferred) {
            let count = self.table.events().count();
            return Ok(Attempt::Deferred { count });
        }
        let has_slice = place.ticket == 0 && self.slice.note_request(wanted.span);
        let place = would_wait.then_some(place);
        let requester = Requester {
            slot,
            holdings: txn.holdings(slot)?,
            place,
        };
        let is_held = self
            .live_holder(txn, slot, wanted, state.thorough)?
            .is_some();
        let is_yielding = !is_held
            && !state.overtakes
            && !has_slice
            && txn.state.waiters > 0
            && self.must_let_another_go_first(txn, &requester, wanted)?;
        let refused =
            is_held || is_yielding || !is_fenced && !self.fence(txn, &mut owner, wanted.span)?;
        if refused && wait.is_none() {
            return Ok(Attempt::Refused);
        }
        if owner != before {
            txn.set_owner(slot, owner)?;
            txn.commit()?;
        }
        if let Some(wait) = wait.filter(|_| refused) {
            // The waiter to which this one yields may have been left asleep on its account.
            if (self.slice.end() || entry.is_some_and(|waiter| waiter.woken)) && is_yielding {
                txn.wake_waiters(wanted.span)?;
            }
            let waiter = Waiter {
                owner: slot as u16,
                mode: wanted.mode,
                timed: wait.timed,
                pid: self.pid,
                thread: thread::id(),
                ..Waiter::default()
            };
            return Ok(Attempt::Queued {
                place: txn.enqueue(wait.place, wanted.span, waiter)?,
                count: self.table.events().count(),
                waiters: txn.state.waiters,
                is_yielding,
            });
        }
        self.assign(txn, slot, wanted.span, Some(wanted.mode))?;
        if let Some(place) = place.filter(|place| place.ticket != 0) {
            txn.leave_queue(place)?;
            self.slice.begin(wanted.span);
        }
        Ok(Attempt::Granted)
    }

    /// The owner's `thread` once the caller has locked through it.
    #[inline(always)]
    fn user_after(&self, owner: &Owner) -> u32 {
        let me = thread::id();
        // Nobody can tell which of several users of a description will unlock it.
        let is_shared = self.kind == OwnerKind::Description && owner.thread != me;
        if is_shared { 0 } else { me }
    }

    /// Takes a lock if that can be done at once. A request that `would_wait` keeps to the order
    /// of the queue.
    ///
    /// Fences change only if `may_fence`, and `Stale` says that one had to. A transaction that a
    /// signal handler can evict must not touch them, as it would on the strength of old facts.
    #[inline(never)]
    pub fn try_lock(&self, wanted: Lock, would_wait: bool, may_fence: bool) -> Result {
        let granted = self.table.transact_inline(
            #[inline(always)]
            |txn| {
                Ok(self.lock_plainly(txn, wanted)?
                    || matches!(
                        self.attempt_in(txn, wanted, would_wait, None, may_fence)?,
                        Attempt::Granted
                    ))
            },
        )?;
        if !granted {
            return Err(Error::WouldBlock);
        }
        self.note_grant(would_wait);
        Ok(())
    }

    /// Grants a request that meets no other range and no waiter, by changing one cell.
    #[inline(always)]
    fn lock_plainly(&self, txn: &mut Transaction, wanted: Lock) -> Result<bool> {
        let (slot, owner) = self.own_entry(txn)?;
        let Holdings { latest, roots } = txn.holdings(slot)?;
        let is_plain = latest.is_none()
            && self.unfenced(&owner, wanted.span).is_none()
            && owner.thread == self.user_after(&owner)
            && txn.state.waiters == 0
            && (txn.state.owners == 1 || txn.next_holder(0, slot, wanted)?.is_none())
            && txn.stands_apart(roots, wanted)?;
        if is_plain {
            let latest = Some(wanted);
            txn.set_holdings(slot, Holdings { latest, roots })?;
        }
        Ok(is_plain)
    }

    #[inline(always)]
    pub fn note_grant(&self, blocking: bool) {
        watch::acquired(Kind::RecordLock, self.table.address(), blocking);
    }

    /// `may_fence` is as for [`Self::try_lock`].
    #[inline(never)]
    pub fn unlock(&self, span: Span, may_fence: bool) -> Result {
        watch::releasing(Kind::RecordLock, self.table.address());
        let mut has_waiters = false;
        let result = self.table.transact_inline(
            #[inline(always)]
            |txn| {
                has_waiters = txn.state.waiters > 0;
                let (slot, owner) = self.own_entry(txn)?;
                let Holdings { latest, roots } = txn.holdings(slot)?;
                if owner.fence == Fence::Ranges || latest.is_none_or(|latest| latest.span != span) {
                    return self.unlock_in(txn, span, may_fence);
                }
                let latest = None;
                txn.set_holdings(slot, Holdings { latest, roots })?;
                if has_waiters {
                    self.hand_on(txn, span)?;
                }
                Ok(())
            },
        );
        if has_waiters {
            self.slice.note_unlock();
        }
        result
    }

    /// Wakes the waiters for a range that this owner has let go of.
    #[cold]
    fn hand_on(&self, txn: &mut Transaction, freed: Span) -> Result {
        if !self.slice.outlasts_unlock_of(freed) {
            return txn.wake_waiters(freed);
        }
        let hint = &self.slice.next_waiter;
        hint.store(txn.defer_waiters(freed, hint.load(Relaxed))?, Relaxed);
        Ok(())
    }

    #[inline(never)]
    fn unlock_in(&self, txn: &mut Transaction, span: Span, may_fence: bool) -> Result {
        let (slot, owner) = self.own_entry(txn)?;
        let moves_fence = owner.fence == Fence::Ranges;
        if moves_fence && !may_fence {
            return Err(Error::Stale);
        }
        let holdings = self.assign(txn, slot, span, None)?;
        if moves_fence {
            txn.commit()?;
            self.family().unfence(self.fence_fd, span)?;
        }
        if holdings.roots == [0, 0] {
            self.shrink_if_empty(txn)?;
        }
        Ok(())
    }

    fn shrink_if_empty(&self, txn: &mut Transaction) -> Result {
        if txn.is_large() && txn.shrink_if_empty()? {
            self.table.release_memory();
        }
        Ok(())
    }

    /// Nothing may be uncommitted.
    fn assign(
        &self,
        txn: &mut Transaction,
        slot: u32,
        span: Span,
        mode: Option<Mode>,
    ) -> Result<Holdings> {
        let mut holdings = txn.holdings(slot)?;
        let weakened = match txn.assign(&mut holdings, span, mode) {
            // The table may be full of a dead owner's ranges.
            Err(Error::Full) => {
                txn.undo()?;
                self.reap_all_but(txn, slot)?;
                holdings = txn.holdings(slot)?;
                txn.assign(&mut holdings, span, mode)?
            }
            result => result?,
        };
        txn.set_holdings(slot, holdings)?;
        if weakened && mode.is_some() {
            txn.wake_waiters(span)?;
        } else if weakened && txn.state.waiters > 0 {
            self.hand_on(txn, span)?;
        }
        Ok(holdings)
    }

    /// A lock in the way of `wanted`: a live owner's, or else an outsider's write lock.
    pub fn query(&self, wanted: Lock) -> Result<Option<Found>> {
        let (holder, unfenced) = self.table.transact(|txn| {
            let (slot, owner) = match self.entry {
                Some(_) => self.own_entry(txn)?,
                None => (u32::MAX, Owner::default()),
            };
            let holder = match self.live_holder(txn, slot, wanted, false)? {
                Some(Holder { slot, lock }) => Some((txn.owner(slot)?, lock)),
                None => None,
            };
            Ok((holder, self.unfenced(&owner, wanted.span)))
        })?;
        let Some((owner, lock)) = holder else {
            let outside = |span| self.target.outside_writer(self.family(), span);
            return Ok(unfenced.map_or(Ok(None), outside)?);
        };
        // `fcntl` knows a pid only as the mark of a process's lock.
        let has_pid =
            owner.kind == OwnerKind::Process || [owner.kind, self.kind] == [OwnerKind::Handle; 2];
        let pid = if has_pid { owner.pid as i32 } else { -1 };
        Ok(Some(Found { lock, pid }))
    }

    /// The member's own lowest lock in `span`, for `F_OFD_GETLK` with `F_UNLCK`.
    pub fn query_own(&self, span: Span) -> Result<Option<Found>> {
        if self.entry.is_none() {
            return Ok(None);
        }
        self.table.transact(|txn| {
            let (slot, _) = self.own_entry(txn)?;
            let mode = Mode::Write;
            let lock = txn.conflict_with(slot, Lock { mode, span })?;
            Ok(lock.map(|lock| Found { lock, pid: -1 }))
        })
    }

    /// Gives up the owner entry with its locks, token and fence, if `agreed` says so.
    pub fn leave(&self, agreed: impl FnOnce(&Holdings) -> bool) -> Result {
        self.table.transact(|txn| {
            let (slot, _) = self.own_entry(txn)?;
            if agreed(&txn.holdings(slot)?) {
                self.family().set(self.target.fd, Span::ALL, None)?;
                txn.remove_owner(slot)?;
            }
            Ok(())
        })
    }

    /// Removes the entry of a member whose token is known to have gone.
    pub fn forget_entry(&self) {
        let _ = self
            .table
            .transact(|txn| txn.remove_owner(self.own_entry(txn)?.0));
    }

    #[inline(always)]
    pub fn remove_table_if_unused(self) {
        let (name, target) = (self.table.name, self.target);
        drop(self);
        sweep::remove_if_unused(name, || target.has_no_tokens_of(name.id));
    }

    /// A place that cannot be given up now lapses by itself.
    pub fn leave_queue(&self, place: Place) {
        if place.ticket != 0 {
            let _ = self.table.transact(|txn| txn.leave_queue(place));
        }
    }
}

fn is_prompt(woken: &Queued) -> bool {
    Now::read().since(woken.waiter.heartbeat) < HANDOVER
}
