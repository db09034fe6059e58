//! A way for a run to go on.

use rsync_posix_explorer_protocol::Wake;

use crate::thread::Id;

#[derive(Clone, Copy)]
pub struct Choice {
    pub thread: Id,
    pub wake: Wake,
    /// For a timeout: how long others would be held up for it to come first.
    pub delay: u64,
    /// It would only spin.
    pub is_looping: bool,
    pub last_ran: u64,
}

impl Choice {
    /// Whether a fair scheduler on an idle machine would make it.
    pub fn is_natural(&self) -> bool {
        self.wake != Wake::Spurious && self.delay == 0
    }

    pub fn is_useful(&self) -> bool {
        self.is_natural() && !self.is_looping
    }
}

/// The plain schedule's choice: the thread that has waited longest, but not `me` if it can be helped.
pub fn longest_waiting(choices: &[Choice], me: Id) -> Choice {
    let rank = |it: &&Choice| {
        (
            !it.is_natural(),
            it.is_looping,
            it.thread == me,
            it.last_ran,
            it.thread,
        )
    };
    *choices
        .iter()
        .min_by_key(rank)
        .expect("there is always a choice")
}
