//! Mutexes, with glibc's bytes and protocols, so that processes with and without us can share one.
//!
//! This file deals with ownership and recursion. The lock word belongs to `plain`, `ceiling` or
//! `owned` (with `inheriting`), as the kind says.

mod ceiling;
mod condition;
mod contended;
mod held_ceilings;
mod inheriting;
mod kind;
mod owned;
mod part;
mod plain;

pub(super) use condition::Requeue;
pub use kind::Kind;

use crate::sys::atomic::{AtomicU32, const_unless_loom};
use crate::sys::futex::Scope;
use crate::sys::hint::{likely, prepare_to_write, rarely};
use crate::sys::{Errno, Result, robust, thread};
use crate::wait::{Claim, Deadline, Turns};
use core::sync::atomic::{AtomicU32 as Field, Ordering::Relaxed};
use kind::Protocol;

/// The `Field`s are written only by the holder, so the lock word orders them and relaxed is enough.
/// A thread can read its own id in `owner` only if it put it there.
#[repr(C)]
pub struct Mutex {
    word: AtomicU32,
    /// How many times a recursive mutex is held.
    depth: Field,
    /// The holder's thread id, 0, or one of the marks in `owned`. People read it in debuggers.
    owner: Field,
    /// Private: threads that will take the mutex back after a condition wait. Shared: the holder,
    /// as glibc expects; its condition waiters are left out because they can be killed.
    users: Field,
    kind: Field,
    /// This and the claim lie where glibc keeps two hints of its own.
    turns: Turns,
    claim: Claim,
    links: robust::Links,
}

#[cfg(not(loom))]
const _: () = {
    use core::mem::offset_of;
    use rsync_posix_formats::watch::objects::{MutexKind, MutexView};
    assert!(offset_of!(Mutex, links) + size_of::<usize>() == robust::WORD_BEFORE_NEXT);
    assert!(size_of::<Mutex>() == size_of::<MutexView>());
    assert!(offset_of!(Mutex, owner) == offset_of!(MutexView, owner));
    assert!(offset_of!(Mutex, kind) == offset_of!(MutexView, kind));
    assert!(offset_of!(Mutex, links) <= offset_of!(MutexView, serial));
    assert!(MutexKind(Kind::NORMAL.robust().0).is_robust());
    assert!(MutexKind(Kind::NORMAL.shared().0).is_shared());
    assert!(
        MutexKind(Kind::ADAPTIVE.0).is_lax() && !MutexKind(Kind::NORMAL.inheriting().0).is_lax()
    );
};

/// What a caller does about a mutex that is held.
#[derive(Clone, Copy)]
enum LockMode<'a> {
    Try,
    Wait(&'a Deadline),
}

impl Mutex {
    const_unless_loom! {
        pub fn new(kind: Kind) -> Self {
            Self {
                word: AtomicU32::new(0),
                depth: Field::new(0),
                owner: Field::new(0),
                users: Field::new(0),
                kind: Field::new(kind.0),
                turns: Turns::new(),
                claim: Claim::new(),
                links: robust::Links::new(),
            }
        }
    }

    #[inline(always)]
    pub fn kind(&self) -> Kind {
        Kind(self.kind.load(Relaxed))
    }

    /// `EOWNERDEAD`, from a robust mutex, is the one error that comes with the lock held.
    #[inline(always)]
    pub fn lock(&self) -> Result {
        self.lock_until(&Deadline::NEVER)
    }

    #[inline(always)]
    pub fn lock_until(&self, deadline: &Deadline) -> Result {
        prepare_to_write(self);
        if self.claim.is_raised() {
            return self.acquire(LockMode::Wait(deadline));
        }
        self.acquire_at_once(LockMode::Wait(deadline))
    }

    /// Ignores a claim: POSIX lets this fail only if the mutex is held.
    #[inline(always)]
    pub fn try_lock(&self) -> Result {
        self.acquire_at_once(LockMode::Try)
    }

    #[inline(always)]
    pub fn unlock(&self) -> Result {
        let kind = self.kind();
        if kind.is_default() {
            self.owner.store(0, Relaxed);
            return self.release_plain(Scope::Private);
        }
        rarely();
        if kind.is(Kind::RECURSIVE)
            && let Some(id) = thread::id_if_at_hand()
        {
            return self.release_as(Kind::RECURSIVE, Protocol::Plain, id);
        }
        rarely();
        if kind.is(Kind::NORMAL.shared()) {
            self.uncount_user();
            self.owner.store(0, Relaxed);
            return self.release_plain(Scope::Shared);
        }
        self.release_other()
    }

    pub fn destroy(&self) -> Result {
        let kind = self.kind();
        let in_use = self.users.load(Relaxed) != 0 || self.owner.load(Relaxed) != 0;
        // A robust mutex's counts outlive a dead owner.
        if in_use && !kind.is_robust() {
            return Err(Errno::EBUSY);
        }
        self.kind.store(Kind::DESTROYED.0, Relaxed);
        Ok(())
    }

