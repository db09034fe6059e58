//! C11 threads: mutexes, condition variables and `call_once`.

#![allow(non_camel_case_types, reason = "C's names")]

use super::condvar::{
    pthread_cond_broadcast, pthread_cond_destroy, pthread_cond_init, pthread_cond_signal,
    pthread_cond_timedwait, pthread_cond_wait,
};
use super::mutex::{
    pthread_mutex_destroy, pthread_mutex_lock, pthread_mutex_timedlock, pthread_mutex_trylock,
    pthread_mutex_unlock,
};
use super::next::{self, invoke, step_aside};
use super::observed;
use super::once::pthread_once;
use crate::ffi::convert::{status, store};
use crate::sync::mutex::{Kind, Mutex};
use crate::sys::glibc::Call;
use crate::wait::{Awaited, Deadline, poll};
use crate::{binding, watch};
use libc::{c_int, timespec};

#[repr(transparent)]
pub struct mtx_t(libc::pthread_mutex_t);

#[repr(transparent)]
pub struct cnd_t(libc::pthread_cond_t);

#[repr(transparent)]
pub struct once_flag(libc::pthread_once_t);

const MTX_RECURSIVE: c_int = 1;
const MTX_TIMED: c_int = 2;

const THRD_SUCCESS: c_int = 0;
const THRD_BUSY: c_int = 1;
const THRD_ERROR: c_int = 2;
const THRD_TIMEDOUT: c_int = 4;

#[inline(always)]
fn outcome(status: c_int) -> c_int {
    match status {
        0 => THRD_SUCCESS,
        libc::EBUSY => THRD_BUSY,
        libc::ETIMEDOUT => THRD_TIMEDOUT,
        _ => THRD_ERROR,
    }
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn mtx_init(mutex: *mut mtx_t, kind: c_int) -> c_int {
    step_aside!(mtx_init(mutex, kind));
    let recursive = kind & !MTX_TIMED == MTX_RECURSIVE;
    let kind = if recursive {
        Kind::RECURSIVE
    } else {
        Kind::NORMAL
    };
    // SAFETY: the C contract.
    let initialise = move || status(unsafe { store(mutex, Mutex::new(kind)) });
    outcome(observed::confirming(
        next::never(),
        watch::created,
        watch::Kind::Mutex,
        mutex,
        initialise,
    ))
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn mtx_destroy(mutex: *mut mtx_t) {
    step_aside!(mtx_destroy(mutex));
    // SAFETY: the C contract.
    unsafe { pthread_mutex_destroy(mutex.cast()) };
}

#[unsafe(no_mangle)]
pub unsafe extern "C-unwind" fn mtx_lock(mutex: *mut mtx_t) -> c_int {
    step_aside!(mtx_lock(mutex));
    // SAFETY: the C contract.
    outcome(unsafe { pthread_mutex_lock(mutex.cast()) })
}

#[unsafe(no_mangle)]
pub unsafe extern "C-unwind" fn mtx_trylock(mutex: *mut mtx_t) -> c_int {
    step_aside!(mtx_trylock(mutex));
    // SAFETY: the C contract.
    outcome(unsafe { pthread_mutex_trylock(mutex.cast()) })
}

#[unsafe(no_mangle)]
pub unsafe extern "C-unwind" fn mtx_unlock(mutex: *mut mtx_t) -> c_int {
    step_aside!(mtx_unlock(mutex));
    // SAFETY: the C contract.
    outcome(unsafe { pthread_mutex_unlock(mutex.cast()) })
}

#[unsafe(no_mangle)]
pub unsafe extern "C-unwind" fn mtx_timedlock(mutex: *mut mtx_t, time: *const timespec) -> c_int {
    if let Some(address) = binding::next(Call::mtx_timedlock, 0) {
        return (next::timed(Call::mtx_timedlock, mutex, None, time).invoke)(address);
    }
    // SAFETY: the C contract.
    outcome(unsafe { pthread_mutex_timedlock(mutex.cast(), time) })
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn cnd_init(cond: *mut cnd_t) -> c_int {
    step_aside!(cnd_init(cond));
    // SAFETY: the C contract.
    outcome(unsafe { pthread_cond_init(cond.cast(), core::ptr::null()) })
}

#[unsafe(no_mangle)]
pub unsafe extern "C-unwind" fn cnd_destroy(cond: *mut cnd_t) {
    step_aside!(cnd_destroy(cond));
    // SAFETY: the C contract.
    unsafe { pthread_cond_destroy(cond.cast()) };
}

#[unsafe(no_mangle)]
pub unsafe extern "C-unwind" fn cnd_signal(cond: *mut cnd_t) -> c_int {
    step_aside!(cnd_signal(cond));
    // SAFETY: the C contract.
    outcome(unsafe { pthread_cond_signal(cond.cast()) })
}

#[unsafe(no_mangle)]
pub unsafe extern "C-unwind" fn cnd_broadcast(cond: *mut cnd_t) -> c_int {
    step_aside!(cnd_broadcast(cond));
    // SAFETY: the C contract.
    outcome(unsafe { pthread_cond_broadcast(cond.cast()) })
}

#[unsafe(no_mangle)]
pub unsafe extern "C-unwind" fn cnd_wait(cond: *mut cnd_t, mutex: *mut mtx_t) -> c_int {
    step_aside!(cnd_wait(cond, mutex));
    // SAFETY: the C contract.
    outcome(unsafe { pthread_cond_wait(cond.cast(), mutex.cast()) })
}

#[unsafe(no_mangle)]
pub unsafe extern "C-unwind" fn cnd_timedwait(
    cond: *mut cnd_t,
    mutex: *mut mtx_t,
    time: *const timespec,
) -> c_int {
    if let Some(address) = binding::next(Call::cnd_timedwait, 0) {
        // SAFETY: the C contract, for another definition of this function.
        return unsafe {
            let wait = |time| invoke!(address, cond, mutex, time);
            next::with_real_deadline(Call::cnd_timedwait, None, time, &wait)
        };
    }
    // SAFETY: the C contract.
    outcome(unsafe { pthread_cond_timedwait(cond.cast(), mutex.cast(), time) })
}

#[unsafe(no_mangle)]
pub unsafe extern "C-unwind" fn call_once(
    flag: *mut once_flag,
    initialise: Option<unsafe extern "C-unwind" fn()>,
) {
    step_aside!(call_once(flag, initialise));
    // SAFETY: the C contract.
    let has_run = move || unsafe { pthread_once(flag.cast(), initialise) } == 0;
    // There is no way to report that the kernel refused the wait, so look until the run is over.
    if !has_run() && !flag.is_null() && initialise.is_some() {
        poll(flag as usize, Awaited::Event, &Deadline::NEVER, has_run);
    }
}
