//! The events from which the command tells a run's story. Only a run that is asked to records them.

use std::ffi::c_void;

use libc::c_int;
use rsync_posix_explorer_protocol::{
    Action, Event, MAX_FRAMES, Module, NO_THREAD, Optional, Record, Text, Until, Wake,
};

use crate::choice::Choice;
use crate::thread::On;
use crate::world::{Chooser, World};
use crate::{modules, region, sites, sys};

/// Of a long segment, only so many events at its start and at its end are kept.
const HEAD: usize = 300;
const TAIL: usize = 100;
/// Unwinding is slow, so beyond this many events only the ends of segments get it.
const MAX_UNWOUND: usize = 30_000;

unsafe extern "C" {
    fn _Unwind_Backtrace(
        visit: extern "C" fn(*mut c_void, *mut c_void) -> c_int,
        argument: *mut c_void,
    ) -> c_int;
    fn _Unwind_GetIPInfo(frame: *mut c_void, is_exact: *mut c_int) -> usize;
}

/// Without the frames of glibc and our own.
fn backtrace() -> [u64; MAX_FRAMES] {
    extern "C" fn visit(frame: *mut c_void, stack: *mut c_void) -> c_int {
        let mut is_exact = 0;
        // SAFETY: the unwinder passes a frame, and our own pointer back.
        let (address, stack) = unsafe {
            (
                _Unwind_GetIPInfo(frame, &raw mut is_exact),
                &mut *stack.cast::<Vec<u64>>(),
            )
        };
        if address != 0 && !sites::is_in_runtime(address) {
            stack.push(address as u64 + u64::from(is_exact != 0));
        }
        (stack.len() == MAX_FRAMES).into()
    }
    let mut stack = Vec::<u64>::with_capacity(MAX_FRAMES);
    // SAFETY: `visit` expects this vector.
    unsafe { _Unwind_Backtrace(visit, (&raw mut stack).cast()) };
    std::array::from_fn(|index| stack.get(index).copied().unwrap_or(0))
}

fn list_modules(record: &mut Record) {
    record.modules.truncate(0);
    for module in modules::all() {
        let extent = module.extent();
        record.modules.push(Module {
            bias: module.bias as u64,
            start: extent.start as u64,
            end: extent.end as u64,
            is_own: module.is_own().into(),
            path: Text::new(&module.path),
        });
    }
}

impl World {
    pub fn begin_trace(&mut self) {
        self.trace.is_on = region::plan().is_traced != 0;
        if self.trace.is_on {
            list_modules(self.record);
        }
    }

    pub fn trace(&mut self, event: impl FnOnce() -> Event) {
        if !self.trace.is_on || self.thread().spin.is_repeating() {
            return;
        }
        let calls = self.thread().calls;
        let is_near_stop = match &self.chooser {
            Chooser::Guide(guide) => {
                guide.stop().until() == Until::Call && calls + TAIL as u64 > guide.stop().count
            }
            Chooser::Strategy(_) => false,
        };
        let is_near_start = self.record.events.items().len() < self.trace.segment_start + HEAD;
        if self.trace.unwound < MAX_UNWOUND || is_near_start || is_near_stop {
            self.trace_always(event());
        }
    }

    pub fn trace_always(&mut self, event: Event) {
        if self.trace.is_on {
            let event = self.complete(event);
            self.append(event);
        }
    }

    fn complete(&mut self, mut event: Event) -> Event {
        event.thread = self.me as u32;
        if event.stack[0] == 0 {
            self.trace.unwound += 1;
            event.stack = backtrace();
        }
        let is_known = |address| {
            self.record
                .modules
                .items()
                .iter()
                .any(|it| (it.start..it.end).contains(&address))
        };
        if event.stack[0] != 0 && !is_known(event.stack[0]) {
            list_modules(self.record);
        }
        event
    }

