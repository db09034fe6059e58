use super::cell::U64;
use super::table::{Id, mix};

/// Where a lock came from: a stack, and whether that initialised it or only used it first. A named
/// semaphore's also has its name, so that this goes wherever the lock is mentioned.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Origin(pub u32);

impl Origin {
    const INITIALISED: u32 = 1 << 30;
    const NAME_SHIFT: u32 = 16;

    pub const fn new(stack: Id, initialised: bool) -> Self {
        Self(stack | if initialised { Self::INITIALISED } else { 0 })
    }

    pub const fn stack(self) -> Id {
        self.0 % (1 << Self::NAME_SHIFT)
    }

    pub const fn named(self, name: Id) -> Self {
        Self(self.0 | name << Self::NAME_SHIFT)
    }

    /// An entry of [`Region::names`](super::Region::names).
    pub const fn name(self) -> Id {
        (self.0 % Self::INITIALISED) >> Self::NAME_SHIFT
    }

    pub const fn is_initialisation(self) -> bool {
        self.0 & Self::INITIALISED != 0
    }
}

/// What is known of the lock that lives at an address.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct LockInfo {
    /// Tells it from earlier locks at the same address.
    pub serial: u32,
    pub origin: Origin,
    /// One thread took it and another released it, so holding it says nothing.
    pub handed_off: bool,
}

impl LockInfo {
    const HANDED_OFF: u32 = 1 << 31;

    fn pack(self) -> u64 {
        let flag = if self.handed_off { Self::HANDED_OFF } else { 0 };
        u64::from(self.serial) << 32 | u64::from(self.origin.0 | flag)
    }

    fn unpack(word: u64) -> Self {
        Self {
            serial: (word >> 32) as u32,
            origin: Origin(word as u32 & !Self::HANDED_OFF),
            handed_off: word as u32 & Self::HANDED_OFF != 0,
        }
    }
}

/// A cache from address to [`LockInfo`]. Eviction and races lose a lock's history, which can hide a
/// fault or misname an origin, but joins no two locks: an identity includes the address.
#[repr(C, align(64))]
pub struct LockCache {
    sets: [[Way; WAYS]; SETS],
    pub evicted: U64,
}

const WAYS: usize = 4;
const SETS: usize = 1 << 16;

#[repr(C)]
struct Way {
    address: U64,
    info: U64,
}

impl LockCache {
    #[inline]
    pub fn get(&self, address: u64) -> Option<LockInfo> {
        self.way(address)
            .map(|way| LockInfo::unpack(way.info.get()))
    }

    pub fn put(&self, address: u64, info: LockInfo) {
        let way = self.way(address).unwrap_or_else(|| self.make_room(address));
        way.info.set(info.pack());
        way.address.set(address);
    }

    pub fn remove(&self, address: u64) {
        if let Some(way) = self.way(address) {
            way.address.set(0);
        }
    }

    #[inline]
    fn set_of(&self, address: u64) -> &[Way; WAYS] {
        &self.sets[mix(0, address) as usize % SETS]
    }

    #[inline]
    fn way(&self, address: u64) -> Option<&Way> {
        self.set_of(address)
            .iter()
            .find(|way| way.address.get() == address)
    }

    /// Evicts the youngest lock, since old ones tend to be the long-lived and busy ones, and
    /// spares those that were handed off: forgetting that could raise a false alarm.
    fn make_room(&self, address: u64) -> &Way {
        let set = self.set_of(address);
        set.iter()
            .find(|way| way.address.get() == 0)
            .unwrap_or_else(|| {
                self.evicted.add(1);
                let expendability = |way: &&Way| {
                    let info = LockInfo::unpack(way.info.get());
                    (!info.handed_off, info.serial)
                };
                set.iter().max_by_key(expendability).unwrap_or(&set[0])
            })
    }
}