    /// The fast path. Whatever it cannot do without a stack frame it leaves to `acquire`. The common
    /// kinds are spelt out, so that each gets straight code with its other cases compiled away.
    #[inline(always)]
    fn acquire_at_once(&self, mode: LockMode) -> Result {
        let (kind, Some(id)) = (self.kind(), thread::id_if_at_hand()) else {
            return self.acquire(mode);
        };
        if kind.is_default() {
            return self.acquire_plain_at_once(Kind::NORMAL, id, mode);
        }
        rarely();
        if kind.is(Kind::RECURSIVE) {
            return self.acquire_plain_at_once(Kind::RECURSIVE, id, mode);
        }
        rarely();
        if kind.is(Kind::NORMAL.shared()) {
            return self.acquire_plain_at_once(Kind::NORMAL.shared(), id, mode);
        }
        self.acquire_other_at_once(kind, id, mode)
    }

    #[inline(never)]
    fn acquire_other_at_once(&self, kind: Kind, id: u32, mode: LockMode) -> Result {
        if kind.is_plain() {
            self.acquire_plain_at_once(kind, id, mode)
        } else {
            self.acquire_owned_at_once(kind, id, mode)
        }
    }

    #[inline(always)]
    fn acquire_plain_at_once(&self, kind: Kind, id: u32, mode: LockMode) -> Result {
        if kind.checks_owner() && self.owner.load(Relaxed) == id {
            rarely();
            return self.acquire_again(kind, mode);
        }
        if !self.take_plain(kind.scope()) {
            return self.acquire(mode);
        }
        self.note_holder(kind, id);
        Ok(())
    }

    #[cold]
    #[inline(never)]
    fn acquire(&self, mode: LockMode) -> Result {
        let (kind, id) = (self.kind(), thread::id());
        let protocol = kind.protocol().ok_or(Errno::EINVAL)?;
        if kind.checks_owner() && self.is_held_by(id, protocol) {
            return self.acquire_again(kind, mode);
        }
        match protocol {
            Protocol::Plain => self.acquire_plain(kind.scope(), mode).map(drop)?,
            Protocol::Ceiling => self.acquire_with_ceiling(kind.scope(), mode)?,
            Protocol::Owned => return self.acquire_owned(kind, id, mode),
        }
        self.note_holder(kind, id);
        Ok(())
    }

    #[inline]
    fn acquire_again(&self, kind: Kind, mode: LockMode) -> Result {
        if !kind.is_recursive() {
            return Err(match mode {
                LockMode::Try => Errno::EBUSY,
                LockMode::Wait(_) => Errno::EDEADLK,
            });
        }
        let depth = self.depth.load(Relaxed).checked_add(1);
        self.depth.store(depth.ok_or(Errno::EAGAIN)?, Relaxed);
        Ok(())
    }

    #[inline(never)]
    fn release_other(&self) -> Result {
        let (kind, Some(id)) = (self.kind(), thread::id_if_at_hand()) else {
            return self.release();
        };
        if kind.is_plain() {
            self.release_as(kind, Protocol::Plain, id)
        } else if likely(kind.is_robust_only()) {
            self.release_robust(kind, id)
        } else {
            self.release()
        }
    }

    /// Out of line, so that the plain kinds need no stack frame.
    #[inline(never)]
    fn release_robust(&self, kind: Kind, id: u32) -> Result {
        self.release_as(kind.without_protocol().robust(), Protocol::Owned, id)
    }

    #[cold]
    #[inline(never)]
    fn release(&self) -> Result {
        let kind = self.kind();
        self.release_as(kind, kind.protocol().ok_or(Errno::EINVAL)?, thread::id())
    }

    #[inline(always)]
    fn release_as(&self, kind: Kind, protocol: Protocol, id: u32) -> Result {
        self.check_may_unlock(kind, protocol, id)?;
        if kind.is_recursive() {
            let depth = self.depth.load(Relaxed);
            self.depth.store(depth.saturating_sub(1), Relaxed);
            if !likely(depth <= 1) {
                return Ok(());
            }
        }
        if kind.counts_holder() {
            self.uncount_user();
        }
        if protocol == Protocol::Owned {
            return self.release_owned(kind, id);
        }
        self.owner.store(0, Relaxed);
        if protocol == Protocol::Ceiling {
            return self.release_with_ceiling(kind.scope());
        }
        self.release_plain(kind.scope())
    }

    #[inline(always)]
    fn check_may_unlock(&self, kind: Kind, protocol: Protocol, id: u32) -> Result {
        let owner_only = || kind.checks_owner() || protocol == Protocol::Owned;
        if !likely(self.is_held_by(id, protocol)) && owner_only() {
            return Err(Errno::EPERM);
        }
        Ok(())
    }

    #[inline(always)]
    fn is_held_by(&self, id: u32, protocol: Protocol) -> bool {
        match protocol {
            Protocol::Owned => self.id_in_word() == id,
            _ => self.owner.load(Relaxed) == id,
        }
    }

    #[inline(always)]
    fn note_holder(&self, kind: Kind, id: u32) {
        self.owner.store(id, Relaxed);
        self.turns.count();
        if kind.is_recursive() {
            self.depth.store(1, Relaxed);
        }
        if kind.counts_holder() {
            self.count_user();
        }
    }

    #[inline(always)]
    fn count_user(&self) {
        let users = self.users.load(Relaxed).wrapping_add(1);
        self.users.store(users, Relaxed);
    }

    /// Stops at 0, because unlocking a free mutex is tolerated.
    #[inline(always)]
    fn uncount_user(&self) {
        let users = self.users.load(Relaxed).saturating_sub(1);
        self.users.store(users, Relaxed);
    }
}