    fn append(&mut self, event: Event) {
        let (events, start) = (&mut self.record.events, &mut self.trace.segment_start);
        let length = events.items().len();
        // The middle of a segment goes first, and then the middle of the run.
        let dropped = match () {
            () if length >= *start + HEAD + 2 * TAIL => *start + HEAD..length - TAIL,
            () if events.room() == 0 => length / 4..length / 2,
            () => 0..0,
        };
        if !dropped.is_empty() {
            let gap = Event {
                thread: events.items()[dropped.start].thread,
                ..Event::new(Action::Gap, "", 0)
            };
            events.items_mut()[dropped.start] = gap;
            events
                .items_mut()
                .copy_within(dropped.end.., dropped.start + 1);
            events.truncate(length - dropped.len() + 1);
            if *start > dropped.start {
                *start = start.saturating_sub(dropped.len() - 1);
            }
        }
        events.push(event);
        self.trace.awaits_value = matches!(event.action(), Action::Write | Action::Update);
    }

    pub fn trace_written_value(&mut self) {
        if std::mem::take(&mut self.trace.awaits_value)
            && let Some(event) = self.record.events.items_mut().last_mut()
        {
            event.value = Optional::new(sys::peek_number(
                event.address as usize,
                event.size as usize,
            ));
        }
    }

    /// After a site is disarmed, the next look at what it wrote may come many writes later.
    pub fn trace_lost_sight(&mut self) {
        if std::mem::take(&mut self.trace.awaits_value)
            && let Some(event) = self.record.events.items_mut().last_mut()
        {
            event.value = Optional::new(None);
        }
    }

    pub fn trace_access(&mut self, action: Action, address: usize, size: u8) {
        let value = |size| Optional::new(sys::peek_number(address, size));
        self.trace(|| Event {
            size: size.into(),
            value: value(size.into()),
            ..Event::new(action, "", address)
        });
    }

    pub fn trace_wait(&mut self, name: &str, on: &On) {
        if !self.trace.is_on {
            return;
        }
        let other = match on {
            On::Thread(id) => Some(*id),
            On::Lock(lock) => self.holder(lock.address),
            _ => None,
        };
        let event = Event {
            other: other.map_or(NO_THREAD, |id| id as u32),
            ..Event::new(Action::Wait, name, on.address().unwrap_or(0))
        };
        let event = self.complete(event);
        self.trace.waits.insert(self.me, event);
        if !(matches!(on, On::Time) && self.thread().spin.is_repeating()) {
            self.append(event);
        }
    }

    pub fn trace_spin(&mut self, address: usize) {
        if self.trace.is_on && self.thread().spin.repeats() < 1000 {
            let event = self.complete(Event::new(Action::Wait, "", address));
            self.trace.waits.insert(self.me, event);
        }
    }

    /// The thread that `choice` names has the turn now, though it has yet to wake.
    pub fn trace_arrival(&mut self, choice: Choice) {
        if !self.trace.is_on {
            return;
        }
        self.trace.segment_start = self.record.events.items().len();
        let deadline = self
            .thread()
            .wait
            .as_ref()
            .and_then(|wait| wait.deadline)
            .unwrap_or(0);
        let action = match choice.wake {
            Wake::Ready => return,
            Wake::Timeout if choice.delay == 0 && self.thread().spin.is_repeating() => return,
            Wake::Timeout => Action::Timeout,
            Wake::Spurious => Action::Spurious,
        };
        if let Some(&wait) = self.trace.waits.get(&self.me) {
            let value = Optional::new(Some(deadline.saturating_sub(self.clock)));
            self.append(Event {
                action: action as u32,
                value,
                address: choice.delay,
                ..wait
            });
        }
    }

    pub fn trace_stuck_threads(&mut self) {
        for id in self.live.clone() {
            let thread = &self.threads[id];
            let is_stuck = thread
                .wait
                .as_ref()
                .map_or(self.is_looping(id), |wait| wait.deadline.is_none());
            if let Some(&(mut event)) = self
                .trace
                .waits
                .get(&id)
                .filter(|_| is_stuck && !thread.has_ended)
            {
                if let Some(On::Lock(lock)) = thread.wait.as_ref().map(|wait| &wait.on) {
                    event.other = self.holder(lock.address).map_or(NO_THREAD, |id| id as u32);
                }
                self.trace.segment_start = self.record.events.items().len();
                self.append(Event {
                    action: Action::Stuck as u32,
                    ..event
                });
            }
        }
    }
}
