//! Monitors, with conditions under Hoare's discipline or Mesa's.
//!
//! A signal moves waiters from their condition's list to the ready list, and whoever vacates the
//! monitor calls the first of those. Under Hoare's discipline the entry mutex then stays locked,
//! and the called thread inherits it. Under Mesa's it is unlocked, and the called thread competes
//! for it; the next is called only after that one is in, which keeps their order.

#[cfg(all(test, loom))]
mod models;
mod queues;
mod waiter;

use crate::sync::mutex::{self, Mutex};
use crate::sys::futex::Scope;
use crate::sys::{Errno, Result, fork, sched, thread};
use crate::wait::Deadline;
use crate::watch::{self, Kind};
use core::mem::MaybeUninit;
use core::sync::atomic::{AtomicU32, Ordering::Relaxed};
pub use queues::MAX_SHARED_WAITERS;
use queues::{Link, Queues};
use rsync_posix_formats::toolkit::MAX_THREAD_ID;
use waiter::Waiter;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Discipline {
    Hoare = 1,
    Mesa,
}

impl Discipline {
    pub fn from_id(id: i32) -> Result<Self> {
        [Self::Hoare, Self::Mesa]
            .into_iter()
            .find(|&known| known as i32 == id)
            .ok_or(Errno::EINVAL)
    }
}

/// "RMN" and the version of the layout and protocol.
const FORMAT: u32 = u32::from_le_bytes(*b"RMN1");

fn entry_kind(scope: Scope) -> mutex::Kind {
    match scope {
        Scope::Private => mutex::Kind::NORMAL,
        Scope::Shared => mutex::Kind::NORMAL.shared(),
    }
}

/// Being inside guards the fields, so Relaxed is enough. A thread outside reads `owner` only to
/// learn that it is not its own id, which nobody else stores.
#[repr(C)]
pub struct Monitor {
    format: AtomicU32,
    /// The id of the thread inside, or 0.
    owner: AtomicU32,
    discipline: i32,
    /// In a private monitor, the fork generation that `owner` and `queues` belong to.
    generation: AtomicU32,
    entry: Mutex,
    queues: Queues,
}
super::shared::assert_layout!(Monitor, 352 + 129 * 72, owner at rsync_posix_formats::watch::objects::TOOLKIT_OWNER as usize, entry at 16, queues at 56);

impl Monitor {
    /// In place, since a monitor does not fit on the smallest stack.
    pub fn initialise(place: &mut MaybeUninit<Self>, discipline: Discipline, scope: Scope) {
        let monitor = place.as_mut_ptr();
        // SAFETY: each pointer is to a field of `place`.
        unsafe {
            (&raw mut (*monitor).format).write(AtomicU32::new(FORMAT));
            (&raw mut (*monitor).owner).write(AtomicU32::new(0));
            (&raw mut (*monitor).discipline).write(discipline as i32);
            (&raw mut (*monitor).generation).write(AtomicU32::new(fork::generation()));
            (&raw mut (*monitor).entry).write(Mutex::new(entry_kind(scope)));
            Queues::initialise(&raw mut (*monitor).queues, scope);
        }
    }

    /// Without a deadline (not even `NEVER`) this is a try.
    pub fn enter(&self, deadline: Option<&Deadline>) -> Result {
        self.check_format()?;
        match deadline {
            Some(_) if self.owner.load(Relaxed) == thread::id() => return Err(Errno::EDEADLK),
            Some(deadline) => self.lock_entry(deadline)?,
            None => self.entry.try_lock()?,
        }
        self.check_queues()?;
        if self.is_inherited() {
            self.forget_parents_waiters();
        }
        self.occupy(deadline.is_some_and(|deadline| !deadline.is_set()));
        Ok(())
    }

    pub fn leave(&self) -> Result {
        self.check_inside()?;
        self.vacate()
    }

    /// Returns inside the monitor, unless that is damaged.
    pub fn wait(&self, condition: u32, priority: i64, deadline: &Deadline) -> Result {
        self.check_inside()?;
        let on_stack = Waiter::default();
        // SAFETY: `park` releases the link.
        let me = unsafe { self.allocate(&on_stack, 1) }?;
        self.queues.waiter(me).prepare(condition, priority);
        self.queues.insert_by_priority(me);
        watch::using(Kind::Condvar, self.address());
        self.park(me, Kind::Condvar, deadline)
    }

    /// Wakes up to `most` of the present waiters on `condition`.
    pub fn signal(&self, condition: u32, most: usize) -> Result {
        self.check_inside()?;
        let queues = &self.queues;
        let chosen = self
            .waiting_on(condition)
            .filter(|&link| queues.waiter(link).choose())
            .take(most);
        // Hoare's waiters run at once, so they go ahead of earlier signallers.
        let mut earlier = queues.last(&queues.ready).filter(|_| !self.is_hoare());
        let mut has_chosen = false;
        for link in chosen {
            queues.remove(queues.list_for(condition), link);
            queues.insert(&queues.ready, earlier.replace(link), link);
            has_chosen = true;
        }
        if has_chosen {
            watch::signalling(Kind::Condvar, self.address());
        }
        if has_chosen && self.is_hoare() {
            self.stand_aside()
        } else {
            self.check_queues()
        }
    }

    pub fn waiters(&self, condition: u32) -> Result<usize> {
        self.check_inside()?;
        let count = self.waiting_on(condition).count();
        self.check_queues().map(|()| count)
    }

    pub fn destroy(&self) -> Result {
        self.check_format()?;
        watch::destroying(Kind::Monitor, self.address());
        self.enter(None)?;
        let is_unused = self.queues.reap_dead() == 0;
        self.vacate()?;
        if !is_unused {
            return Err(Errno::EBUSY);
        }
        self.format.store(0, Relaxed);
        watch::destroyed(Kind::Monitor, self.address());
        Ok(())
    }

