//! One sleep of a waiter: on its event count in each object, on the liveness locks that it watches,
//! and until the first timer expires.

use super::units::{Locked, now};
use crate::sys::Result;
use crate::sys::clock::{Clock, MILLISECOND};
use crate::sys::futex::Wake;
use crate::sys::futex_many::{MAX_WORDS, Words};
use crate::toolkit::shared::{EventCount, LivenessLock, Place};
use crate::wait::{Awaited, Deadline, busy_wait};
use core::sync::atomic::Ordering::Relaxed;
use core::time::Duration;

pub const MAX_OBJECTS: usize = 64;
const POLL_INTERVAL: u64 = 100 * MILLISECOND;
const _: () = assert!(2 * MAX_OBJECTS <= MAX_WORDS);

#[derive(Clone, Copy)]
struct Source<'a> {
    events: &'a EventCount,
    key: u32,
    liveness: Option<&'a LivenessLock>,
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
        let events = &place.waiter().events;
        self.sources[self.count] = Some(Source {
            events,
            key: events.key(),
            liveness: object.liveness_to_watch(place)?,
        });
        self.count += 1;
        // In a model, a nap would hide lost wake-ups.
        let naps = !cfg!(loom) && object.poller() == Some(place);
        place.napping.store(naps.into(), Relaxed);
        let alarms = [
            self.alarm,
            object.expiry(),
            naps.then(|| now() + POLL_INTERVAL),
        ];
        self.alarm = alarms.into_iter().flatten().min();
        Ok(())
    }

    /// To be called with no object locked. False means that the deadline came.
    pub fn run(&self, address: usize, deadline: &Deadline) -> Result<bool> {
        let sources = || self.sources[..self.count].iter().flatten();
        let notified = || sources().any(|source| source.events.has_advanced(source.key));
        if busy_wait(address, Awaited::Event, deadline, notified) {
            return Ok(true);
        }
        let mut words = Words::new();
        for liveness in sources().filter_map(|source| source.liveness) {
            let (word, value) = liveness.watch();
            if !LivenessLock::shows_holder(value) {
                return Ok(true);
            }
            words.push(word, value);
        }
        sources().for_each(|source| words.push(source.events.announce_sleep(), source.key));
        let alarm = self.alarm_before(deadline);
        let wake = words.wait(alarm.or(deadline.timeout()));
        sources().for_each(|source| source.events.end_sleep());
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
