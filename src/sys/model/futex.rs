//! Futex queues.
//!
//! Each call is one atomic step. The only memory that it orders is the waker's writes before the
//! return of the sleeper that it woke. A sleep without a limit or an [`Upset`] ends only by a wake,
//! so a lost wake-up shows as a deadlock.

use super::step::{Turnstile, in_same_step};
use super::thread::{self, Upset};
use super::{atomic, clock, memory};
use crate::sys::futex::types::{Address, Queues, Scope, Timeout, Wake, Word};
use crate::sys::{Errno, Result};
use core::cell::{Cell, RefCell};
use core::sync::atomic::Ordering::{Acquire, Release};
use std::rc::Rc;

/// When a sleep ends by itself, unless the search spends a preemption on another moment.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Pace {
    /// Once another thread has run as far as it can.
    Late,
    /// At once, the first time for each thread. Every time would starve the other threads.
    Early,
}

pub(super) struct Sleeper {
    pub id: u32,
    /// The inheriting word that it named, if it can be moved there and not be woken.
    pub target: Option<Address>,
    thread: loom::thread::Thread,
    priority: u8,
    /// A private wake does not reach a shared sleeper, nor the reverse.
    pub keys: Vec<(Address, Scope)>,
    queues: Queues,
    ended: Rc<Cell<Option<Wake>>>,
}

impl Sleeper {
    pub fn end(self, why: Wake) {
        self.ended.set(Some(why));
        self.thread.unpark();
    }
}

#[derive(Default)]
struct Kernel {
    calls: Turnstile,
    /// Released by each thread that falls asleep, for `await_sleepers` alone.
    arrivals: loom::sync::atomic::AtomicBool,
}

thread_local! {
    /// By priority, and then by arrival.
    static SLEEPERS: RefCell<Vec<Sleeper>> = const { RefCell::new(Vec::new()) };
    static KERNEL: RefCell<Option<Rc<Kernel>>> = const { RefCell::new(None) };
    static REQUEUED: Cell<usize> = const { Cell::new(0) };
    static PACE: Cell<Pace> = const { Cell::new(Pace::Late) };
    static PACE_MATTERED: Cell<bool> = const { Cell::new(false) };
}

pub(super) fn reset(pace: Pace) {
    SLEEPERS.with_borrow_mut(Vec::clear);
    KERNEL.set(Some(Rc::default()));
    REQUEUED.set(0);
    PACE.set(pace);
}

pub(super) fn take_whether_pace_mattered() -> bool {
    PACE_MATTERED.take()
}

fn kernel() -> Rc<Kernel> {
    let kernel = KERNEL.with_borrow(Clone::clone);
    kernel.expect("models run inside `model::check`")
}

pub(super) fn enter_kernel() {
    kernel().calls.pass();
}

pub(super) fn enqueue(sleeper: Sleeper) {
    SLEEPERS.with_borrow_mut(|sleepers| {
        let place = sleepers.partition_point(|earlier| earlier.priority >= sleeper.priority);
        sleepers.insert(place, sleeper);
    });
}

pub(super) fn dequeue(most: usize, is_chosen: impl Fn(&Sleeper) -> bool) -> Vec<Sleeper> {
    SLEEPERS.with_borrow_mut(|sleepers| {
        let chosen = sleepers.extract_if(.., |sleeper| is_chosen(sleeper));
        chosen.take(most).collect()
    })
}

pub fn wait_in(
    word: &impl Word,
    expected: u32,
    scope: Scope,
    queues: Queues,
    timeout: Timeout,
) -> Wake {
    sleep(&[(word, expected)], scope, queues, timeout)
}

/// The kernel's `futex_waitv`, on shared words.
pub fn wait_on_any(words: &[(&impl Word, u32)], timeout: Timeout) -> Wake {
    sleep(words, Scope::Shared, Queues::ALL, timeout)
}

