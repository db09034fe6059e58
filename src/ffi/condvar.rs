//! Condition variables.

use super::attributes::{self, Field};
use super::convert::{deadline, object, status, store};
use super::observed;
use super::shared::{dispatch, is_for_glibc};
use crate::sync::Condvar;
use crate::sync::mutex::Mutex;
use crate::sys::clock::Clock;
use crate::sys::futex::Scope;
use crate::sys::{Errno, Result, glibc};
use crate::wait::Deadline;
use crate::watch::{self, Kind};
use libc::{c_int, clockid_t, pthread_cond_t, pthread_condattr_t, pthread_mutex_t, timespec};

const SHARED: Field = Field::flag(0);
const CLOCK: Field = Field::flag(1);

#[cold]
fn in_glibc(mutex: Result<&Mutex>, wait: impl FnOnce() -> c_int) -> c_int {
    mutex.map_or_else(Errno::code, |mutex| mutex.lend_to_glibc(wait))
}

#[unsafe(no_mangle)]
pub unsafe extern "C-unwind" fn pthread_cond_init(
    cond: *mut pthread_cond_t,
    attributes: *const pthread_condattr_t,
) -> c_int {
    observed::confirming(watch::created, Kind::Condvar, cond, move || {
        // SAFETY: the C contract.
        let bits = unsafe { attributes::bits(attributes) };
        let scope = Scope::shared_if(SHARED.of(bits) != 0);
        if is_for_glibc(cond, scope) {
            // SAFETY: the C contract.
            return unsafe { glibc::pthread_cond_init(cond, attributes) };
        }
        let new = Clock::from_id(CLOCK.of(bits)).map(|clock| Condvar::new(clock, scope));
        // SAFETY: the C contract.
        status(new.and_then(|new| unsafe { store(cond, new) }))
    })
}

#[unsafe(no_mangle)]
pub unsafe extern "C-unwind" fn pthread_cond_destroy(cond: *mut pthread_cond_t) -> c_int {
    observed::destroying(Kind::Condvar, cond, move || {
        let ours = |cond: &Condvar| {
            cond.destroy();
            0
        };
        // SAFETY: the C contract.
        unsafe { dispatch(cond, || glibc::pthread_cond_destroy(cond), ours) }
    })
}

#[unsafe(no_mangle)]
pub unsafe extern "C-unwind" fn pthread_cond_signal(cond: *mut pthread_cond_t) -> c_int {
    observed::announcing(watch::signalling, Kind::Condvar, cond, move || {
        let ours = |cond: &Condvar| {
            cond.signal();
            0
        };
        // SAFETY: the C contract.
        unsafe { dispatch(cond, || glibc::pthread_cond_signal(cond), ours) }
    })
}

#[unsafe(no_mangle)]
pub unsafe extern "C-unwind" fn pthread_cond_broadcast(cond: *mut pthread_cond_t) -> c_int {
    observed::announcing(watch::signalling, Kind::Condvar, cond, move || {
        let ours = |cond: &Condvar| {
            cond.broadcast();
            0
        };
        // SAFETY: the C contract.
        unsafe { dispatch(cond, || glibc::pthread_cond_broadcast(cond), ours) }
    })
}

#[unsafe(no_mangle)]
pub unsafe extern "C-unwind" fn pthread_cond_wait(
    cond: *mut pthread_cond_t,
    mutex: *mut pthread_mutex_t,
) -> c_int {
    observed::awaiting(cond, mutex, move || {
        // SAFETY: the C contract.
        let held = unsafe { object(mutex) };
        let ours =
            |cond: &Condvar| status(held.and_then(|held| cond.wait_until(held, &Deadline::NEVER)));
        // SAFETY: the C contract.
        unsafe {
            dispatch(
                cond,
                || in_glibc(held, || glibc::pthread_cond_wait(cond, mutex)),
                ours,
            )
        }
    })
}

#[unsafe(no_mangle)]
pub unsafe extern "C-unwind" fn pthread_cond_timedwait(
    cond: *mut pthread_cond_t,
    mutex: *mut pthread_mutex_t,
    time: *const timespec,
) -> c_int {
    // SAFETY: the C contract.
    unsafe {
        let theirs = || {
            observed::awaiting(cond, mutex, move || {
                in_glibc(object(mutex), || {
                    glibc::pthread_cond_timedwait(cond, mutex, time)
                })
            })
        };
        let ours = |own: &Condvar| pthread_cond_clockwait(cond, mutex, own.clock().id(), time);
        dispatch(cond, theirs, ours)
    }
}

#[unsafe(no_mangle)]
pub unsafe extern "C-unwind" fn pthread_cond_clockwait(
    cond: *mut pthread_cond_t,
    mutex: *mut pthread_mutex_t,
    clock: clockid_t,
    time: *const timespec,
) -> c_int {
    observed::awaiting(cond, mutex, move || {
        // SAFETY: the C contract.
        let (held, deadline) = unsafe { (object(mutex), deadline(clock, time)) };
        let ours = |cond: &Condvar| status(held.and_then(|held| cond.wait_until(held, &deadline?)));
        // SAFETY: the C contract.
        unsafe {
            dispatch(
                cond,
                || {
                    in_glibc(held, || {
                        glibc::pthread_cond_clockwait(cond, mutex, clock, time)
                    })
                },
                ours,
            )
        }
    })
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn pthread_condattr_init(attributes: *mut pthread_condattr_t) -> c_int {
    // SAFETY: the C contract.
    unsafe { attributes::init(attributes) }
}

#[unsafe(no_mangle)]
pub extern "C" fn pthread_condattr_destroy(attributes: *mut pthread_condattr_t) -> c_int {
    attributes::destroy(attributes)
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn pthread_condattr_getpshared(
    attributes: *const pthread_condattr_t,
    sharing: *mut c_int,
) -> c_int {
    // SAFETY: the C contract.
    unsafe { SHARED.get(attributes, sharing) }
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn pthread_condattr_setpshared(
    attributes: *mut pthread_condattr_t,
    sharing: c_int,
) -> c_int {
    // SAFETY: the C contract.
    unsafe { SHARED.set(attributes, sharing) }
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn pthread_condattr_getclock(
    attributes: *const pthread_condattr_t,
    clock: *mut clockid_t,
) -> c_int {
    // SAFETY: the C contract.
    unsafe { CLOCK.get(attributes, clock) }
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn pthread_condattr_setclock(
    attributes: *mut pthread_condattr_t,
    clock: clockid_t,
) -> c_int {
    // SAFETY: the C contract.
    unsafe { CLOCK.set(attributes, clock) }
}
