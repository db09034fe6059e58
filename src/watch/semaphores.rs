//! Who holds the units of a semaphore that serves as a lock, and what shows that it does not.
//!
//! The evidence is kept in the semaphore, where every process sees it and no full table loses it.

use super::identity::Request;
use super::object;
use super::watcher::Watcher;
use core::sync::atomic::Ordering::Relaxed;
use rsync_posix_formats::watch::objects::History;
use rsync_posix_formats::watch::{Hold, Id, Kind, MAX_HOLDS, Thread, mix};

/// Units that nobody gives back must not crowd a thread's locks out of its list.
const ROOM: usize = MAX_HOLDS / 2;

/// An attempt on a unit. It is prepared beforehand, since the semaphore may be freed the moment
/// that the unit is taken.
#[derive(Clone, Copy)]
pub struct Unit(Request);

impl Unit {
    /// `None` for a semaphore that serves as a signal.
    #[inline(never)]
    pub fn request(address: usize) -> Option<Self> {
        Watcher::with_shared_code(|watcher| watcher.request_unit(address as u64))?
    }

    #[inline(never)]
    pub fn succeed(&self) {
        Watcher::with_shared_code(|watcher| watcher.hold_unit(&self.0));
    }
}

impl Watcher {
    /// Says whether it has. `is_new` is false for a named semaphore, which may have one already.
    pub fn begin_history(self, address: u64, is_new: bool) -> bool {
        let view = object::semaphore(address);
        let (earlier, fresh) = (view.history.get(), History::new(view.value.get()));
        (is_new || !History(earlier).is_kept()) && view.history.replace_if(earlier, fresh.0)
    }

    fn request_unit(self, address: u64) -> Option<Unit> {
        History(object::semaphore(address).history.get()).units()?;
        let (kind, used) = (Kind::Semaphore, &self.thread.semaphores_used);
        used.set(used.get() | Thread::semaphore_bit(address));
        let stack = self.short_stack();
        let info = self.identify_here(kind, address);
        Some(Unit(Request {
            kind,
            address,
            stack,
            serial: info.serial,
            origin: info.origin,
        }))
    }

    fn hold_unit(self, request: &Request) {
        let info = self.region.locks.get(request.address);
        // The post that ended the wait may have shown it to be a signal.
        if info.is_none_or(|it| it.handed_off) {
            return;
        }
        let hold = self.own_hold(request.address);
        if let Some(hold) = hold.filter(|it| it.claim.serial.get() == request.serial) {
            hold.depth.set(hold.depth.get().saturating_add(1));
        } else if let Some(hold) = hold.or_else(|| self.free_entry(ROOM)) {
            request.write_to(&hold.claim);
            hold.depth.set(1);
            hold.excused.set(1);
            hold.account.subject.set(0);
            hold.account.tally.set(0);
        }
    }

    /// The thread is about to wake those who wait for an object that nobody owns.
    #[inline(never)]
    pub fn note_signal(self, kind: Kind, address: u64) {
        if kind != Kind::Semaphore || !self.return_unit(address) {
            let thread = self.thread;
            thread.used_before_signal.set(thread.semaphores_used.get());
        }
    }

    /// Says whether the post gives back one of the thread's own units.
    fn return_unit(self, address: u64) -> bool {
        let history = &object::semaphore(address).history;
        let earlier = history.get();
        if History(earlier).units().is_none() {
            self.drop_own_hold(address);
            return false;
        }
        let serial = self.region.locks.get(address).map(|info| info.serial);
        let is_current = |hold: &&Hold| Some(hold.claim.serial.get()) == serial;
        let hold = self.own_hold(address).filter(is_current);
        let mark = match hold {
            Some(hold) => {
                hold.depth.set(hold.depth.get().saturating_sub(1));
                if hold.depth.get() == 0 {
                    self.drop_own_hold(address);
                }
                History::RETURNED
            }
            None => {
                self.note_hand_off(Kind::Semaphore, address);
                self.drop_holds(address, usize::MAX);
                History::SIGNAL
            }
        };
        if earlier & mark == 0 {
            // Relaxed: a reader trusts it only once the waiters have long been asleep.
            history.0.fetch_or(mark, Relaxed);
        }
        hold.is_some()
    }

    /// Keeps the name of a named semaphore.
    #[inline(never)]
    pub fn intern_name(self, name: &[u8]) -> Id {
        let key = name.iter().fold(0, |key, &byte| mix(key, byte.into()));
        (self.region.names).find_or_insert(key, |it| it.set(name.iter().copied()))
    }
}
