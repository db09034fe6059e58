//! Remembers, for each descriptor, the membership that `fcntl` last used through it.
//!
//! This is only a cache: the facts are in the table and the kernel. The program closes descriptors
//! without telling us, so every use of a slot starts by checking its token. Nobody ever waits
//! for a slot, which makes the cache safe in a signal handler.

use super::member::Member;
use super::table::{Table, sweep};
use super::target::{Family, Target, TokenProbe};
use crate::sys::Result;
use crate::sys::file::{self, Descriptor};
use crate::sys::memory::{PagedVec, ProcessLocal};
use crate::sys::signals::undisturbed;
use core::cell::UnsafeCell;
use core::mem::MaybeUninit;
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use core::sync::atomic::{AtomicBool, AtomicU32, AtomicU64, AtomicUsize};
use rsync_posix_formats::record::{Holdings, Name};
use std::os::fd::BorrowedFd;

const EMPTY: u32 = 0;
const CHANGING: u32 = 1;
/// Holds a member. Each borrower adds one to this.
const FILLED: u32 = 2;

struct Slot {
    state: AtomicU32,
    /// Its member is among the cache's `entries`.
    is_counted: AtomicBool,
    member: UnsafeCell<MaybeUninit<Member>>,
}

// SAFETY: the member is written only while `CHANGING`, which excludes borrowers.
unsafe impl Sync for Slot {}

struct Cache {
    /// One more than the highest slot that has been filled.
    used: AtomicUsize,
    joins: AtomicU64,
    /// No fewer than the owner entries that the process has taken for its own locks, and still has.
    entries: AtomicU64,
    slots: [Slot; 4096],
}

// SAFETY: zeros make empty slots.
static CACHE: ProcessLocal<Cache> = unsafe { ProcessLocal::new() };

/// The process may have had an owner entry before its `exec`.
static MAY_HAVE_INHERITED: AtomicBool = AtomicBool::new(true);

/// More owner entries than this are unlikely to have all lapsed.
const MOST_TO_RECOUNT: u64 = 16;

impl Cache {
    #[inline]
    fn index(&self, fd: BorrowedFd, family: Family) -> usize {
        (fd.number() as u32 as usize * 2 + family as usize) % self.slots.len()
    }
}

impl Slot {
    /// Takes the member's owner entry out of the count if it has lapsed.
    fn recount(&'static self, cache: &Cache) {
        if self.is_counted.load(Relaxed)
            && let Some(cached) = self.borrow().map(MemberRef::Cached)
            && cached.member().is_current() == Ok(false)
            && self.is_counted.swap(false, Relaxed)
        {
            cache.entries.fetch_sub(1, Relaxed);
        }
    }

    /// Acquire pairs with the release by the last borrower, or by `fill`.
    fn take(&self) -> Option<Member> {
        self.state
            .compare_exchange(FILLED, CHANGING, Acquire, Relaxed)
            .ok()?;
        // SAFETY: filled, and now nobody else's.
        let member = unsafe { (*self.member.get()).assume_init_read() };
        self.state.store(EMPTY, Release);
        Some(member)
    }

    /// Empties the slot, and says which table of which file was in it.
    #[inline(never)]
    fn unmap(&self) -> Option<(Name, Target)> {
        self.take().map(|member| (member.table.name, member.target))
    }

    #[inline]
    fn borrow(&'static self) -> Option<Borrowed> {
        let one_more = |state| (state >= FILLED).then_some(state + 1);
        // Acquire pairs with the release in `keep`.
        self.state
            .fetch_update(Acquire, Relaxed, one_more)
            .ok()
            .map(|_| Borrowed(self))
    }
}

