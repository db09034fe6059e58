//! The one waiting policy: how long a thread stays awake before it sleeps, and what it does.
//!
//! It spins for as long as a sleep would cost, yields for as much again, and may then get extra time.
//! Each step has a budget of its own.

use super::backoff::Backoff;
use super::budget::{Budget, Limits, SLEEP_COST};
use super::history::{History, ObjectHistory};
use super::{CLAIM_TIMEOUT, Deadline, Turns, spin, yielding};
use crate::options::{self, Spin};
use crate::sys::clock::{MICROSECOND, MILLISECOND, rough_now, rough_since};
use crate::sys::futex::Wake;
use crate::sys::sandbox;
use core::sync::atomic::Ordering::Relaxed;

#[derive(Clone, Copy)]
pub enum Awaited<'a> {
    /// Something that others compete for. Looking at it slows its holder, so looks back off.
    Lock,
    /// A lock that counts its turns, so that a waiter can keep out of a holder's burst.
    CountingLock(&'a Turns),
    /// Something that another thread will announce. The sooner it is seen the better.
    Event,
}

/// Enough for a thread that has just been woken to answer, on a slow day.
pub const LONGEST_BUSY_WAIT: u64 = 100 * MICROSECOND;

/// For the two steps that save CPU time whenever they succeed.
const SHORT: Limits = Limits {
    overdraft: 3 * SLEEP_COST / 2,
    most_savings: 64 * SLEEP_COST,
};

/// Extra time is a loss by itself. It is how two threads that wake each other get back to
/// answering within a spin.
const LONG: Limits = Limits {
    overdraft: 80 * MICROSECOND,
    most_savings: 10 * LONGEST_BUSY_WAIT,
};

/// So this part of what the short steps save pays for it.
const SUBSIDY: u64 = 2;

/// Each wait pays this part of its worth towards the debt of a suspended step.
const ALLOWANCE_SHARE: u64 = 128;

const TICK: u64 = 1024;

/// Suspended tactics resume at the first wait of a period, so that threads which wait for each other
/// try them together.
const PERIOD: u32 = 2048;

/// Waits that are further apart than this gain too little from extra time.
const FREQUENT: u64 = 300 * MICROSECOND;

/// How long one wait will stay awake.
#[derive(Clone, Copy)]
pub struct Plan<'a> {
    object: usize,
    awaited: Awaited<'a>,
    history: &'static ObjectHistory,
    /// Every avoided sleep counts as a gain, however long it took.
    is_eager: bool,
    /// What an avoided sleep earns.
    worth: u64,
    since_last_wait: u64,
    spin_time: u64,
    yield_time: u64,
    extra_time: u64,
}

impl<'a> Plan<'a> {
    /// None if the thread should sleep at once. `object` is an address.
    #[inline]
    pub fn new(object: usize, awaited: Awaited<'a>) -> Option<Self> {
        Self::with(object, awaited, options::spin() == Spin::Eager)
    }

    /// A moment's spin, for the answer of a thread that should be busy-waiting. None for a thread that
    /// competes for `object` itself: handing over what it will soon want back makes a convoy.
    pub(super) fn for_answer(object: usize) -> Option<Self> {
        if !cfg!(loom)
            && History::own().of(object, false).last_object.load(Relaxed) == object as u32
        {
            return None;
        }
        let plan = Self::new(object, Awaited::Event)?;
        (cfg!(loom) || plan.spin_time > 0).then_some(Self {
            spin_time: SLEEP_COST / 4,
            yield_time: 0,
            extra_time: 0,
            ..plan
        })
    }

