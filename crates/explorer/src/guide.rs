//! Follows the segments of the plan, and after them the plain schedule: a thread runs until it
//! waits or spins, and then the one that has waited longest.

use rsync_posix_explorer_protocol::{Mode, Segment, Stop, Summary, Until};

use crate::thread::{Point, PointKind, Thread};
use crate::{region, sites};

/// After so many steps the plain schedule lets another thread run.
const QUANTUM: u64 = 50_000;
/// After so many turns of a spin, the stop that a segment names is not going to come.
const MAX_REPEATS: u64 = 20_000;

pub struct Guide {
    pub is_exact: bool,
    /// Of the segment under way.
    pub stop: Stop,
}

pub fn segments() -> &'static [Segment] {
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
