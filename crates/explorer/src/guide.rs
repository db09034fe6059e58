//! Follows the segments of the plan, and after them the plain schedule: a thread runs until it
//! waits or spins, and then the one that has waited longest.

use rsync_posix_explorer_protocol::{Mode, Segment, Stop, Summary, Until, Wake};

use crate::options::{Choice, longest_waiting};
use crate::sys::{self, MILLISECOND};
use crate::world::{Chooser, On, Point, PointKind, Thread, World};
use crate::{region, sites};

/// After so many steps the plain schedule lets another thread run.
const QUANTUM: u64 = 50_000;
/// After so many turns of a spin, the stop that a segment names is not going to come.
const MAX_REPEATS: u64 = 20_000;
/// How long to wait for another process to let a segment's thread go on.
const PATIENCE_MS: u32 = 5000;

pub struct Guide {
    is_exact: bool,
    /// Of the segment under way.
    stop: Stop,
}

fn segments() -> &'static [Segment] {
    region::plan().segments.items()
}

impl Guide {
    pub fn new(summary: &mut Summary) -> Option<Self> {
        let mode = Some(Mode::from(region::plan().mode)).filter(|&mode| mode != Mode::Search)?;
        if summary.cursor == 0 && segments().first().is_some_and(|first| first.thread == 0) {
            summary.cursor = 1;
        }
        let current = (summary.cursor as usize)
            .checked_sub(1)
            .and_then(|index| segments().get(index));
        Some(Self {
            is_exact: mode == Mode::Exact,
            stop: current.map_or(Stop::BLOCKED, |it| it.stop),
        })
    }

    pub fn stop(&self) -> Stop {
        self.stop
    }

    pub fn wants_switch(
        &self,
        point: &Point,
        thread: &Thread,
        is_looping: bool,
        since_relief: u64,
    ) -> bool {
        let (stop, here) = (self.stop, point.stop);
        let has_arrived = match stop.until() {
            Until::End | Until::Blocked => false,
            Until::Stall => thread.calls + u64::from(point.kind == PointKind::Spin) > stop.count,
            _ => {
                here == Stop {
                    count: here.count,
                    ..stop
                } && here.count >= stop.count
            }
        };
        if has_arrived || (self.is_exact && stop != Stop::END) {
            return has_arrived || (is_looping && thread.spin.repeats() > MAX_REPEATS);
        }
        // An exact schedule's last thread ran to the end, however long that took.
        is_looping
            || here.until() == Until::Stall && !self.is_exact
            || since_relief
                > if self.is_exact {
                    100 * QUANTUM
                } else {
                    QUANTUM
                }
    }
}

/// For each site that the plan names, how far the cursor gets while it is still needed.
pub fn named_sites() -> impl Iterator<Item = (usize, u32)> {
    (1..)
        .zip(segments())
        .filter_map(|(cursor, segment)| Some((sites::of_stop(&segment.stop)?, cursor)))
}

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
        for _ in 0..if self.has_peers { PATIENCE_MS } else { 1 } {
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
