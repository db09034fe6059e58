//! Waiting for a lock word that has a mark for "threads may be asleep on this".
//!
//! A release clears the mark and wakes one sleeper. That thread then owes the others the mark: it
//! sets it again when it takes the lock, goes back to sleep or gives up.

use super::Mutex;
use crate::sync::identity;
use crate::sys::Result;
use crate::sys::atomic::Ordering::{Acquire, Relaxed};
use crate::sys::futex::Scope;
use crate::sys::hint::prepare_to_write;
use crate::wait::{Aging, Awaited, CLAIM_TIMEOUT, Deadline, Plan, Recheck, recent_priority};
use crate::watch;

/// How a protocol spells its states.
pub(super) trait Encoding: Copy {
    fn is_free(self, word: u32) -> bool;
    fn taken(self, free_word: u32) -> u32;
    fn marked(self, held_word: u32) -> u32;

    /// What tools are told that the thread waits for.
    fn subject(self, mutex: &Mutex) -> (watch::Kind, usize) {
        (watch::Kind::Mutex, identity(mutex))
    }
}

impl Mutex {
    /// Takes the word if it is free, and returns what it held.
    #[inline]
    pub(super) fn try_take(&self, encoding: impl Encoding, mark: bool) -> Option<u32> {
        let take = |word| {
            let taken = encoding.taken(word);
            let taken = if mark { encoding.marked(taken) } else { taken };
            encoding.is_free(word).then_some(taken)
        };
        // Acquire pairs with the release that freed the word.
        self.word.fetch_update(Acquire, Relaxed, take).ok()
    }

    /// Waits for the word, and returns what it held just before this thread took it.
    #[cold]
    #[inline(never)]
    pub(super) fn contend(
        &self,
        encoding: impl Encoding,
        scope: Scope,
        deadline: &Deadline,
    ) -> Result<u32> {
        let (subject, address) = encoding.subject(self);
        watch::begin_wait!(subject, address, deadline.is_set());
        let mut aging = Aging::start();
        let mut recheck = Recheck::default();
        let mut owes_mark = false;
        let result = loop {
            let mut found = None;
            let mut attempt = || {
                found = self.take_in_turn(encoding, &mut aging, owes_mark);
                found.is_some()
            };
            if let Some(plan) = Plan::new(identity(self), Awaited::CountingLock(&self.turns)) {
                let _ = (owes_mark && attempt()) || plan.follow(deadline, attempt);
            }
            let last_look = || self.last_look(encoding, &mut aging, owes_mark);
            let word = match found.map_or_else(last_look, Ok) {
                Ok(word) => break Ok(word),
                Err(word) => word,
            };
            let longest = if !encoding.is_free(word) {
                // Waking early would cost a real-time thread its place among its equals.
                let keeps_place = scope == Scope::Private && recent_priority() > 0;
                recheck.next_limit().filter(|_| !keeps_place)
            } else if aging.defers_to(&self.claim) {
                Some(CLAIM_TIMEOUT)
            } else {
                continue;
            };
            owes_mark = true;
            let wake = deadline.sleep(&self.word, word, scope, aging.queue(), longest);
            if let Some(error) = wake.ending() {
                break self.take_or_mark(encoding, true).or(Err(error));
            }
        };
        aging.leave(&self.claim);
        watch::end_wait();
        result
    }

    #[inline]
    fn take_in_turn(
        &self,
        encoding: impl Encoding,
        aging: &mut Aging,
        owes_mark: bool,
    ) -> Option<u32> {
        if !encoding.is_free(self.word.load(Relaxed)) {
            aging.lost(&self.claim);
            return None;
        }
        if aging.defers_to(&self.claim) {
            return None;
        }
        // Those who defer to a claimant sleep on the free word, where they can leave no mark.
        self.try_take(encoding, owes_mark || aging.is_claimant())
    }

    /// Takes the word and returns what it held, or else gives the value to sleep on. Among many
    /// waiters each further access would fetch the cache line anew.
    #[inline]
    fn last_look(
        &self,
        encoding: impl Encoding,
        aging: &mut Aging,
        owes_mark: bool,
    ) -> core::result::Result<u32, u32> {
        prepare_to_write(self);
        if self.claim.is_raised() {
            let found = self.take_in_turn(encoding, aging, owes_mark);
            return found.ok_or_else(|| self.mark_if_held(encoding));
        }
        (self.take_or_mark(encoding, owes_mark || aging.is_claimant()))
            .inspect_err(|_| aging.lost(&self.claim))
    }

    /// Returns the word as it now stands. Relaxed: the mark guards no data, and a release sees it
    /// because both change the same word.
    pub(super) fn mark_if_held(&self, encoding: impl Encoding) -> u32 {
        let mark = |word| {
            let marked = encoding.marked(word);
            (!encoding.is_free(word) && marked != word).then_some(marked)
        };
        match self.word.fetch_update(Relaxed, Relaxed, mark) {
            Ok(word) => encoding.marked(word),
            Err(word) => word,
        }
    }

    /// Returns what the word held if this took it, and otherwise what it holds now.
    #[inline]
    fn take_or_mark(
        &self,
        encoding: impl Encoding,
        keeps_mark: bool,
    ) -> core::result::Result<u32, u32> {
        let change = |word| match (encoding.is_free(word), keeps_mark) {
            (true, true) => Some(encoding.marked(encoding.taken(word))),
            (true, false) => Some(encoding.taken(word)),
            (false, _) => Some(encoding.marked(word)).filter(|&marked| marked != word),
        };
        // Acquire as in `try_take`.
        let (Ok(word) | Err(word)) = self.word.fetch_update(Acquire, Relaxed, change);
        match encoding.is_free(word) {
            true => Ok(word),
            false => Err(encoding.marked(word)),
        }
    }
}
