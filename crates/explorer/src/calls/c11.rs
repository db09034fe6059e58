//! C11's threads, which glibc builds on its own calls without passing through ours.

use libc::{
    CLOCK_REALTIME, EBUSY, EINVAL, ENOMEM, ETIMEDOUT, c_int, pthread_cond_t, pthread_mutex_t,
    pthread_t, timespec,
};

use super::locks::{self, Lock};
use super::time::{self, Limit};
use super::{condvar, rendezvous, threads};
use crate::turn::Turn;

type Mutex = *mut pthread_mutex_t;
type Condvar = *mut pthread_cond_t;
type Time = *const timespec;

/// The errors for `thrd_success`, `thrd_busy`, `thrd_error`, `thrd_nomem` and `thrd_timedout`.
const ERRORS: [c_int; 5] = [0, EBUSY, EINVAL, ENOMEM, ETIMEDOUT];
const THRD_ERROR: c_int = 2;

hooks! {
    fn thrd_join(handle: pthread_t, result: *mut c_int) -> c_int = |turn|
        join(turn, handle, result);
    fn thrd_detach(handle: pthread_t) -> c_int = |turn| status(threads::detach(turn, handle));
    fn thrd_yield() -> () = |turn| drop(threads::give_way(turn));
    fn thrd_sleep(time: Time, left: *mut timespec) -> c_int = |turn| match time::sleep_for(turn, "thrd_sleep", time, left) {
        0 => 0,
        libc::EINTR => -1,
        _ => -2,
    };
    fn mtx_lock(it: Mutex) -> c_int = |turn| status(mutex(it).lock(turn, "mtx_lock", Limit::None));
    fn mtx_trylock(it: Mutex) -> c_int = |turn| status(mutex(it).try_lock(turn, "mtx_trylock"));
    fn mtx_timedlock(it: Mutex, time: Time) -> c_int = |turn|
        status(mutex(it).lock(turn, "mtx_timedlock", Limit::At(CLOCK_REALTIME, time)));
    fn mtx_unlock(it: Mutex) -> c_int = |turn|
        status(locks::unlock(turn, "mtx_unlock", it, unlock));
    fn cnd_wait(it: Condvar, lock: Mutex) -> c_int = |turn|
        status(condvar::wait(turn, "cnd_wait", it as usize, &mutex(lock), unlock, Limit::None));
    fn cnd_timedwait(it: Condvar, lock: Mutex, time: Time) -> c_int = |turn|
        status(condvar::wait(turn, "cnd_timedwait", it as usize, &mutex(lock), unlock, Limit::At(CLOCK_REALTIME, time)));
    fn cnd_signal(it: Condvar) -> c_int = |turn|
        condvar::wake(turn, "cnd_signal", it, 1, real::cnd_signal);
    fn cnd_broadcast(it: Condvar) -> c_int = |turn|
        condvar::wake(turn, "cnd_broadcast", it, usize::MAX, real::cnd_broadcast);
    fn call_once(flag: *mut c_int, routine: rendezvous::Routine) -> () = |turn|
        rendezvous::once(turn, "call_once", flag as usize, || real::call_once(flag, routine));
}

pub fn status(error: c_int) -> c_int {
    ERRORS
        .iter()
        .position(|&it| it == error)
        .map_or(THRD_ERROR, |status| status as c_int)
}

fn error(status: c_int) -> c_int {
    ERRORS.get(status as usize).copied().unwrap_or(EINVAL)
}

fn mutex(object: Mutex) -> Lock<pthread_mutex_t> {
    unsafe fn attempt(object: Mutex) -> c_int {
        error(real::mtx_trylock(object))
    }
    Lock {
        object,
        is_exclusive: true,
        attempt,
        checks_owner: |_| false,
    }
}

unsafe fn unlock(object: Mutex) -> c_int {
    error(real::mtx_unlock(object))
}

unsafe fn join(turn: &mut Turn, handle: pthread_t, result: *mut c_int) -> c_int {
    let mut value = std::ptr::null_mut();
    let error = threads::join(turn, "thrd_join", handle, &raw mut value, Limit::None);
    if error == 0 && !result.is_null() {
        *result = value as usize as c_int;
    }
    status(error)
}
