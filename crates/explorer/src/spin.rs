//! Recognises threads that spin: they come to a site with the same registers, the same stack and the
//! same value in memory as before.
//!
//! Giving such a thread's turn away is always fair. Letting time pass for it, or calling the run a
//! livelock, is not if its loop counts in memory that no armed site shows us. So all sites are armed
//! first, and the threads must show again that they get nowhere.
//!
//! A loop that sleeps or yields is a spin too. Such a call leaves arbitrary values in registers and
//! below the stack, so there the state is taken before the call, when those are dead.

use rsync_posix_explorer_protocol::Wake;

use crate::ledgers::{Spin, Spins};
use crate::processor::{Context, RED_ZONE};
use crate::thread::Id;
use crate::world::World;
use crate::{sites, sys};

/// Longer loops are left to the scheduler's quantum.
const MAX_STATES: usize = 96;
const MIN_REPEATS: u64 = 24;
/// How much of the stack is compared, until the spin is examined.
const STACK_BYTES: usize = 1024;
/// How many sites a loop may pass from one pause to the next.
const MAX_ROUND: u32 = 32;
/// After so many examinations, a run's spins no longer keep their sites armed.
const MAX_EXAMINATIONS: u32 = 8;

impl Spin {
    pub fn reset(&mut self) {
        if !self.states.is_empty() {
            self.states.clear();
        }
        (self.repeats, self.is_repeating, self.may_write) = (0, false, false);
    }

    pub fn repeats(&self) -> u64 {
        self.repeats
    }

    pub fn is_repeating(&self) -> bool {
        self.is_repeating
    }

    /// Threads that keep changing memory, or trying locks, may only be out of luck.
    pub fn note_write(&mut self) {
        self.may_write = true;
    }

    pub fn is_hopeless(&self) -> bool {
        !self.may_write
    }
}

impl Spins {
    pub fn is_examining(&self) -> bool {
        self.is_examining
    }

    pub fn note_disarming(&mut self) {
        self.examinations += u32::from(std::mem::take(&mut self.is_examining));
    }
}

impl World {
    /// Whether a spin's passes count against its sites. One that writes has nothing to prove.
    pub fn is_spin_charged(&self) -> bool {
        self.spins.examinations > MAX_EXAMINATIONS
            && !(self.spins.is_examining && self.threads[self.me].spin.is_hopeless())
    }

    pub fn note_progress(&mut self) {
        (self.spins.epoch, self.spins.waited) = (self.spins.epoch + 1, 0);
        self.spins.segments = self.record.segments.items().len();
    }

    /// A call inside a spin is part of it.
    pub fn note_call(&mut self, name: &str) {
        self.note_behaviour(|behaviour| behaviour | 1 << (sys::digest(name) % 32));
        if !self.thread().spin.is_repeating {
            self.note_progress();
        }
    }

    /// For a thread that has learned something which registers and memory need not show.
    pub fn note_input(&mut self) {
        self.thread().spin.reset();
        self.note_progress();
    }

    /// For a thread that is about to wait. A sleep in a loop that only reads is part of the spin.
    pub fn note_wait(&mut self, is_sleep: bool) {
        let spin = &mut self.thread().spin;
        if !is_sleep || !spin.is_hopeless() {
            spin.reset();
        }
        if !spin.is_repeating {
            self.note_progress();
        }
    }

    pub fn begin_round(&mut self, context: &Context) {
        let state = sys::digest((context.digest_at_call(), self.stack_digest(context, 0)));
        self.thread().spin.round = Some((state, 0));
    }

    pub fn state_at_site(&mut self, address: usize, context: &Context) -> u64 {
        match &mut self.thread().spin.round {
            Some((state, passes)) if *passes < MAX_ROUND => {
                *passes += 1;
                sys::digest((*state, *passes, context.pc(), address))
            }
            _ => self.state(context),
        }
    }

    pub fn state(&mut self, context: &Context) -> u64 {
        sys::digest((context.digest(), self.stack_digest(context, RED_ZONE)))
    }

    fn stack_digest(&mut self, context: &Context, below: usize) -> u64 {
        let most = if self.spins.is_examining {
            usize::MAX
        } else {
            STACK_BYTES
        };
        let (pointer, stack) = (context.stack_pointer(), &self.thread().stack);
        let end = if stack.contains(&pointer) {
            stack.end
        } else {
            pointer.next_multiple_of(sys::PAGE)
        };
        let start = pointer - below;
        // SAFETY: the signal's frame lies below this part of the stack, and its top above.
        let bytes = unsafe {
            std::slice::from_raw_parts(start as *const u8, below + most.min(end - pointer))
        };
        sys::digest(bytes)
    }

    /// True if the thread has been in `state` before, and found the same `value` then.
    pub fn is_repeat(&mut self, state: u64, value: impl FnOnce() -> u64) -> bool {
        let spin = &mut self.thread().spin;
        if spin.states.len() > MAX_STATES {
            spin.states.clear();
        }
        let mut is_repeat = false;
        let compare = |earlier: &mut Option<u64>| {
            let value = Some(value());
            is_repeat = std::mem::replace(earlier, value) == value;
        };
        spin.states.entry(state).and_modify(compare).or_default();
        spin.is_repeating = is_repeat;
        if is_repeat {
            self.add_repeats(1)
        } else {
            self.note_progress()
        }
        is_repeat
    }

    /// For a loop without armed sites, whose state was the same at two nudges.
    pub fn note_stalled_spin(&mut self, is_in_own_code: bool) {
        self.add_repeats(MIN_REPEATS + MAX_STATES as u64 + 1);
        self.thread().spin.may_write |= !is_in_own_code;
    }

    fn add_repeats(&mut self, count: u64) {
        let epoch = self.spins.epoch;
        let spin = &mut self.thread().spin;
        if std::mem::replace(&mut spin.epoch, epoch) != epoch {
            (spin.repeats, spin.may_write) = (0, false);
        }
        spin.repeats += count;
    }

    /// Whether it has gone round its loop since anything last happened.
    pub fn is_looping(&self, id: Id) -> bool {
        let (thread, spin) = (&self.threads[id], &self.threads[id].spin);
        spin.epoch == self.spins.epoch
            && spin.repeats > MIN_REPEATS + spin.states.len() as u64
            && thread.wait.is_none()
    }

    /// Has threads that seem to be all that is left prove that they spin.
    pub fn examine_spins(&mut self) {
        if self.spins.is_examining
            || sites::is_debugged()
            || !self.live.iter().any(|&id| self.is_looping(id))
        {
            return;
        }
        if !self
            .choices()
            .iter()
            .any(|it| it.is_useful() && it.wake == Wake::Ready)
        {
            self.spins.is_examining = true;
            self.arm_everything();
            self.spins.epoch += 1;
        }
    }

    /// Drops the segments in which threads only took turns to spin, but for one each.
    pub fn forget_spinning(&mut self, spinners: usize) {
        self.keep_segments(self.spins.segments + spinners);
    }
}