fn sleep(words: &[(&impl Word, u32)], scope: Scope, queues: Queues, timeout: Timeout) -> Wake {
    enter_kernel();
    if (words.iter()).any(|(word, expected)| word.watched_half() != *expected) {
        return Wake::Changed;
    }
    let keys = words.iter().map(|(word, _)| (word.address(), scope));
    stay_asleep(keys.collect(), queues, None, timeout)
}

/// The rest of a step in which the thread has found that it must sleep.
pub(super) fn stay_asleep(
    keys: Vec<(Address, Scope)>,
    queues: Queues,
    target: Option<Address>,
    timeout: Timeout,
) -> Wake {
    in_same_step(|| kernel().arrivals.swap(true, Release));
    let ended = Rc::new(Cell::new(None));
    enqueue(Sleeper {
        id: thread::thread_id(),
        target,
        thread: loom::thread::current(),
        priority: thread::priority(),
        keys,
        queues,
        ended: ended.clone(),
    });
    let upset = thread::take_upset();
    if timeout.is_some() || upset.is_some() {
        sleep_briefly();
        dequeue(1, |sleeper| Rc::ptr_eq(&sleeper.ended, &ended));
    } else {
        while ended.get().is_none() {
            loom::thread::park();
        }
    }
    match (ended.get(), upset) {
        (_, Some(Upset::Cancellation)) => thread::cancel_now(),
        (Some(wake), _) => wake,
        (None, Some(Upset::StrayWake)) => Wake::Woken,
        (None, Some(Upset::Signal)) => Wake::Interrupted,
        (None, Some(Upset::Refusal)) => Wake::Failed(crate::sys::Errno::EINVAL),
        (None, None) => {
            clock::note_full_sleep();
            Wake::TimedOut
        }
    }
}

fn sleep_briefly() {
    PACE_MATTERED.set(true);
    let is_first = !thread::with_own(|own| own.has_slept_briefly.replace(true));
    if !(is_first && PACE.get() == Pace::Early) {
        loom::thread::yield_now();
    }
    enter_kernel();
}

pub fn wake_in(address: Address, count: u32, scope: Scope, queues: Queues) -> u32 {
    enter_kernel();
    let woken = dequeue(count as usize, |sleeper| {
        sleeper.keys.contains(&(address, scope)) && sleeper.queues.0 & queues.0 != 0
    });
    let count = woken.len() as u32;
    for sleeper in woken {
        sleeper.end(Wake::Woken);
    }
    count
}

pub fn compare(address: Address, expected: u32) -> Option<Result> {
    enter_kernel();
    Some(match atomic::read_exposed(address.0) {
        Some(value) if value == expected => Ok(()),
        Some(_) => Err(Errno::EAGAIN),
        None => Err(Errno::EFAULT),
    })
}

pub fn requeue_all(from: Address, expected: u32, to: Address) -> Option<Result<usize>> {
    if let Err(refusal) = compare(from, expected)? {
        return Some(Err(refusal));
    }
    let from = (from, Scope::Private);
    let sleepers = dequeue(usize::MAX, |sleeper| {
        sleeper.keys.contains(&from) && sleeper.target.is_none()
    });
    let count = sleepers.len();
    count_requeued(count);
    for sleeper in sleepers {
        let keys = vec![(to, Scope::Private)];
        enqueue(Sleeper { keys, ..sleeper });
    }
    Some(Ok(count))
}

pub(super) fn count_requeued(count: usize) {
    REQUEUED.set(REQUEUED.get() + count);
}

/// How many sleepers have been moved to another word in this run.
pub fn requeued() -> usize {
    REQUEUED.get()
}

/// Ends the first sleep, if there is one, as a signal (`Interrupted`) or a stray wake (`Woken`)
/// would. [`thread::upset_next_sleep`] does the like without a second thread.
pub fn disturb(how: Wake) {
    enter_kernel();
    for sleeper in dequeue(1, |_| true) {
        sleeper.end(how);
    }
}

/// Returns once `count` threads are asleep, ordered after what they did before.
pub fn await_sleepers(count: usize) {
    while SLEEPERS.with_borrow(Vec::len) < count {
        loom::thread::yield_now();
    }
    kernel().arrivals.swap(true, Acquire);
}
