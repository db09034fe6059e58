//! Finds the thread that the guide's next segment names.

use rsync_posix_explorer_protocol::{Mode, Segment, Stop, Wake};

use crate::choice::{Choice, longest_waiting};
use crate::guide::segments;
use crate::region;
use crate::sys::{self, MILLISECOND};
use crate::thread::On;
use crate::world::{Chooser, World};

/// How long to wait for another process to let a segment's thread go on.
const TIMEOUT_MS: u32 = 5000;

impl World {
    pub fn follow_guide(&mut self, choices: Vec<Choice>) -> Choice {
        self.last_relief = self.steps();
        while let Some(segment) = segments().get(self.record.summary.cursor as usize) {
            self.record.summary.cursor += 1;
            if let Some(choice) = self.choice_for(segment, &choices) {
                self.set_stop(segment.stop);
                return choice;
            }
        }
        self.set_stop(Stop::END);
        if let Chooser::Guide(guide) = &mut self.chooser {
            guide.is_exact = false;
        }
        longest_waiting(&choices, self.me)
    }

    fn set_stop(&mut self, stop: Stop) {
        if let Chooser::Guide(guide) = &mut self.chooser {
            guide.stop = stop;
        }
    }

    fn choice_for(&mut self, segment: &Segment, choices: &[Choice]) -> Option<Choice> {
        let (id, wake) = (segment.thread as usize, Wake::from(segment.wake));
        let is_exact = Mode::from(region::plan().mode) == Mode::Exact;
        let allowance = if is_exact { u64::MAX } else { self.allowance() };
        let suits = |it: &&Choice| {
            it.thread == id && (it.is_natural() || (it.wake == wake && it.delay <= allowance))
        };
        let find = |choices: &[Choice]| {
            choices
                .iter()
                .filter(suits)
                .min_by_key(|it| it.wake != wake)
                .copied()
        };
        if let Some(choice) = find(choices) {
            return Some(choice);
        }
        let on = &self
            .threads
            .get(id)?
            .wait
            .as_ref()
            .filter(|_| wake == Wake::Ready && is_exact)?
            .on;
        if matches!(on, On::Kernel | On::Word { .. }) {
            self.wake_thread(id);
        }
        for _ in 0..if self.has_peers { TIMEOUT_MS } else { 1 } {
            self.notice_outside_events();
            let now = self.choices();
            if let Some(choice) = find(&now) {
                return Some(choice);
            }
            sys::sleep(MILLISECOND);
        }
        None
    }
}