    fn with(object: usize, awaited: Awaited<'a>, is_eager: bool) -> Option<Self> {
        let history = History::own().of(object, matches!(awaited, Awaited::Event));
        let mut plan = Self {
            object,
            awaited,
            history,
            is_eager,
            worth: SLEEP_COST,
            since_last_wait: 0,
            spin_time: 0,
            yield_time: 0,
            extra_time: 0,
        };
        if cfg!(loom) {
            return Some(plan);
        }
        if options::spin() == Spin::Off || !sandbox::has_counter() {
            return None;
        }
        let (now, last) = ((rough_now() / TICK) as u32, history.last_wait.load(Relaxed));
        history.last_wait.store(now, Relaxed);
        history.last_object.store(object as u32, Relaxed);
        plan.since_last_wait = u64::from(now.wrapping_sub(last)) * TICK;
        let partnered = &History::own().partnered_waits;
        if let Some(left) = partnered.load(Relaxed).checked_sub(1) {
            partnered.store(left, Relaxed);
            // A ban shows that other threads have a use for the CPU.
            if !yielding::is_banned() {
                plan.worth = 3 * SLEEP_COST;
            }
        }
        let allowance = plan.worth / ALLOWANCE_SHARE;
        let may_resume = is_eager || now / PERIOD != last / PERIOD;
        let short =
            |budget: &Budget| budget.grant(&SHORT, allowance, may_resume).min(1) * SLEEP_COST;
        (plan.spin_time, plan.yield_time) = (short(&history.spinning), short(&history.yielding));
        if is_eager || plan.since_last_wait < FREQUENT {
            plan.extra_time = match history.extending.grant(&LONG, allowance, may_resume) {
                1.. if is_eager => LONGEST_BUSY_WAIT,
                time => time.min(LONGEST_BUSY_WAIT),
            };
        }
        (plan.spin_time + plan.yield_time + plan.extra_time > 0).then_some(plan)
    }

    /// How long ago the thread began its last wait for this object.
    pub(super) fn since_last_wait(&self) -> u64 {
        self.since_last_wait
    }

    /// Calls `ready` until it returns true, or the time is up. False means: go to sleep.
    #[inline]
    pub fn follow(&self, deadline: &Deadline, ready: impl FnMut() -> bool) -> bool {
        self.follow_until_given(deadline, || false, ready)
    }

    /// The one copy of [`follow`](Self::follow) for callers that can afford an indirect call.
    #[inline(never)]
    pub(super) fn follow_shared(
        &self,
        deadline: &Deadline,
        ready: &mut dyn FnMut() -> bool,
    ) -> bool {
        self.follow(deadline, ready)
    }

    /// Also ends when `is_given`, which slows no other thread and so is asked without back-off.
    #[inline]
    pub fn follow_until_given(
        &self,
        deadline: &Deadline,
        is_given: impl Fn() -> bool,
        mut ready: impl FnMut() -> bool,
    ) -> bool {
        if cfg!(loom) {
            return ready();
        }
        let left = deadline.time_left();
        let may_spin = self.spin_time > 0 && left > 0;
        let mut backoff = match self.awaited {
            Awaited::CountingLock(turns) => Some(match may_spin && turns.wait_out_burst() {
                true => Backoff::after_burst(turns),
                false => Backoff::resume(turns, &self.history.gap),
            }),
            Awaited::Lock | Awaited::Event => None,
        };
        let is_backing_off = backoff.as_ref().is_some_and(Backoff::is_waiting);
        let mut ready = || match &mut backoff {
            Some(backoff) => is_given() || backoff.look(&mut ready),
            None => is_given() || ready(),
        };
        if may_spin && self.spin(is_backing_off, &mut ready) {
            return true;
        }
        let left = left.saturating_sub(self.spin_time);
        self.yield_time + self.extra_time > 0 && left > 0 && self.keep_yielding(left, &mut ready)
    }

    #[inline]
    fn spin(&self, is_backing_off: bool, ready: &mut impl FnMut() -> bool) -> bool {
        let waited = match self.awaited {
            Awaited::Lock | Awaited::CountingLock(_) if !is_backing_off => {
                spin::for_lock(self.object, self.spin_time, ready)
            }
            _ => spin::steadily(self.spin_time, ready),
        };
        let cost = waited.unwrap_or(self.spin_time);
        self.settle_short(&self.history.spinning, waited.is_some(), cost);
        waited.is_some()
    }

