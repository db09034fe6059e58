//! The list of locks that each thread holds.
//!
//! Only a list's own thread adds to it or moves its top. Any thread may clear an entry.

use super::fork;
use super::identity::Request;
use super::object::{mutex_kind, mutex_owner};
use super::profile::{Attribution, Release};
use super::watcher::Watcher;
use crate::sys::observe;
use rsync_posix_formats::watch::{Hold, Kind, MAX_HOLDS, Mode, Origin, Registers};

/// An attempt on a lock. The work is done before the lock is taken, so as not to lengthen holds.
#[derive(Clone, Copy)]
pub struct Acquisition {
    request: Request,
    attribution: Attribution,
}

impl Acquisition {
    /// `blocking` is false for a call that would give up in the end.
    #[inline(always)]
    pub fn begin(kind: Kind, address: usize, blocking: bool) -> Option<Self> {
        #[inline(never)]
        fn prepare(
            kind: Kind,
            address: u64,
            blocking: bool,
            frame: &Registers,
        ) -> Option<Acquisition> {
            Watcher::with(|watcher| watcher.prepare(kind, address, blocking, *frame))
        }
        // Unwinding from here has one frame fewer to cross.
        prepare(kind, address as u64, blocking, &observe::registers())
    }

    #[inline(never)]
    pub fn succeed(&self) {
        Watcher::with(|watcher| watcher.hold(self));
    }
}

impl Release {
    #[inline(never)]
    pub fn begin(kind: Kind, address: usize) -> Self {
        Watcher::with(|watcher| watcher.release(kind, address as u64)).unwrap_or_default()
    }
}

impl Watcher {
    #[inline(always)]
    fn prepare(self, kind: Kind, address: u64, blocking: bool, frame: Registers) -> Acquisition {
        let stack = self.short_stack_from(frame);
        fork::note_request(self.thread, address, stack);
        let (serial, origin) = (0, Origin::default());
        let mut request = Request {
            kind,
            address,
            stack,
            serial,
            origin,
        };
        let mut attribution = Attribution::default();
        if self.mode != Mode::Deadlock {
            let info = self.identify(kind, address, || stack);
            (request.serial, request.origin) = (info.serial, info.origin);
            let is_nested =
                kind.nests() && self.thread.top.get() != 0 && self.own_hold(address).is_none();
            match self.mode {
                Mode::Profile => {
                    attribution = self.attribute_request(&request, is_nested && blocking)
                }
                _ if is_nested && blocking && !info.handed_off => self.record_dependency(&request),
                _ => {}
            }
        }
        Acquisition {
            request,
            attribution,
        }
    }

    #[inline(always)]
    fn hold(
        self,
        &Acquisition {
            ref request,
            attribution,
        }: &Acquisition,
    ) {
        let thread = self.thread;
        if let Some(hold) = self.own_hold(request.address) {
            // Record locks merge and split, so their acquisitions and releases do not pair up.
            match request.kind {
                Kind::RecordLock => hold.claim.stack.set(request.stack),
                _ => hold.depth.set(hold.depth.get().saturating_add(1)),
            }
            return self.count_brief_hold(attribution);
        }
        let Some(hold) = self.free_entry(MAX_HOLDS) else {
            thread.unlisted.set(thread.unlisted.get().saturating_add(1));
            self.region.header.dropped_holds.add(1);
            return self.count_brief_hold(attribution);
        };
        request.write_to(&hold.claim);
        hold.depth.set(1);
        // What a thread takes while ending, the process may not leave it time to release.
        let is_robust = request.kind == Kind::Mutex && mutex_kind(request.address).is_robust();
        hold.excused
            .set((is_robust || !request.kind.nests() || thread.ended.get() != 0).into());
        if self.mode == Mode::Profile {
            attribution.write_to(&hold.account);
            hold.since.set(observe::ticks());
        }
    }

    /// Adds an entry to the list, if one of the first `room` is free.
    #[inline(always)]
    pub fn free_entry(self, room: usize) -> Option<&'static Hold> {
        let entries = self.thread.hold_entries();
        let index = entries
            .iter()
            .position(|hold| hold.claim.address.get() == 0)
            .unwrap_or(entries.len());
        let hold = self.thread.holds[..room].get(index)?;
        self.thread.top.set(entries.len().max(index + 1) as u32);
        Some(hold)
    }

    #[inline(always)]
    fn release(self, kind: Kind, address: u64) -> Release {
        let Some(hold) = self.own_hold(address) else {
            self.release_unlisted(kind, address);
            return Release::default();
        };
        if hold.depth.get() > 1 {
            hold.depth.set(hold.depth.get() - 1);
            return Release::default();
        }
        self.remove(hold);
        if self.mode == Mode::Profile {
            self.end_hold(hold)
        } else {
            Release::default()
        }
    }

    /// The lock did not fit in the list, or was taken by another thread, or before a `fork`.
    #[cold]
    fn release_unlisted(self, kind: Kind, address: u64) {
        let thread = self.thread;
        let owner = (kind == Kind::Mutex)
            .then(|| mutex_owner(address))
            .flatten();
        let is_own = owner.map_or(thread.unlisted.get() > 0, |owner| {
            owner == thread.who.tid.get()
        });
        if is_own {
            return thread.unlisted.set(thread.unlisted.get().saturating_sub(1));
        }
        let is_handed_off = match kind {
            // The others refuse a stranger's unlock.
            Kind::Mutex if mutex_kind(address).is_lax() => {
                let is_here = |owner| {
                    self.region
                        .threads()
                        .iter()
                        .any(|it| it.who.tid.get() == owner)
                };
                self.drop_holds(address, usize::MAX)
                    || owner.is_some_and(|it| mutex_kind(address).is_shared() || is_here(it))
            }
            Kind::Spinlock | Kind::ReadLock | Kind::WriteLock => self.drop_holds(address, 1),
            _ => false,
        };
        if is_handed_off {
            self.note_hand_off(kind, address);
        }
    }

    /// Takes a lock off the lists of up to `most` threads, and says whether any had it.
    #[inline(never)]
    pub fn drop_holds(self, address: u64, most: usize) -> bool {
        let holds = self
            .region
            .threads()
            .iter()
            .flat_map(|thread| thread.hold_entries());
        let cleared = holds.filter(|it| {
            it.claim.address.get() == address && it.claim.address.replace_if(address, 0)
        });
        let count_use = |hold: &Hold| self.count_brief_hold(Attribution::from(&hold.account));
        cleared.take(most).map(count_use).count() > 0
    }

    #[inline(never)]
    pub fn drop_own_hold(self, address: u64) {
        if let Some(hold) = self.own_hold(address) {
            self.remove(hold);
        }
    }

    #[inline(always)]
    pub fn own_hold(self, address: u64) -> Option<&'static Hold> {
        self.thread
            .hold_entries()
            .iter()
            .rfind(|hold| hold.claim.address.get() == address)
    }

    #[inline(always)]
    fn remove(self, hold: &Hold) {
        hold.claim.address.set(0);
        let last = self
            .thread
            .hold_entries()
            .iter()
            .rposition(|hold| hold.claim.address.get() != 0);
        self.thread.top.set(last.map_or(0, |last| last as u32 + 1));
    }
}
