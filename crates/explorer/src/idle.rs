//! What happens when no thread can get anywhere: time passes, or the run is stuck.

use std::ops::Range;

use libc::c_int;
use rsync_posix_explorer_protocol::{Verdict, Wake};

use crate::choice::Choice;
use crate::sys::{self, MILLISECOND, SECOND};
use crate::thread::{Id, On};
use crate::world::{Alarm, World};
use crate::{actions, region, sites};

/// How long a run waits for the outside world, if it has peers there and if it has none we know of.
const TIMEOUT_WITH_PEERS: u64 = 60 * SECOND;
const TIMEOUT: u64 = SECOND;

/// One stretch of idleness.
#[derive(Default)]
pub struct Idle {
    pub has_looked: bool,
    waited: u64,
}

impl World {
    /// False if there is nothing better to do than let threads spin.
    pub fn pass_time(&mut self, idle: &mut Idle, choices: &[Choice]) -> bool {
        self.hold_signals();
        if !std::mem::replace(&mut idle.has_looked, true) {
            self.notice_outside_events();
            return true;
        }
        let spinners: Vec<Id> = choices
            .iter()
            .filter(|it| it.wake == Wake::Ready)
            .map(|it| it.thread)
            .collect();
        let has_timeout = choices.iter().any(|it| it.wake == Wake::Timeout);
        // An alarm that would only kill the process is a watchdog, and the hang is the news.
        let is_watchdog = || !has_timeout && sys::handler_flags(libc::SIGALRM).is_none();
        if self.alarm.is_some()
            && spinners.is_empty()
            && is_watchdog()
            && !self.may_be_rescued(false)
        {
            self.conclude(Verdict::Deadlock);
        }
        if let Some(alarm) = &self.alarm
            && !self.has_peers
        {
            self.clock = self.clock.max(alarm.deadline);
            // A timer that ticks for ever makes a run too long, not endless.
            self.count_step();
            self.ring_alarm();
            return spinners.is_empty();
        }
        let are_hopeless = spinners
            .iter()
            .all(|&id| self.threads[id].spin.is_hopeless());
        let has_deadline = self.alarm.is_some() || has_timeout;
        if !has_deadline && !self.may_be_rescued(!spinners.is_empty()) {
            if spinners.is_empty() {
                self.conclude(Verdict::Deadlock);
            }
            if are_hopeless {
                self.forget_spinning(spinners.len());
                self.conclude(Verdict::Livelock);
            }
            return false;
        }
        if self.retry_system_call() {
            return true;
        }
        let pause =
            (idle.waited.max(self.spins.waited) / 4).clamp(MILLISECOND / 20, 2 * MILLISECOND);
        let start = sys::now(libc::CLOCK_MONOTONIC);
        sys::sleep(pause);
        // A process that was stopped or starved has not been waiting meanwhile.
        let elapsed = (sys::now(libc::CLOCK_MONOTONIC) - start).min(2 * pause);
        self.clock = self.after(elapsed);
        idle.waited += elapsed;
        // Each round of a spin is a stretch of its own.
        if !spinners.is_empty() && are_hopeless {
            self.spins.waited += elapsed;
            idle.waited = self.spins.waited;
        }
        if !has_deadline
            && idle.waited
                > if self.has_peers {
                    TIMEOUT_WITH_PEERS
                } else {
                    TIMEOUT
                }
        {
            self.give_up(Verdict::Waiting);
        }
        self.notice_outside_events();
        spinners.is_empty()
    }

    /// Ends the run.
    pub fn conclude(&mut self, verdict: Verdict) -> ! {
        self.record.summary.verdict = verdict as u32;
        self.trace_stuck_threads();
        if sites::is_debugged() {
            actions::stop_in_debugger(verdict);
        }
        sys::die()
    }

    /// Stops a run that does not end.
    pub fn give_up(&mut self, verdict: Verdict) -> ! {
        self.look_for_cycle(
            if verdict == Verdict::Waiting {
                u64::MAX
            } else {
                self.steps() / 2
            },
            true,
        );
        self.conclude(verdict)
    }

    /// Threads that still run, or wait for the outside, are no excuse for others that have been
    /// waiting for each other since before step `since`. A join in the cycle is weaker evidence:
    /// `main` may have locked a mutex that serves as a semaphore.
    pub fn look_for_cycle(&mut self, since: u64, counts_joins: bool) {
        let awaited = |&id: &Id| {
            let thread = &self.threads[id];
            match &thread
                .wait
                .as_ref()
                .filter(|it| it.deadline.is_none() && !it.is_woken && thread.last_ran < since)?
                .on
            {
                On::Lock(lock) => self.holder(lock.address).filter(|&holder| holder != id),
                On::Thread(other) => counts_joins.then_some(*other),
                _ => None,
            }
        };
        let is_in_cycle = |&id: &Id| {
            std::iter::successors(Some(id), awaited)
                .nth(self.live.len())
                .is_some()
        };
        let closed_at = self
            .live
            .iter()
            .filter(|id| is_in_cycle(id))
            .map(|&id| self.threads[id].waits_since)
            .max();
        if let Some(closed_at) = closed_at.filter(|_| !self.lends_locks) {
            self.keep_segments(closed_at + 1);
            self.conclude(Verdict::Deadlock);
        }
    }

