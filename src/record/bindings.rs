//! Remembers, for each descriptor, the membership that `fcntl` last used through it.
//!
//! This is only a cache: the facts are in the table and the kernel. The program closes descriptors
//! without telling us, so every use of an entry starts by checking its token. Nobody ever waits
//! for an entry, which makes the cache safe in a signal handler.

use super::member::Member;
use super::site::Family;
use super::table::{Table, sweep};
use crate::sys::file::Fd;
use crate::sys::memory::ProcessLocal;
use crate::sys::signals::undisturbed;
use core::cell::UnsafeCell;
use core::mem::MaybeUninit;
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use core::sync::atomic::{AtomicU32, AtomicUsize};
use rsync_posix_formats::record::Holdings;

const EMPTY: u32 = 0;
const CHANGING: u32 = 1;
/// Holds a member. Each borrower adds one to this.
const FILLED: u32 = 2;

struct Slot {
    state: AtomicU32,
    member: UnsafeCell<MaybeUninit<Member>>,
}

// SAFETY: the member is written only while `CHANGING`, which excludes borrowers.
unsafe impl Sync for Slot {}

struct Cache {
    /// One more than the highest slot that has been filled.
    used: AtomicUsize,
    slots: [Slot; 4096],
}

// SAFETY: zeros make empty slots.
static CACHE: ProcessLocal<Cache> = unsafe { ProcessLocal::new() };

impl Cache {
    #[inline]
    fn index(&self, fd: Fd, family: Family) -> usize {
        (fd.0 as u32 as usize * 2 + family as usize) % self.slots.len()
    }
}

impl Slot {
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
pub enum Lease {
    Cached(Borrowed),
    /// Its slot was in use.
    Temporary(Member),
}

impl Lease {
    pub fn member(&self) -> &Member {
        match self {
            Self::Cached(borrowed) => borrowed.member(),
            Self::Temporary(member) => member,
        }
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        if let Self::Cached(borrowed) = self {
            // SAFETY: the lease has the only copy.
            unsafe { borrowed.give_back() };
        }
    }
}

#[inline]
pub fn borrow(fd: Fd, family: Family) -> Option<Borrowed> {
    let cache = CACHE.get()?;
    let borrowed = cache.slots[cache.index(fd, family)].borrow()?;
    if borrowed.member().site.fd == fd {
        return Some(borrowed);
    }
    // SAFETY: the only copy.
    unsafe { borrowed.give_back() };
    None
}

/// Empties the slot that `fd` would use, and returns the table that was in it.
pub fn evict(fd: Fd, family: Family) -> Option<Table> {
    let cache = CACHE.get()?;
    let member = cache.slots[cache.index(fd, family)].take()?;
    forget_if_lapsed(&member);
    Some(member.table)
}

/// A process's token that its descriptor no longer shows has gone for good. A description's may
/// live on in another descriptor.
fn forget_if_lapsed(member: &Member) -> bool {
    let has_lapsed = member.is_current() == Ok(false);
    if has_lapsed && member.family() == Family::Process && member.seat.is_some() {
        member.forget_seat();
    }
    has_lapsed
}

pub fn keep(member: Member) -> Lease {
    let Ok(cache) = CACHE.get_or_map() else {
        return Lease::Temporary(member);
    };
    let index = cache.index(member.site.fd, member.family());
    let slot = &cache.slots[index];
    // Acquire pairs with the release in `take`, after which the old member has been read out.
    if slot
        .state
        .compare_exchange(EMPTY, CHANGING, Acquire, Relaxed)
        .is_err()
    {
        return Lease::Temporary(member);
    }
    // SAFETY: empty, and now nobody else's.
    unsafe { (*slot.member.get()).write(member) };
    slot.state.store(FILLED + 1, Release);
    cache.used.fetch_max(index + 1, Relaxed);
    Lease::Cached(Borrowed(slot))
}

/// Unmaps the tables of the members that `is_done` picks, so that a sweep can remove them.
fn drop_where(is_done: impl Fn(&Member) -> bool) {
    let Some(cache) = CACHE.get() else { return };
    for slot in &cache.slots[..cache.used.load(Relaxed)] {
        if slot
            .borrow()
            .map(Lease::Cached)
            .is_some_and(|lease| is_done(lease.member()))
            && let Some(member) = slot.take()
        {
            member.remove_table_if_unused();
        }
    }
}

pub fn drop_lapsed() {
    drop_where(forget_if_lapsed);
}

/// Leaves the tables in which the process holds nothing. Held locks stay until it has really ended,
/// since output may still be waiting to be flushed under them.
pub fn tidy_at_exit() {
    if CACHE.get().is_some() {
        undisturbed(|| {
            drop_where(|member| {
                let resigned = || {
                    let _ = member.resign(Holdings::is_empty);
                    member.is_current() == Ok(false)
                };
                forget_if_lapsed(member) || resigned()
            });
            sweep::sweep();
        });
    }
}
