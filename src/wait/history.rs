//! What each thread has learnt from its waits.
//!
//! It is kept by thread, so that learning writes to no shared cache line and needs no room in the
//! object, and in a table, since static TLS is scarce. Threads that share an index and objects that
//! share a hash share their history, which can only make it less apt. So all of it is relaxed.

use super::budget::Budget;
use crate::sys::hash;
use crate::sys::thread::{self, INDICES};
use core::sync::atomic::{AtomicU8, AtomicU16, AtomicU32, AtomicU64, Ordering::Relaxed};

/// One thread's waits for one object.
pub struct ObjectHistory {
    pub spinning: Budget,
    pub yielding: Budget,
    pub extending: Budget,
    /// When the last wait began, in units of `policy::TICK`.
    pub last_wait: AtomicU32,
    /// The low half of the address that it was for.
    pub last_object: AtomicU32,
    /// How long the last wait kept away: see `Backoff` and `foreign`.
    pub gap: AtomicU16,
    /// For `foreign`.
    pub waits_until_test: AtomicU8,
}

const OBJECTS_PER_KIND: usize = 16;

#[repr(align(128))]
pub struct History {
    /// Locks, then events.
    objects: [[ObjectHistory; OBJECTS_PER_KIND]; 2],
    /// For `policy::note_partner`.
    pub partnered_waits: AtomicU8,
    /// For `priority`.
    pub priority: AtomicU64,
    /// For `burst`.
    pub run_start: AtomicU64,
    pub waits_since_offer: AtomicU8,
    pub last_turn_asked: AtomicU64,
    /// For `yielding`.
    pub yield_savings: AtomicU64,
    /// For `Acknowledgement`.
    last_acknowledged: AtomicU64,
}

impl History {
    pub fn own() -> &'static Self {
        static TABLE: [History; INDICES] = [const { History::new() }; INDICES];
        &TABLE[thread::index()]
    }

    pub fn of(&self, object: usize, is_event: bool) -> &ObjectHistory {
        &self.objects[usize::from(is_event)][hash::slot(object, OBJECTS_PER_KIND)]
    }

    const fn new() -> Self {
        Self {
            objects: [const { [const { ObjectHistory::new() }; OBJECTS_PER_KIND] }; 2],
            partnered_waits: AtomicU8::new(0),
            priority: AtomicU64::new(0),
            run_start: AtomicU64::new(0),
            waits_since_offer: AtomicU8::new(0),
            last_turn_asked: AtomicU64::new(0),
            yield_savings: AtomicU64::new(0),
            last_acknowledged: AtomicU64::new(0),
        }
    }
}

impl ObjectHistory {
    const fn new() -> Self {
        Self {
            spinning: Budget::new(),
            yielding: Budget::new(),
            extending: Budget::new(),
            last_wait: AtomicU32::new(0),
            last_object: AtomicU32::new(0),
            gap: AtomicU16::new(0),
            waits_until_test: AtomicU8::new(0),
        }
    }
}

/// Where a thread tells its waker that it has noticed the wake. Unlike its stack, this outlives the wait.
#[derive(Clone, Copy)]
pub struct Acknowledgement(&'static AtomicU64);

impl Acknowledgement {
    pub fn own() -> Self {
        Self(&History::own().last_acknowledged)
    }

    /// `arrival` is the time at which the wait began.
    pub fn give(self, arrival: u64) {
        self.0.fetch_max(arrival, Relaxed);
    }

    pub fn covers(self, arrival: u64) -> bool {
        self.0.load(Relaxed) >= arrival
    }
}
