//! A mutex of the normal type that is part of a larger object, which is what tools should name.

use super::contended::Encoding;
use super::plain::{MARKED, Plain};
use super::{Kind, Mutex};
use crate::sys::atomic::Ordering::Relaxed;
use crate::sys::robust::List;
use crate::sys::{Result, thread};
use crate::wait::Deadline;
use crate::watch;
use rsync_posix_formats::toolkit::MAX_THREAD_ID;

#[derive(Clone, Copy)]
struct PartOf(watch::Kind, usize);

impl Encoding for PartOf {
    fn is_free(self, word: u32) -> bool {
        Plain.is_free(word)
    }

    fn taken(self, free_word: u32) -> u32 {
        Plain.taken(free_word)
    }

    fn marked(self, held_word: u32) -> u32 {
        Plain.marked(held_word)
    }

    fn subject(self, _mutex: &Mutex) -> (watch::Kind, usize) {
        (self.0, self.1)
    }
}

impl Mutex {
    /// Whether the bytes could be those of a mutex that was made as `kind`.
    #[inline]
    pub fn is_sound_as(&self, kind: Kind) -> bool {
        let is_word_sound = || match kind.is_robust() {
            true => self.id_in_word() <= MAX_THREAD_ID,
            false => self.word.load(Relaxed) <= MARKED,
        };
        self.kind() == kind && (cfg!(loom) || is_word_sound())
    }

    /// The id of a robust mutex's holder, or 0.
    #[inline]
    pub fn robust_holder(&self) -> u32 {
        self.id_in_word()
    }

    /// Unlocks a robust mutex of `kind` that the caller took. False if it has been damaged since.
    pub fn unlock_unless_damaged(&self, kind: Kind) -> bool {
        let word = core::ptr::from_ref(self).addr();
        let Some(list) = List::own().ok().filter(|list| list.mend(&self.links, word)) else {
            return false;
        };
        let is_unlocked = self.kind() == kind && self.unlock().is_ok();
        if !is_unlocked {
            list.remove(&self.links);
        }
        is_unlocked
    }

    /// Like `lock_until`, with any wait shown as one for the object at `address`.
    #[inline]
    pub fn lock_as(&self, whole: watch::Kind, address: usize, deadline: &Deadline) -> Result {
        if self.claim.is_raised() || self.try_lock().is_err() {
            let kind = self.kind();
            self.contend(PartOf(whole, address), kind.scope(), deadline)?;
            self.note_holder(kind, thread::id());
        }
        Ok(())
    }
}
