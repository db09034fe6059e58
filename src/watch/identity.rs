//! Tells a lock from earlier ones at its address, and remembers where it came from.

use super::attach;
use super::object;
use super::watcher::Watcher;
use core::sync::atomic::{AtomicU32, Ordering::Relaxed};
use rsync_posix_formats::watch::{Claim, Id, Kind, LockInfo, MAX_FRAMES, Mode, Origin, Region};

/// A [`Claim`] that is not yet in the region.
#[derive(Clone, Copy)]
pub struct Request {
    pub kind: Kind,
    pub address: u64,
    pub stack: Id,
    pub serial: u32,
    pub origin: Origin,
}

impl Request {
    #[inline]
    pub fn write_to(&self, claim: &Claim) {
        claim.serial.set(self.serial);
        claim.origin.set(self.origin.0);
        claim.stack.set(self.stack);
        claim.kind.set(self.kind as u32);
        claim.address.set(self.address);
    }
}

impl Watcher {
    fn new_serial(self, kind: Kind) -> u32 {
        static LAST: AtomicU32 = AtomicU32::new(0);
        if self.mode == Mode::Check && kind.nests() {
            self.region.header.locks_met.add(1);
        }
        LAST.fetch_add(1, Relaxed).wrapping_add(1).max(1)
    }

    #[inline(never)]
    pub fn create(self, kind: Kind, address: u64, name: Id) {
        let serial = self.new_serial(kind);
        if let Some(stamp) = object::serial(kind, address) {
            stamp.store(serial, Relaxed);
        }
        self.store_info(
            address,
            LockInfo {
                serial,
                origin: Origin::new(self.short_stack(), true).named(name),
                handed_off: false,
            },
        );
    }

    /// `stack` is asked for if this is the object's first use.
    #[inline]
    pub fn identify(self, kind: Kind, address: u64, stack: impl FnOnce() -> Id) -> LockInfo {
        let stamp = object::serial(kind, address);
        let is_current =
            |info: &LockInfo| stamp.is_none_or(|stamp| stamp.load(Relaxed) == info.serial);
        let known = self.region.locks.get(address).filter(is_current);
        known.unwrap_or_else(|| self.first_use(kind, address, stamp, stack()))
    }

    #[inline(never)]
    pub fn identify_here(self, kind: Kind, address: u64) -> LockInfo {
        self.identify(kind, address, || self.short_stack())
    }

    #[cold]
    fn first_use(self, kind: Kind, address: u64, stamp: Option<&AtomicU32>, stack: Id) -> LockInfo {
        let fresh = self.new_serial(kind);
        let stamped = stamp.map(|stamp| {
            stamp
                .compare_exchange(0, fresh, Relaxed, Relaxed)
                .err()
                .unwrap_or(fresh)
        });
        let inherited = self
            .inherited_info(address)
            .filter(|info| stamped.is_none_or(|it| it == info.serial));
        let serial = stamped.unwrap_or(fresh);
        let info = inherited.unwrap_or(LockInfo {
            serial,
            origin: Origin::new(stack, false),
            handed_off: false,
        });
        self.store_info(address, info);
        info
    }

    /// In a child of `fork`, takes over what the parent knows of a lock.
    pub fn adopt_info(self, address: u64) {
        if attach::inherited().is_some()
            && self.region.locks.get(address).is_none()
            && let Some(info) = self.inherited_info(address)
        {
            self.store_info(address, info);
        }
    }

    fn inherited_info(self, address: u64) -> Option<LockInfo> {
        let parent = attach::inherited()?;
        let info = parent.locks.get(address)?;
        let name = parent.names.get(info.origin.name()).map_or(0, |name| {
            let mut bytes = [0; 256];
            let copy = |(place, byte): (&mut u8, u8)| *place = byte;
            let length = bytes.iter_mut().zip(name.bytes()).map(copy).count();
            self.intern_name(&bytes[..length])
        });
        let stack = self.inherited_stack(parent, info.origin.stack());
        let origin = Origin::new(stack, info.origin.is_initialisation()).named(name);
        Some(LockInfo { origin, ..info })
    }

    #[inline(never)]
    pub fn inherited_stack(self, parent: &Region, stack: Id) -> Id {
        let mut frames = [0; MAX_FRAMES];
        let count = frames
            .iter_mut()
            .zip(parent.frames(stack))
            .map(|(place, frame)| *place = frame)
            .count();
        self.intern_rare(&frames[..count])
    }

    /// A thread releases a lock that another has taken, as it would post a semaphore.
    #[inline(never)]
    pub fn note_hand_off(self, kind: Kind, address: u64) {
        let info = self.identify_here(kind, address);
        if !info.handed_off {
            self.store_info(
                address,
                LockInfo {
                    handed_off: true,
                    ..info
                },
            );
        }
    }

    fn store_info(self, address: u64, info: LockInfo) {
        self.region.locks.put(address, info);
        // Deadlocks are reported while the process lives; the rest may be reported after.
        if self.mode != Mode::Deadlock {
            self.note_module(address);
        }
        if self.mode == Mode::Check && info.handed_off {
            self.region
                .handed_off
                .find_or_insert(Claim::identity_of(address, info.serial), |()| {});
        }
    }
}
