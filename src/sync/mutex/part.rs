//! A mutex of the normal type that is part of a larger object, which is what tools should name.

use super::Mutex;
use super::contended::Encoding;
use super::plain::Plain;
use crate::sys::{Result, thread};
use crate::wait::Deadline;
use crate::watch;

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
