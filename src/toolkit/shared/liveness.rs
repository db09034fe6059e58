//! A word that names a thread for as long as that thread lives.
//!
//! It is a robust futex that nobody queues for. When its holder exits, executes another program or
//! is killed, the kernel takes the id out and wakes one sleeper.
//!
//! Unlike a mutex it never blocks a taker, and unlike a table's latch it is held between calls.

use super::checks::{assert_layout, ensure};
use crate::sys::atomic::AtomicU32;
use crate::sys::atomic::Ordering::{AcqRel, Acquire, Relaxed};
use crate::sys::clock::MILLISECOND;
use crate::sys::futex::{self, EVERYONE, Scope, Word};
use crate::sys::robust::{Links, List, WORD_BEFORE_NEXT};
use crate::sys::{Result, liveness, process, thread};
use crate::wait::{Awaited, Deadline, poll};
use core::sync::atomic::{AtomicU32 as Field, AtomicUsize};
use rsync_posix_formats::toolkit::MAX_THREAD_ID;

const WATCHED: u32 = 1 << 31;
/// The kernel's mark for a dead holder. Nothing here reads it, so it also serves as an alert.
const DISTURBED: u32 = 1 << 30;
const HOLDER: u32 = DISTURBED - 1;

/// Changes of `word` release and its reads acquire, so whoever sees that a holder has gone also
/// sees all that it did. Only the holder writes the other fields.
#[repr(C)]
pub struct LivenessLock {
    word: AtomicU32,
    pid: Field,
    /// Where the holder has this mapped.
    address: AtomicUsize,
    _padding: u64,
    links: Links,
}
assert_layout!(LivenessLock, 40, pid at 4, links at WORD_BEFORE_NEXT - 8);

impl Default for LivenessLock {
    fn default() -> Self {
        Self {
            word: AtomicU32::new(0),
            pid: Field::new(0),
            address: AtomicUsize::new(0),
            _padding: 0,
            links: Links::new(),
        }
    }
}

impl LivenessLock {
    pub fn shows_holder(value: u32) -> bool {
        value & HOLDER != 0
    }

    /// The holder's thread id, or 0.
    #[inline]
    pub fn holder(&self) -> u32 {
        self.word.load(Acquire) & HOLDER
    }

    #[inline]
    pub fn is_held(&self) -> bool {
        self.holder() != 0
    }

    #[inline]
    pub fn is_mine(&self) -> bool {
        self.holder() == thread::id()
    }

    /// Whether the word could be a liveness lock's.
    #[inline]
    pub fn is_sound(&self) -> bool {
        cfg!(loom) || self.holder() <= MAX_THREAD_ID
    }

    /// `EBADMSG` if it names a thread that does not exist, whose end would never be reported. Only
    /// for a liveness lock that nobody is in the middle of taking.
    pub fn check_holder(&self) -> Result {
        ensure(!self.has_false_holder(|id| liveness::has_thread(self.pid.load(Relaxed), id)))
    }

    /// A thread leaves the word before the kernel forgets it, hence the second look.
    fn has_false_holder(&self, is_credible: impl FnOnce(u32) -> bool) -> bool {
        if cfg!(loom) {
            return false;
        }
        let holder = self.holder();
        holder != 0 && !is_credible(holder) && self.holder() == holder
    }

    /// Fails if a living thread holds it.
    pub fn try_hold(&self) -> bool {
        let Ok(list) = List::own() else {
            return false;
        };
        let id = thread::id();
        let take = |word| (!Self::shows_holder(word)).then_some(word & WATCHED | id);
        list.begin_change(&self.links, false);
        let taken = self.word.fetch_update(AcqRel, Acquire, take).is_ok();
        if taken {
            list.add(&self.links, false);
            self.pid.store(process::id(), Relaxed);
            self.address.store(self.address(), Relaxed);
        }
        list.end_change();
        taken
    }

    /// Takes a liveness lock that no living thread should hold. A killed one may for a moment yet:
    /// the kernel can free the locks of a thread before the liveness lock that it was just taking.
    pub fn hold_vacant(&self) -> Result {
        const LONGEST_DEATH: u64 = 10_000 * MILLISECOND;
        if self.try_hold() {
            return Ok(());
        }
        let limit = if cfg!(loom) {
            Deadline::NEVER
        } else {
            Deadline::after(LONGEST_DEATH)
        };
        let mut is_taken = false;
        poll(self.address(), Awaited::Event, &limit, || {
            is_taken = is_taken || self.try_hold();
            is_taken || self.has_false_holder(liveness::may_be_exiting)
        });
        ensure(is_taken)
    }

    /// Wakes the watcher. So does the kernel, if the holder is killed half way through this. False,
    /// with nothing done, unless both the word and the thread's own list say that it is the holder.
    pub fn release(&self) -> bool {
        let is_listed = |list: &&List| {
            list.mend(&self.links, self.held_at()) || list.mend(&self.links, self.address())
        };
        let Some(list) = (List::own().ok().filter(|_| self.is_mine())).filter(is_listed) else {
            return false;
        };
        list.begin_change(&self.links, false);
        list.remove(&self.links);
        if self.word.swap(0, AcqRel) & WATCHED != 0 {
            futex::wake(self.word.address(), EVERYONE, Scope::Shared);
        }
        list.end_change();
        true
    }

    /// Asks to be woken when this holder or the next has gone. Returns what to sleep on.
    pub fn watch(&self) -> (&AtomicU32, u32) {
        let watched = |word| word & HOLDER | WATCHED;
        let found = (self.word).fetch_update(AcqRel, Acquire, |word| Some(watched(word)));
        (&self.word, watched(found.unwrap_or_else(|word| word)))
    }

    /// Ends the watcher's sleep, or the one it is about to begin, unless a holder will.
    pub fn alert_watcher(&self) {
        let alert = |word| (word & !DISTURBED == WATCHED).then_some(word | DISTURBED);
        if self.word.fetch_update(AcqRel, Acquire, alert).is_ok() {
            futex::wake(self.word.address(), EVERYONE, Scope::Shared);
        }
    }

    pub fn address(&self) -> usize {
        self.word.address().0
    }

    /// For the holder: its address in the mapping that it was taken through.
    pub fn held_at(&self) -> usize {
        self.address.load(Relaxed)
    }

    /// Whether a robust list in this process leads through this mapping of the liveness lock.
    pub fn pins_memory(&self) -> bool {
        self.is_held()
            && self.pid.load(Relaxed) == process::id()
            && self.address.load(Relaxed) == self.address()
    }

    /// Releases it if the calling thread holds it through this mapping. False if another does.
    pub fn let_go(&self) -> bool {
        if self.pins_memory() {
            self.release();
        }
        !self.pins_memory()
    }

    /// What the kernel does when the holder dies.
    #[cfg(loom)]
    pub fn kill_holder(&self) {
        if let Ok(list) = List::own() {
            list.remove(&self.links);
        }
        let kill_holder = |word| Some(word & WATCHED | DISTURBED);
        if self
            .word
            .fetch_update(AcqRel, Acquire, kill_holder)
            .unwrap()
            & WATCHED
            != 0
        {
            futex::wake(self.word.address(), 1, Scope::Shared);
        }
    }
}