/// Has no destructor, so that cancellation can unwind past it. Call `give_back` once.
#[derive(Clone, Copy)]
pub struct Borrowed(&'static Slot);

impl Borrowed {
    #[inline]
    pub fn member(&self) -> &Member {
        // SAFETY: a borrowed slot stays filled.
        unsafe { (*self.0.member.get()).assume_init_ref() }
    }

    /// # Safety
    /// No copy of `self` may be used afterwards.
    #[inline]
    pub unsafe fn give_back(self) {
        self.0.state.fetch_sub(1, Release);
    }
}

/// A member for the length of one call.
pub enum MemberRef {
    Cached(Borrowed),
    /// Its slot was in use. The one member has pages of its own, to spare the stack.
    Temporary(PagedVec<Member>),
}

impl MemberRef {
    pub fn member(&self) -> &Member {
        match self {
            Self::Cached(borrowed) => borrowed.member(),
            Self::Temporary(member) => &member[0],
        }
    }
}

impl Drop for MemberRef {
    fn drop(&mut self) {
        if let Self::Cached(borrowed) = self {
            // SAFETY: the reference has the only copy.
            unsafe { borrowed.give_back() };
        }
    }
}

#[inline]
pub fn borrow(fd: BorrowedFd, family: Family) -> Option<Borrowed> {
    let cache = CACHE.get()?;
    let borrowed = cache.slots[cache.index(fd, family)].borrow()?;
    if borrowed.member().target.fd.number() == fd.number() {
        return Some(borrowed);
    }
    // SAFETY: the only copy.
    unsafe { borrowed.give_back() };
    None
}

/// Empties the slot that `fd` would use, and returns the table that was in it.
#[inline(never)]
pub fn evict(fd: BorrowedFd, family: Family) -> Option<Table> {
    let cache = CACHE.get()?;
    let slot = &cache.slots[cache.index(fd, family)];
    slot.recount(cache);
    let member = slot.take()?;
    forget_if_lapsed(&member);
    Some(member.table)
}

/// A process's token that its descriptor no longer shows has gone for good. A description's may
/// live on in another descriptor.
fn forget_if_lapsed(member: &Member) -> bool {
    let has_lapsed = member.is_current() == Ok(false);
    if has_lapsed && member.family() == Family::Process && member.entry.is_some() {
        member.forget_entry();
    }
    has_lapsed
}

/// Counts the calls that have had to find out who serves them, from 1. Relaxed: it matters only to
/// a call that the program has ordered after those.
pub static LOOK_UPS: AtomicU64 = AtomicU64::new(1);

pub fn note_look_up() {
    LOOK_UPS.fetch_add(1, Relaxed);
}

/// Comes before every join. The counts are relaxed: they matter only to a call that the program
/// has ordered after the one that joined.
pub fn note_join() -> Result {
    CACHE.get_or_map()?.joins.fetch_add(1, Relaxed);
    Ok(())
}

#[inline]
pub fn joins() -> u64 {
    CACHE.get().map_or(0, |cache| cache.joins.load(Relaxed))
}

/// False only if the process, as an owner, has no entry in any table.
#[inline]
pub fn may_have_entries() -> bool {
    MAY_HAVE_INHERITED.load(Relaxed)
        || CACHE
            .get()
            .is_some_and(|cache| cache.entries.load(Relaxed) != 0)
}

/// An owner entry outlasts an `exec` only with a descriptor of its file.
#[cold]
pub fn look_for_inherited_entries() {
    let mut found = false;
    let searched = file::for_each_open(|fd| {
        found |= fd.status().is_ok_and(|status| file::is_regular(&status))
            && TokenProbe::of(fd, Family::Process) != TokenProbe::Nothing;
    });
    MAY_HAVE_INHERITED.store(found || searched.is_err(), Relaxed);
}

#[inline(never)]
pub fn recount_entries() {
    if let Some(cache) = CACHE.get()
        && (1..=MOST_TO_RECOUNT).contains(&cache.entries.load(Relaxed))
    {
        let slots = &cache.slots[..cache.used.load(Relaxed)];
        undisturbed(|| slots.iter().for_each(|slot| slot.recount(cache)));
    }
}

#[inline(never)]
pub fn keep(member: Member) -> Result<MemberRef> {
    let cache = CACHE.get_or_map()?;
    let is_counted = member.family() == Family::Process && member.entry.is_some();
    cache.entries.fetch_add(is_counted.into(), Relaxed);
    let index = cache.index(member.target.fd, member.family());
    let slot = &cache.slots[index];
    // Acquire pairs with the release in `take`, after which the old member has been read out.
    if slot
        .state
        .compare_exchange(EMPTY, CHANGING, Acquire, Relaxed)
        .is_err()
    {
        let mut alone = PagedVec::with_capacity(1)?;
        return alone.push(member).map(|()| MemberRef::Temporary(alone));
    }
    // SAFETY: empty, and now nobody else's.
    unsafe { (*slot.member.get()).write(member) };
    slot.is_counted.store(is_counted, Relaxed);
    slot.state.store(FILLED + 1, Release);
    cache.used.fetch_max(index + 1, Relaxed);
    Ok(MemberRef::Cached(Borrowed(slot)))
}

/// Unmaps the tables of the members that `is_done` picks, so that a sweep can remove them.
fn drop_where(is_done: impl Fn(&Member) -> bool) {
    let Some(cache) = CACHE.get() else { return };
    for slot in &cache.slots[..cache.used.load(Relaxed)] {
        slot.recount(cache);
        if slot
            .borrow()
            .map(MemberRef::Cached)
            .is_some_and(|cached| is_done(cached.member()))
            && let Some((name, target)) = slot.unmap()
        {
            sweep::remove_if_unused(name, || target.has_no_tokens_of(name.id));
        }
    }
}

#[inline(never)]
pub fn drop_lapsed() {
    drop_where(forget_if_lapsed);
}

/// Leaves the tables in which the process holds nothing. Held locks stay until it has really ended,
/// since output may still be waiting to be flushed under them.
pub fn tidy_at_exit() {
    if CACHE.get().is_some() {
        undisturbed(|| {
            drop_where(|member| {
                let has_left = || {
                    let _ = member.leave(Holdings::is_empty);
                    member.is_current() == Ok(false)
                };
                forget_if_lapsed(member) || has_left()
            });
            sweep::sweep();
        });
    }
}
