//! Condition variables. A private one is never really waited on: see [`crate::queue`].

use std::sync::OnceLock;

use libc::{
    CLOCK_MONOTONIC, CLOCK_REALTIME, EINVAL, ETIMEDOUT, c_int, clockid_t, pthread_cond_t,
    pthread_mutex_t, timespec,
};

use super::cancellation;
use super::locks::{self, Lock};
use super::time::{self, Limit};
use crate::thread::{Held, On, PointKind};
use crate::turn::{Resumed, Turn};

type Condvar = *mut pthread_cond_t;
type Mutex = *mut pthread_mutex_t;
type Bytes = [u8; size_of::<pthread_cond_t>()];

hooks! {
    fn pthread_cond_init(it: Condvar, attributes: *const libc::pthread_condattr_t) -> c_int = |_|
        real::pthread_cond_init(it, attributes);
    fn pthread_cond_wait(it: Condvar, mutex: Mutex) -> c_int = |turn|
        wait_either(turn, "pthread_cond_wait", it, mutex, Limit::None);
    fn pthread_cond_timedwait(it: Condvar, mutex: Mutex, time: *const timespec) -> c_int = |turn|
        wait_either(turn, "pthread_cond_timedwait", it, mutex, Limit::At(clock(it), time));
    fn pthread_cond_clockwait(
        it: Condvar, mutex: Mutex, clock: clockid_t, time: *const timespec
    ) -> c_int = |turn|
        wait_either(turn, "pthread_cond_clockwait", it, mutex, Limit::At(clock, time));
    fn pthread_cond_signal(it: Condvar) -> c_int = |turn|
        wake(turn, "pthread_cond_signal", it, 1, real::pthread_cond_signal);
    fn pthread_cond_broadcast(it: Condvar) -> c_int = |turn|
        wake(turn, "pthread_cond_broadcast", it, usize::MAX, real::pthread_cond_broadcast);
}

/// The bits that the attributes set, found by trying, since layouts differ between libraries.
struct Marks {
    monotonic: Bytes,
    shared: Bytes,
}

static MARKS: OnceLock<Marks> = OnceLock::new();

pub fn prepare() {
    // SAFETY: the pointers are to live objects, which are initialised before they are read.
    let made_with = |clock, sharing| unsafe {
        let (mut attributes, mut condvar) = (std::mem::zeroed(), std::mem::zeroed());
        libc::pthread_condattr_init(&raw mut attributes);
        libc::pthread_condattr_setclock(&raw mut attributes, clock);
        libc::pthread_condattr_setpshared(&raw mut attributes, sharing);
        real::pthread_cond_init(&raw mut condvar, &raw const attributes);
        std::mem::transmute::<pthread_cond_t, Bytes>(condvar)
    };
    let plain = made_with(CLOCK_REALTIME, libc::PTHREAD_PROCESS_PRIVATE);
    let mark = |bytes: Bytes| std::array::from_fn(|index| bytes[index] & !plain[index]);
    MARKS.get_or_init(|| Marks {
        monotonic: mark(made_with(CLOCK_MONOTONIC, libc::PTHREAD_PROCESS_PRIVATE)),
        shared: mark(made_with(CLOCK_REALTIME, libc::PTHREAD_PROCESS_SHARED)),
    });
}

unsafe fn has(condvar: Condvar, mark: fn(&Marks) -> &Bytes) -> bool {
    let bytes = condvar.cast::<Bytes>().read();
    MARKS.get().is_some_and(|marks| {
        mark(marks)
            .iter()
            .zip(bytes)
            .all(|(mark, byte)| byte & mark == *mark)
    })
}

unsafe fn clock(condvar: Condvar) -> clockid_t {
    if has(condvar, |marks| &marks.monotonic) {
        CLOCK_MONOTONIC
    } else {
        CLOCK_REALTIME
    }
}

unsafe fn wait_either(
    turn: &mut Turn,
    name: &'static str,
    condvar: Condvar,
    mutex: Mutex,
    limit: Limit,
) -> c_int {
    if !has(condvar, |marks| &marks.shared) || !crate::idle::is_in_shared_memory(condvar as usize) {
        return wait(
            turn,
            name,
            condvar as usize,
            &locks::mutex(mutex),
            locks::real::pthread_mutex_unlock,
            limit,
        );
    }
    // Another process may signal it, so the wait is real, and a nudge takes the turn away.
    turn.call(name, condvar as usize);
    let Some(deadline) = limit.deadline() else {
        return EINVAL;
    };
    turn.has_peers = true;
    turn.note_release(mutex as usize);
    let time = deadline.map(|deadline| time::in_real_time(turn, deadline));
    let result = turn.outside(|| match time {
        Some(time) => real::pthread_cond_clockwait(condvar, mutex, CLOCK_MONOTONIC, &time),
        None => real::pthread_cond_wait(condvar, mutex),
    });
    turn.thread().held.push(Held {
        address: mutex as usize,
        is_exclusive: true,
    });
    if result == ETIMEDOUT {
        turn.clock = turn.clock.max(deadline.unwrap_or(0));
    }
    result
}

pub unsafe fn wait<T>(
    turn: &mut Turn,
    name: &'static str,
    address: usize,
    mutex: &Lock<T>,
    unlock: unsafe fn(*mut T) -> c_int,
    limit: Limit,
) -> c_int {
    turn.call(name, address);
    let Some(deadline) = limit.deadline() else {
        return EINVAL;
    };
    cancellation::test_cancel(turn);
    let error = locks::release(turn, mutex.object, unlock);
    if error != 0 {
        return error;
    }
    let ticket = turn.queues.join(address);
    let (resumed, is_cancelled) = loop {
        let resumed = turn.block(name, On::Condvar { address, ticket }, deadline);
        let is_cancelled = cancellation::is_cancelled(turn);
        if is_cancelled
            || matches!(resumed, Resumed::TimedOut | Resumed::Spuriously)
            || turn.queues.is_due(address, ticket)
        {
            break (resumed, is_cancelled);
        }
    };
    let is_signalled = turn.queues.leave(address, ticket);
    if is_signalled && is_cancelled {
        // A thread that is cancelled must not use a signal up.
        turn.queues.wake(address, 1);
    }
    // A thread that has timed out can still lose the mutex to one that then signals in vain.
    if !is_signalled {
        turn.call_point(name, mutex.object as usize, PointKind::Choice);
    }
    let error = mutex.acquire(turn, name, Limit::None);
    if is_cancelled {
        cancellation::test_cancel(turn);
    }
    match error {
        0 if resumed == Resumed::TimedOut && !is_signalled => ETIMEDOUT,
        error => error,
    }
}

pub unsafe fn wake<T>(
    turn: &mut Turn,
    name: &'static str,
    condvar: *mut T,
    count: usize,
    real: unsafe fn(*mut T) -> c_int,
) -> c_int {
    turn.call(name, condvar as usize);
    turn.has_news |= turn.queues.wake(condvar as usize, count) > 0;
    turn.thread().spin.note_write();
    // It may wait for waiters of other processes.
    let result = turn.outside(|| real(condvar));
    turn.after_call(condvar as usize);
    result
}
