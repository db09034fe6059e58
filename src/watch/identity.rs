//! Tells a lock from earlier ones at its address, and remembers where it came from.

use super::watcher::Watcher;
use super::{Kind, attach};
use core::sync::atomic::{AtomicU32, Ordering::Relaxed};
use rsync_posix_formats::watch::objects::{self, MutexKind};
use rsync_posix_formats::watch::{Birth, Claim, Id, MAX_FRAMES, Mode, Origin};

/// A word of the standard object at `address`. Relaxed access is enough: none guards other data.
#[inline]
fn field(address: u64, offset: u64) -> &'static AtomicU32 {
    // SAFETY: hooks are given live objects, use the word at once, and pass offsets for their kind.
    unsafe { AtomicU32::from_ptr((address + offset) as *mut u32) }
}

#[inline]
pub fn mutex_kind(address: u64) -> MutexKind {
    MutexKind(field(address, objects::MUTEX_KIND).load(Relaxed))
}

pub fn mutex_owner(address: u64) -> Option<u32> {
    objects::thread_in(field(address, objects::MUTEX_OWNER).load(Relaxed))
}

#[inline]
fn stamp(kind: Kind, address: u64) -> Option<&'static AtomicU32> {
    objects::stamp_offset(kind, || mutex_kind(address).is_robust()).map(|at| field(address, at))
}

fn new_serial() -> u32 {
    static LAST: AtomicU32 = AtomicU32::new(0);
    LAST.fetch_add(1, Relaxed).wrapping_add(1).max(1)
}

impl Watcher {
    pub fn create(self, kind: Kind, address: u64) {
        self.drop_own_hold(address);
        let serial = new_serial();
        if let Some(stamp) = stamp(kind, address) {
            stamp.store(serial, Relaxed);
        }
        self.record_birth(
            address,
            Birth {
                serial,
                origin: Origin::new(self.short_stack(), true),
                handed_off: false,
            },
        );
    }

    pub fn forget(self, address: u64) {
        self.drop_own_hold(address);
        self.region.births.remove(address);
    }

    /// `stack` is asked for if this is the object's first use.
    #[inline]
    pub fn identify(self, kind: Kind, address: u64, stack: impl FnOnce() -> Id) -> Birth {
        let stamp = stamp(kind, address);
        let is_current =
            |birth: &Birth| stamp.is_none_or(|stamp| stamp.load(Relaxed) == birth.serial);
        let known = self.region.births.get(address).filter(is_current);
        known.unwrap_or_else(|| self.meet(address, stamp, stack()))
    }

    #[cold]
    fn meet(self, address: u64, stamp: Option<&AtomicU32>, stack: Id) -> Birth {
        let fresh = new_serial();
        let stamped = stamp.map(|stamp| {
            stamp
                .compare_exchange(0, fresh, Relaxed, Relaxed)
                .err()
                .unwrap_or(fresh)
        });
        let inherited = self
            .inherited_birth(address)
            .filter(|birth| stamped.is_none_or(|it| it == birth.serial));
        let serial = stamped.unwrap_or(fresh);
        let birth = inherited.unwrap_or(Birth {
            serial,
            origin: Origin::new(stack, false),
            handed_off: false,
        });
        self.record_birth(address, birth);
        birth
    }

    /// In a child of `fork`, takes over what the parent knows of a lock.
    pub fn adopt_birth(self, address: u64) {
        if attach::inherited().is_some()
            && self.region.births.get(address).is_none()
            && let Some(birth) = self.inherited_birth(address)
        {
            self.record_birth(address, birth);
        }
    }

    fn inherited_birth(self, address: u64) -> Option<Birth> {
        let parent = attach::inherited()?;
        let birth = parent.births.get(address)?;
        let mut frames = [0; MAX_FRAMES];
        let count = frames
            .iter_mut()
            .zip(parent.frames(birth.origin.stack()))
            .map(|(place, frame)| *place = frame)
            .count();
        let origin = Origin::new(
            self.intern(&frames[..count]),
            birth.origin.is_initialisation(),
        );
        Some(Birth { origin, ..birth })
    }

    /// A thread releases a lock that another has taken, as it would post a semaphore.
    pub fn note_hand_off(self, kind: Kind, address: u64) {
        let birth = self.identify(kind, address, || self.short_stack());
        if !birth.handed_off {
            self.record_birth(
                address,
                Birth {
                    handed_off: true,
                    ..birth
                },
            );
        }
    }

    fn record_birth(self, address: u64, birth: Birth) {
        self.region.births.put(address, birth);
        // Deadlocks are reported while the process lives; the rest may be reported after.
        if self.mode != Mode::Deadlock {
            self.note_module(address);
        }
        if self.mode == Mode::Check && birth.handed_off {
            self.region
                .handed_off
                .find_or_insert(Claim::identity_of(address, birth.serial), |()| {});
        }
    }
}
