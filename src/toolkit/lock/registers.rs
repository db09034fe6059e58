//! The words that the algorithms work on, and where their parties sleep.
//!
//! Sleeping and waking use only loads, stores and fences, as Dekker, Peterson and Lamport did. A
//! sleeper publishes a wait key and then tests its condition; a waker publishes its change and then
//! looks for keys. One of them sees the other. Only its own party sets a wait key, so one that was
//! cleared stays cleared until that party has tested again.

use crate::sys::atomic::{AtomicU32, Ordering::*, fence};
use crate::sys::futex::{self, Queues, Scope, Wake, Word};
use crate::wait::Deadline;
use core::array;

pub const MAX_PARTIES: usize = if cfg!(loom) { 3 } else { 256 };

/// A store that no later access overtakes. The textbook proofs assume sequential consistency, which
/// a full fence after every store restores. Release pairs with [`observe`], and carries the
/// guarded data.
pub fn publish(word: &AtomicU32, value: u32) {
    word.store(value, Release);
    fence(SeqCst);
}

/// Publishes 0 in a word that failed test-and-sets write too. Loom would let such a write, which
/// came earlier, outlive a plain store.
pub fn publish_free(word: &AtomicU32) {
    if cfg!(loom) {
        word.swap(0, Release);
    } else {
        word.store(0, Release);
    }
    fence(SeqCst);
}

pub fn observe(word: &AtomicU32) -> u32 {
    word.load(Acquire)
}

pub fn is_flag(word: &AtomicU32) -> bool {
    observe(word) <= 1
}

pub fn is_zero_or_odd(word: &AtomicU32) -> bool {
    let value = observe(word);
    value == 0 || value & 1 == 1
}

/// Each algorithm gives `words` and `rows` its own names. All zero means free.
#[repr(C)]
pub struct Registers {
    parties: u32,
    shared: u32,
    pub words: [AtomicU32; 2],
    pub rows: [[AtomicU32; MAX_PARTIES]; 2],
    /// For each party, what it sleeps for, in the algorithm's terms; 0 while it is awake.
    keys: [AtomicU32; MAX_PARTIES],
}

impl Registers {
    pub fn new(parties: u32, scope: Scope) -> Self {
        let zero = |_| AtomicU32::new(0);
        Self {
            parties,
            shared: (scope == Scope::Shared).into(),
            words: array::from_fn(zero),
            rows: array::from_fn(|_| array::from_fn(zero)),
            keys: array::from_fn(zero),
        }
    }

    pub fn is_shape_sound(&self, most_parties: usize) -> bool {
        self.parties as usize <= most_parties && self.shared <= 1
    }

    pub fn parties(&self) -> usize {
        MAX_PARTIES.min(self.parties as usize)
    }

    pub fn scope(&self) -> Scope {
        Scope::shared_if(self.shared != 0)
    }

    pub fn row(&self, index: usize) -> &[AtomicU32] {
        &self.rows[index][..self.parties()]
    }

    /// Every party in cyclic order, ending with `me`.
    pub fn parties_after(&self, me: usize) -> impl Iterator<Item = usize> {
        (me + 1..self.parties()).chain(0..me + 1)
    }

    /// The caller must have the registers to itself.
    pub fn clear(&self) {
        let rows = self.rows.iter().flatten();
        let all = self.words.iter().chain(rows).chain(&self.keys);
        all.for_each(|word| word.store(0, Relaxed));
    }

    /// Sleeps once, unless `ready` holds (`None`).
    pub fn sleep(
        &self,
        me: usize,
        key: u32,
        deadline: &Deadline,
        longest: Option<u64>,
        ready: impl FnOnce() -> bool,
    ) -> Option<Wake> {
        publish(&self.keys[me], key);
        let sleep = || deadline.sleep(&self.keys[me], key, self.scope(), Queues::ALL, longest);
        let wake = (!ready()).then(sleep);
        publish(&self.keys[me], 0);
        wake
    }

    /// Whether the party was asleep in the kernel. Like the other wakes, this must follow a full
    /// fence.
    pub fn wake(&self, party: usize) -> bool {
        let key = &self.keys[party];
        if key.load(Relaxed) == 0 {
            return false;
        }
        key.store(0, Relaxed);
        futex::wake(key.address(), 1, self.scope()) != 0
    }

    /// Passes over parties that are not in the kernel: one may be stuck in a signal handler.
    pub fn wake_one_after(&self, me: usize) {
        _ = self.parties_after(me).any(|party| self.wake(party));
    }

    pub fn wake_where(&self, is_due: impl Fn(usize, u32) -> bool) {
        for (party, key) in self.keys[..self.parties()].iter().enumerate() {
            let key = key.load(Relaxed);
            if key != 0 && is_due(party, key) {
                self.wake(party);
            }
        }
    }
}
