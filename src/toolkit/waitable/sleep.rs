//! One sleep of a waiter: on its bell in each object, on the lifelines that it watches, and until
//! the first timer expires.

use super::MAX_OBJECTS;
use super::units::{Locked, now};
use crate::sys::Result;
use crate::sys::clock::{Clock, MILLISECOND};
use crate::sys::futex::Wake;
use crate::sys::futex_many::{MAX_WORDS, Words};
use crate::toolkit::shared::{Bell, Lifeline, Place};
use crate::wait::{Awaited, Deadline, linger};
use core::sync::atomic::Ordering::Relaxed;
use core::time::Duration;

const LOOKOUT_NAP: u64 = 100 * MILLISECOND;
const _: () = assert!(2 * MAX_OBJECTS <= MAX_WORDS);

#[derive(Clone, Copy)]
struct Source<'a> {
    bell: &'a Bell,
    silence: u32,
    lifeline: Option<&'a Lifeline>,
}

pub struct Sleep<'a, const N: usize> {
    sources: [Option<Source<'a>>; N],
    count: usize,
    /// On the monotonic clock.
    pub alarm: Option<u64>,
}

impl<'a, const N: usize> Sleep<'a, N> {
    pub const fn new() -> Self {
        Self {
            sources: [None; N],
            count: 0,
            alarm: None,
        }
    }

    pub fn add(&mut self, object: &Locked<'a>, place: Place<'a>) -> Result {
        let bell = &place.waiter().bell;
        self.sources[self.count] = Some(Source {
            bell,
            silence: bell.listen(),
            lifeline: object.lifeline_to_watch(place)?,
        });
        self.count += 1;
        // In a model, a nap would hide lost wake-ups.
        let naps = !cfg!(loom) && object.lookout() == Some(place);
        place.napping.store(naps.into(), Relaxed);
        let alarms = [
            self.alarm,
            object.expiry(),
            naps.then(|| now() + LOOKOUT_NAP),
        ];
        self.alarm = alarms.into_iter().flatten().min();
        Ok(())
    }

    /// To be called with no object locked. False means that the deadline came.
    pub fn run(&self, address: usize, deadline: &Deadline) -> Result<bool> {
        let sources = || self.sources[..self.count].iter().flatten();
        let rung = || sources().any(|source| source.bell.has_rung(source.silence));
        if linger(address, Awaited::Event, deadline, rung) {
            return Ok(true);
        }
        let mut words = Words::new();
        for lifeline in sources().filter_map(|source| source.lifeline) {
            let (word, value) = lifeline.watch();
            if !Lifeline::shows_holder(value) {
                return Ok(true);
            }
            words.push(word, value);
        }
        sources().for_each(|source| words.push(source.bell.announce_sleep(), source.silence));
        let alarm = self.alarm_before(deadline);
        let wake = words.wait(alarm.or(deadline.timeout()));
        sources().for_each(|source| source.bell.end_sleep());
        Ok(wake? != Wake::TimedOut || alarm.is_some())
    }

    fn alarm_before(&self, deadline: &Deadline) -> Option<(Clock, Duration)> {
        let alarm = Duration::from_nanos(self.alarm?);
        let left = |(clock, time): (Clock, Duration)| time.saturating_sub(clock.kernel_now());
        let alarm = (Clock::Monotonic, alarm);
        let is_first = (deadline.timeout()).is_none_or(|timeout| left(alarm) < left(timeout));
        is_first.then_some(alarm)
    }
}