    fn waiting_on(&self, condition: u32) -> impl Iterator<Item = Link> {
        let is_waiting =
            move |waiter: &Waiter| waiter.condition() == condition && !waiter.has_given_up();
        self.queues
            .living(self.queues.list_for(condition), is_waiting)
    }

    /// A Hoare signaller waits at the back of the ready list, which is still ahead of newcomers.
    fn stand_aside(&self) -> Result {
        let queues = &self.queues;
        let on_stack = Waiter::default();
        // SAFETY: `park` releases the link.
        let me = unsafe { self.allocate(&on_stack, 0) }?;
        queues.waiter(me).prepare(0, 0);
        queues.waiter(me).choose();
        queues.insert(&queues.ready, queues.last(&queues.ready), me);
        self.park(me, Kind::Monitor, &Deadline::NEVER)
    }

    /// # Safety
    /// As for `Queues::allocate`.
    unsafe fn allocate(&self, on_stack: &Waiter, spare: usize) -> Result<Link> {
        // SAFETY: the caller's promise.
        let allocated = unsafe { self.queues.allocate(on_stack, spare) };
        allocated.or_else(|error| self.check_queues().and(Err(error)))
    }

    /// Gives the monitor up, waits to be called, and gets it back.
    fn park(&self, me: Link, awaited: Kind, deadline: &Deadline) -> Result {
        let outcome = (self.go_out_and_return(me, awaited, deadline))
            .inspect_err(|_| self.queues.abandon(me))?;
        self.occupy(true);
        self.queues.release(me);
        self.check_queues().and(outcome)
    }

    /// Gives the outcome of the wait, unless the monitor is damaged.
    fn go_out_and_return(&self, me: Link, awaited: Kind, deadline: &Deadline) -> Result<Result> {
        let (waiter, scope) = (self.queues.waiter(me), self.queues.scope());
        self.vacate()?;
        watch::begin_wait!(awaited, self.address(), deadline.is_set());
        let outcome = waiter.wait(self.address(), scope, deadline);
        watch::end_wait();
        if outcome == Err(Errno::EBADMSG) || !waiter.is_sound() || !self.is_sound() {
            return Err(self.poison());
        }
        if outcome.is_err() || !self.is_hoare() {
            // Only being inside gets the waiter out of its list, so it stays awake if it cannot
            // sleep.
            while self.lock_entry(&Deadline::NEVER).is_err() {
                self.check_format()?;
                sched::yield_cpu();
            }
        }
        self.check_queues().map(|()| outcome)
    }

    fn lock_entry(&self, deadline: &Deadline) -> Result {
        self.entry.lock_as(Kind::Monitor, self.address(), deadline)
    }

    fn occupy(&self, is_blocking: bool) {
        self.owner.store(thread::id(), Relaxed);
        watch::acquired(Kind::Monitor, self.address(), is_blocking);
    }

    /// Touches nothing once another thread can be inside.
    fn vacate(&self) -> Result {
        let (queues, scope) = (&self.queues, self.queues.scope());
        watch::releasing(Kind::Monitor, self.address());
        self.owner.store(0, Relaxed);
        let next = queues.living(&queues.ready, |_| true).next();
        self.check_queues()?;
        match next {
            None => _ = self.entry.unlock(),
            Some(next) if self.is_hoare() => queues.waiter(next).call().wake(scope),
            Some(next) => {
                let pending = queues.waiter(next).call();
                _ = self.entry.unlock();
                pending.wake(scope);
            }
        }
        Ok(())
    }

    #[inline]
    fn check_format(&self) -> Result {
        if self.format.load(Relaxed) != FORMAT {
            Err(Errno::EINVAL)
        } else if self.is_sound() {
            Ok(())
        } else {
            Err(self.poison())
        }
    }

    #[inline]
    fn is_sound(&self) -> bool {
        self.queues.is_sound()
            && self.entry.is_sound_as(entry_kind(self.queues.scope()))
            && self.owner.load(Relaxed) <= MAX_THREAD_ID
            && Discipline::from_id(self.discipline).is_ok()
    }

    #[inline]
    fn check_queues(&self) -> Result {
        match self.queues.is_sound() {
            true => Ok(()),
            false => Err(self.poison()),
        }
    }

    /// Shuts a damaged monitor for good. The entry is unlocked whoever holds it: each thread that
    /// is waiting to enter then finds the mark, and does the same for the next.
    #[cold]
    fn poison(&self) -> Errno {
        self.queues.poison();
        if [Scope::Private, Scope::Shared]
            .map(entry_kind)
            .contains(&self.entry.kind())
        {
            _ = self.entry.unlock();
        }
        Errno::EBADMSG
    }

    fn check_inside(&self) -> Result {
        self.check_format()?;
        match self.owner.load(Relaxed) {
            0 => Err(Errno::EPERM),
            // The thread that forked while inside has a new id here.
            _ if self.is_inherited() => {
                self.forget_parents_waiters();
                self.owner.store(thread::id(), Relaxed);
                Ok(())
            }
            owner if owner == thread::id() => Ok(()),
            _ => Err(Errno::EPERM),
        }
    }

    fn is_inherited(&self) -> bool {
        self.queues.scope() == Scope::Private && self.generation.load(Relaxed) != fork::generation()
    }

    #[cold]
    fn forget_parents_waiters(&self) {
        self.queues.clear();
        self.generation.store(fork::generation(), Relaxed);
    }

    fn is_hoare(&self) -> bool {
        self.discipline == Discipline::Hoare as i32
    }

    fn address(&self) -> usize {
        core::ptr::from_ref(self).addr()
    }
}
