//! Priority-inheriting futexes: the queue and the hand-over, but no boost, since loom tries every order.

use super::atomic::AtomicU32;
use super::futex::{Sleeper, compare, count_requeued, dequeue, enqueue, enter_kernel, stay_asleep};
use super::step::in_same_step;
use super::thread::thread_id;
use crate::sys::Result;
use crate::sys::futex::types::{Address, InheritingQueue, Queues, Scope, Timeout, Wake, Word};
use core::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed};

const HAS_WAITERS: u32 = 1 << 31;

/// No wake reaches these.
const NO_QUEUES: Queues = Queues(0);

/// Gives a free word to thread `id`, and otherwise marks it.
fn take_or_mark(word: &AtomicU32, id: u32) -> bool {
    let change = |old| Some(if old == 0 { id } else { old | HAS_WAITERS });
    in_same_step(|| word.fetch_update(AcqRel, Relaxed, change)) == Ok(0)
}

/// A step that conflicts with every other use of the kernel and of `word`.
fn enter_kernel_for(word: &AtomicU32) {
    word.fetch_or(0, Relaxed);
    enter_kernel();
}

/// A sleeper that is handed the word sees that, even if its sleep ends for another reason too.
struct Return<'a>(&'a AtomicU32);

impl Drop for Return<'_> {
    fn drop(&mut self) {
        in_same_step(|| self.0.fetch_or(0, Acquire));
    }
}

fn word_of<'a>(queue: InheritingQueue) -> &'a AtomicU32 {
    // SAFETY: a mutex lives while it has waiters.
    unsafe { &*(queue.word.0 as *const AtomicU32) }
}

pub fn lock_inheriting(word: &AtomicU32, scope: Scope, timeout: Timeout) -> Wake {
    enter_kernel_for(word);
    match take_or_mark(word, thread_id()) {
        true => Wake::Woken,
        false => stay_asleep(vec![(word.address(), scope)], NO_QUEUES, None, timeout),
    }
}

pub fn unlock_inheriting(word: &AtomicU32, scope: Scope) -> Result {
    enter_kernel_for(word);
    let next = dequeue(1, |it| it.keys.contains(&(word.address(), scope))).pop();
    in_same_step(|| word.swap(next.as_ref().map_or(0, |it| it.id | HAS_WAITERS), AcqRel));
    if let Some(sleeper) = next {
        sleeper.end(Wake::Woken);
    }
    Ok(())
}

pub fn wait_until_moved(
    word: &impl Word,
    expected: u32,
    queue: InheritingQueue,
    timeout: Timeout,
) -> Wake {
    enter_kernel();
    if word.watched_half() != expected {
        return Wake::Changed;
    }
    let _return = Return(word_of(queue));
    let keys = vec![(word.address(), queue.scope)];
    stay_asleep(keys, NO_QUEUES, Some(queue.word), timeout)
}

pub fn requeue_inheriting(
    from: Address,
    expected: u32,
    queue: InheritingQueue,
) -> Option<Result<bool>> {
    if let Err(refusal) = compare(from, expected)? {
        return Some(Err(refusal));
    }
    let is_meant = |it: &Sleeper| it.keys == [(from, queue.scope)] && it.target == Some(queue.word);
    let Some(mut sleeper) = dequeue(1, is_meant).pop() else {
        return Some(Ok(false));
    };
    count_requeued(1);
    if take_or_mark(word_of(queue), sleeper.id) {
        sleeper.end(Wake::Woken);
    } else {
        sleeper.keys = vec![(queue.word, queue.scope)];
        enqueue(sleeper);
    }
    Some(Ok(true))
}