    /// Out of line and not generic, since its system calls cost far more than that.
    #[inline(never)]
    fn keep_yielding(&self, left: u64, ready: &mut dyn FnMut() -> bool) -> bool {
        let may_yield = yielding::is_allowed();
        if self.yield_time > 0 && may_yield {
            let (is_ready, cost) =
                yielding::until(self.yield_time, left.min(LONGEST_BUSY_WAIT), ready);
            self.settle_short(&self.history.yielding, is_ready, cost);
            if is_ready {
                return true;
            }
        }
        let time = self.extra_time.min(left.saturating_sub(self.yield_time));
        if time == 0 {
            return false;
        }
        let (is_ready, cost) = if may_yield {
            yielding::until(time, time, ready)
        } else {
            spin::steadily(time, ready).map_or((false, time), |waited| (true, waited))
        };
        let (earned, spent) = match (is_ready, self.is_eager) {
            (true, false) => (self.worth, cost),
            (true, true) => (LONGEST_BUSY_WAIT / 2, 0),
            (false, false) => (0, cost),
            (false, true) => (0, time),
        };
        self.history.extending.settle(&LONG, earned, spent);
        is_ready
    }

    fn settle_short(&self, budget: &Budget, is_ready: bool, cost: u64) {
        let (earned, spent) = match (is_ready, self.is_eager) {
            (true, false) => (self.worth, cost),
            (true, true) => (SLEEP_COST, 0),
            (false, _) => (0, cost),
        };
        let subsidy = earned.saturating_sub(spent) / SUBSIDY;
        budget.settle(&SHORT, earned - subsidy, spent);
        self.history.extending.settle(&LONG, subsidy, 0);
    }
}

/// Records that the calling thread has released a waiter. A thread that both waits and wakes also spares
/// its partners a sleep by answering soon, so its next few waits earn treble. A worker that only takes
/// jobs from outside never gets that.
#[inline]
pub fn note_partner() {
    const PARTNERED_WAITS: u8 = 8;
    if !cfg!(loom) {
        (History::own().partnered_waits).store(PARTNERED_WAITS, Relaxed);
    }
}

/// Calls `ready` until it returns true, for as long as staying awake has been paying for this
/// thread and `object` (an address). False means: go to sleep. `ready` may not be called at all.
#[inline(always)]
pub fn busy_wait(
    object: usize,
    awaited: Awaited,
    deadline: &Deadline,
    mut ready: impl FnMut() -> bool,
) -> bool {
    busy_wait_shared(object, awaited, deadline, &mut ready)
}

#[inline(never)]
fn busy_wait_shared(
    object: usize,
    awaited: Awaited,
    deadline: &Deadline,
    ready: &mut dyn FnMut() -> bool,
) -> bool {
    Plan::new(object, awaited).is_some_and(|plan| plan.follow_shared(deadline, ready))
}

/// [`busy_wait`] for a fast hand-over. Each use costs about 2 KB of code.
#[inline]
pub fn busy_wait_inline(
    object: usize,
    awaited: Awaited,
    deadline: &Deadline,
    ready: impl FnMut() -> bool,
) -> bool {
    Plan::new(object, awaited).is_some_and(|plan| plan.follow(deadline, ready))
}

/// Waits for something whose coming wakes nobody: busy-waits, then naps for an eighth of the time
/// waited so far. The naps let a holder of lower priority run. False means that `deadline` came.
#[inline(always)]
pub fn poll(
    object: usize,
    awaited: Awaited,
    deadline: &Deadline,
    mut ready: impl FnMut() -> bool,
) -> bool {
    poll_shared(object, awaited, deadline, &mut ready)
}

#[inline(never)]
fn poll_shared(
    object: usize,
    awaited: Awaited,
    deadline: &Deadline,
    ready: &mut dyn FnMut() -> bool,
) -> bool {
    // A claimant has to look at a lock before its claim expires.
    let longest_nap = match awaited {
        Awaited::Lock | Awaited::CountingLock(_) => CLAIM_TIMEOUT / 4,
        Awaited::Event => 10 * MILLISECOND,
    };
    // Eager, because a nap also costs all the time by which it overshoots.
    let plan = || Plan::with(object, awaited, true);
    let start = rough_now();
    while !(ready() || plan().is_some_and(|plan| plan.follow_shared(deadline, ready))) {
        let nap = (rough_since(start) / 8).clamp(10 * MICROSECOND, longest_nap);
        let wake = deadline.nap(nap);
        // A thread that may not nap can still keep looking.
        if wake == Wake::TimedOut || (matches!(wake, Wake::Failed(_)) && !deadline.outlasts(0)) {
            return ready();
        }
    }
    true
}
