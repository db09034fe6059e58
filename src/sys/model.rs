//! The kernel as loom models see it: futex queues, a clock, thread ids and priorities.
//!
//! A timed sleep may time out at any point. An untimed one ends only by a wake or by [`disturb`],
//! so a lost wake-up shows as a deadlock.

use super::atomic::{Ordering::SeqCst, fence};
use super::futex::{Address, Queues, Scope, Timeout, Wake, Word};
use core::cell::Cell;
use core::sync::atomic::{AtomicU32, AtomicU64, Ordering::Relaxed};
use loom::sync::{Condvar, Mutex};
use std::sync::Arc;

struct Sleeper {
    thread: u32,
    priority: u8,
    addresses: Vec<Address>,
    queues: Queues,
    ended: Option<Wake>,
    bell: Arc<Condvar>,
}

impl Sleeper {
    fn end(&mut self, why: Wake) {
        self.ended = Some(why);
        self.bell.notify_one();
    }
}

loom::lazy_static! {
    static ref SLEEPERS: Mutex<Vec<Sleeper>> = Mutex::new(Vec::new());
    // Plain atomics: bookkeeping that the model need not permute.
    static ref LAST_THREAD: AtomicU32 = AtomicU32::new(0);
    static ref TIME: AtomicU64 = AtomicU64::new(1);
    static ref TIME_STEP: AtomicU64 = AtomicU64::new(0);
}

loom::thread_local! {
    static THREAD: u32 = LAST_THREAD.fetch_add(1, Relaxed) + 1;
    #[allow(clippy::missing_const_for_thread_local, reason = "loom's macro has no const form")]
    static PRIORITY: Cell<u8> = Cell::new(0);
}

/// Explores `model` with up to `preemptions` forced thread switches in each run.
pub fn check(preemptions: usize, model: impl Fn() + Send + Sync + 'static) {
    let mut builder = loom::model::Builder::new();
    builder.preemption_bound.get_or_insert(preemptions);
    builder.check(move || {
        // First use of a lazy static orders later uses after it, which would hide weak orderings.
        let _ = (&*SLEEPERS, &*LAST_THREAD, &*TIME, &*TIME_STEP);
        model();
    });
}

pub fn thread_id() -> u32 {
    THREAD.with(|id| *id)
}

pub fn priority() -> u8 {
    PRIORITY.with(Cell::get)
}

/// Makes the calling thread a real-time one.
pub fn set_priority(priority: u8) {
    PRIORITY.with(|own| own.set(priority));
}

pub fn rough_now() -> u64 {
    TIME.fetch_add(TIME_STEP.load(Relaxed), Relaxed)
}

/// Time stands still by default. After this call each look at the clock takes `nanoseconds`.
pub fn set_time_step(nanoseconds: u64) {
    TIME_STEP.store(nanoseconds, Relaxed);
}

pub fn wait_in(
    word: &impl Word,
    expected: u32,
    _scope: Scope,
    queues: Queues,
    timeout: Timeout,
) -> Wake {
    sleep(&[(word, expected)], queues, timeout)
}

/// The kernel's `futex_waitv`.
pub fn wait_on_any(words: &[(&impl Word, u32)], timeout: Timeout) -> Wake {
    sleep(words, Queues::ALL, timeout)
}

fn sleep(words: &[(&impl Word, u32)], queues: Queues, timeout: Timeout) -> Wake {
    let (thread, priority) = (thread_id(), priority());
    let mut sleepers = SLEEPERS.lock().unwrap();
    // The kernel has a full barrier here, paired with the one in a wake.
    fence(SeqCst);
    if (words.iter()).any(|(word, expected)| word.watched_half() != *expected) {
        return Wake::Changed;
    }
    let bell = Arc::new(Condvar::new());
    let place = sleepers.partition_point(|earlier| earlier.priority >= priority);
    let sleeper = Sleeper {
        thread,
        priority,
        addresses: words.iter().map(|(word, _)| word.address()).collect(),
        queues,
        ended: None,
        bell: bell.clone(),
    };
    sleepers.insert(place, sleeper);
    if timeout.is_some() {
        drop(sleepers);
        loom::thread::yield_now();
        sleepers = SLEEPERS.lock().unwrap();
    } else {
        sleepers = bell.wait(sleepers).unwrap();
    }
    let place = sleepers.iter().position(|own| own.thread == thread);
    let ended = sleepers.remove(place.unwrap()).ended;
    ended.unwrap_or(Wake::TimedOut)
}

pub fn wake_in(address: Address, count: u32, _scope: Scope, queues: Queues) -> u32 {
    fence(SeqCst);
    let mut sleepers = SLEEPERS.lock().unwrap();
    let chosen = asleep_on(&mut sleepers, address)
        .filter(|sleeper| sleeper.queues.0 & queues.0 != 0)
        .take(count as usize);
    chosen.map(|sleeper| sleeper.end(Wake::Woken)).count() as u32
}

pub fn requeue_all(from: &impl Word, expected: u32, to: Address) -> bool {
    fence(SeqCst);
    let mut sleepers = SLEEPERS.lock().unwrap();
    let unchanged = from.watched_half() == expected;
    if unchanged {
        asleep_on(&mut sleepers, from.address()).for_each(|sleeper| sleeper.addresses = vec![to]);
    }
    unchanged
}

/// Ends the first sleep, if there is one, as a signal (`Interrupted`) or a stray wake (`Woken`)
/// would.
pub fn disturb(how: Wake) {
    let mut sleepers = SLEEPERS.lock().unwrap();
    if let Some(sleeper) = sleepers.iter_mut().find(|sleeper| sleeper.ended.is_none()) {
        sleeper.end(how);
    }
}

fn asleep_on(sleepers: &mut [Sleeper], address: Address) -> impl Iterator<Item = &mut Sleeper> {
    let asleep = move |sleeper: &&mut Sleeper| {
        sleeper.addresses.contains(&address) && sleeper.ended.is_none()
    };
    sleepers.iter_mut().filter(asleep)
}