    /// Looks for releases that did not come through us, and for signals.
    pub fn notice_outside_events(&mut self) {
        let has_peers = self.has_peers;
        self.wake_if(|on| match on {
            On::Lock(object) | On::Semaphore(object) => object.has_changed(),
            // Otherwise a change without a wake-up is the program's own fault.
            On::Futex { word, .. } => has_peers && word.has_changed(),
            _ => false,
        });
        self.hold_signals();
        for signal in sys::each_signal(sys::pending_signals()) {
            if let Some(id) = self.live.iter().copied().find(|&id| self.takes(id, signal)) {
                self.wake_thread(id);
            }
        }
    }

    /// Whether the thread waits for the signal or does not block it. Signals must be held.
    pub fn takes(&self, id: Id, signal: c_int) -> bool {
        let (thread, bit) = (&self.threads[id], sys::signal_bit(signal));
        let is_awaited = matches!(thread.wait.as_ref().map(|wait| &wait.on), Some(On::Signals(set)) if set & bit != 0);
        !thread.has_ended && (is_awaited || thread.mask.unwrap_or(0) & bit == 0)
    }

    /// As the kernel does, this prefers the main thread.
    pub fn signal_process(&mut self, signal: c_int) {
        self.hold_signals();
        let taker = self.live.iter().copied().find(|&id| self.takes(id, signal));
        // SAFETY: the calls take no pointers, and the thread has not ended.
        unsafe {
            match taker {
                Some(id) => libc::pthread_kill(self.threads[id].handle, signal),
                None => libc::kill(sys::pid(), signal),
            }
        };
        taker.into_iter().for_each(|id| self.wake_thread(id));
        self.note_progress();
    }

    pub fn ring_alarm(&mut self) {
        let clock = self.clock;
        if let Some(Alarm { interval, .. }) = self.alarm.take_if(|alarm| alarm.deadline <= clock) {
            self.alarm = (interval > 0).then(|| Alarm {
                deadline: self.after(interval),
                interval,
            });
            self.signal_process(libc::SIGALRM);
        }
    }

    /// Only the kernel knows when such a call would return. The threads take turns to sit in
    /// theirs, for ever longer so that a timeout of the call's own can pass.
    fn retry_system_call(&mut self) -> bool {
        let is_opaque = |id: &Id| {
            matches!(
                self.threads[*id].wait.as_ref().map(|it| &it.on),
                Some(On::Kernel | On::Word { is_timed: true, .. })
            )
        };
        let Some(id) = self
            .live
            .iter()
            .copied()
            .filter(is_opaque)
            .min_by_key(|&id| self.threads[id].last_ran)
        else {
            return false;
        };
        self.threads[id].grace_ms = (self.threads[id].grace_ms * 3 / 2 + 2).min(60_000);
        self.wake_thread(id);
        true
    }

    /// Whether another process could be using the object at `address`.
    fn is_reachable_in(&self, shared: &[(Range<usize>, bool)], address: usize) -> bool {
        let mapping = shared.iter().find(|(range, _)| range.contains(&address));
        let is_unlinked = self.unlinked_semaphores.contains(&address);
        mapping.is_some_and(|&(_, is_anonymous)| self.has_peers || !(is_anonymous || is_unlinked))
    }

    /// Whether something that we do not schedule could let a thread go on.
    fn may_be_rescued(&self, has_spinners: bool) -> bool {
        let expects_signal = actions::expects_signal();
        let shared = shared_mappings();
        let is_reachable = |address| self.is_reachable_in(&shared, address);
        let is_open = |id: &Id| {
            self.threads[*id]
                .wait
                .as_ref()
                .is_some_and(|wait| match &wait.on {
                    On::Semaphore(_) | On::Futex { .. } if expects_signal => true,
                    On::Thread(_) => false,
                    On::Word { is_timed: true, .. } => true,
                    on => on.address().is_none_or(is_reachable),
                })
        };
        let has_strangers = || {
            let main_is_zombie = self.threads[0].has_ended && !self.live.contains(&0);
            task_count() > self.live.len() + usize::from(main_is_zombie)
        };
        let is_spin_open =
            has_spinners && (expects_signal || self.has_peers || shared.iter().any(|it| !it.1));
        is_spin_open || self.live.iter().any(is_open) || has_strangers()
    }
}

pub fn is_in_shared_memory(address: usize) -> bool {
    shared_mappings()
        .iter()
        .any(|(range, _)| range.contains(&address))
}

/// Those that can be written, each with whether it has no name.
fn shared_mappings() -> Vec<(Range<usize>, bool)> {
    let maps = sys::read_file(c"/proc/thread-self/maps");
    let parse = |line: &str| {
        let (range, rest) = line
            .split_once(' ')
            .filter(|(_, rest)| rest.starts_with("rw-s"))?;
        let (start, end) = range.split_once('-')?;
        let range = usize::from_str_radix(start, 16).ok()?..usize::from_str_radix(end, 16).ok()?;
        let is_ours = range.contains(&(std::ptr::from_ref(region::setup()) as usize));
        (!is_ours).then_some((range, rest.ends_with("/dev/zero (deleted)")))
    };
    String::from_utf8_lossy(&maps)
        .lines()
        .filter_map(parse)
        .collect()
}

/// Counts threads that glibc has started by itself too.
fn task_count() -> usize {
    let status = sys::read_file(c"/proc/self/status");
    let status = String::from_utf8_lossy(&status);
    status
        .lines()
        .find_map(|line| line.strip_prefix("Threads:")?.trim().parse().ok())
        .unwrap_or(0)
}
