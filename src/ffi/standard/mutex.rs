//! Mutexes.

use super::attributes;
use super::mutex_attr::new_mutex;
use super::next::{self, next, step_aside};
use super::observed::{self, Blocking};
use crate::ffi::convert::{deadline, object, status, store};
use crate::sync::mutex::Mutex;
use crate::sys::Errno;
use crate::sys::clock::Clock;
use crate::sys::glibc::Call;
use crate::watch::{self, Kind};
use libc::{c_int, clockid_t, pthread_mutex_t, pthread_mutexattr_t, timespec};

#[unsafe(no_mangle)]
pub unsafe extern "C-unwind" fn pthread_mutex_init(
    mutex: *mut pthread_mutex_t,
    attributes: *const pthread_mutexattr_t,
) -> c_int {
    observed::confirming(
        next!(pthread_mutex_init(mutex, attributes)),
        watch::created,
        Kind::Mutex,
        mutex,
        move || {
            // SAFETY: the C contract.
            status(unsafe {
                new_mutex(attributes::bits(attributes)).and_then(|new| store(mutex, new))
            })
        },
    )
}

#[unsafe(no_mangle)]
pub unsafe extern "C-unwind" fn pthread_mutex_destroy(mutex: *mut pthread_mutex_t) -> c_int {
    observed::destroying(
        next!(pthread_mutex_destroy(mutex)),
        Kind::Mutex,
        mutex,
        move || {
            // SAFETY: the C contract.
            status(unsafe { object(mutex) }.and_then(Mutex::destroy))
        },
    )
}

#[unsafe(no_mangle)]
pub unsafe extern "C-unwind" fn pthread_mutex_lock(mutex: *mut pthread_mutex_t) -> c_int {
    observed::taking(
        next!(pthread_mutex_lock(mutex)),
        Kind::Mutex,
        mutex,
        Blocking::Forever,
        #[inline(always)]
        move || {
            // SAFETY: the C contract.
            status(unsafe { object(mutex) }.and_then(Mutex::lock))
        },
    )
}

#[unsafe(no_mangle)]
pub unsafe extern "C-unwind" fn pthread_mutex_trylock(mutex: *mut pthread_mutex_t) -> c_int {
    observed::taking(
        next!(pthread_mutex_trylock(mutex)),
        Kind::Mutex,
        mutex,
        Blocking::Limited,
        #[inline(always)]
        move || {
            // SAFETY: the C contract.
            status(unsafe { object(mutex) }.and_then(Mutex::try_lock))
        },
    )
}

#[unsafe(no_mangle)]
pub unsafe extern "C-unwind" fn pthread_mutex_timedlock(
    mutex: *mut pthread_mutex_t,
    time: *const timespec,
) -> c_int {
    // SAFETY: the C contract.
    unsafe { lock_until(Call::pthread_mutex_timedlock, mutex, None, time) }
}

#[unsafe(no_mangle)]
pub unsafe extern "C-unwind" fn pthread_mutex_clocklock(
    mutex: *mut pthread_mutex_t,
    clock: clockid_t,
    time: *const timespec,
) -> c_int {
    // SAFETY: the C contract.
    unsafe { lock_until(Call::pthread_mutex_clocklock, mutex, Some(clock), time) }
}

unsafe fn lock_until(
    call: Call,
    mutex: *mut pthread_mutex_t,
    clock: Option<clockid_t>,
    time: *const timespec,
) -> c_int {
    let next = next::timed(call, mutex, clock, time);
    let clock = clock.unwrap_or(libc::CLOCK_REALTIME);
    observed::taking(next, Kind::Mutex, mutex, Blocking::Limited, move || {
        // SAFETY: the C contract.
        let (mutex, deadline) = unsafe { (object(mutex), deadline(clock, time)) };
        status(mutex.and_then(|mutex: &Mutex| match deadline {
            Ok(deadline) => mutex.lock_until(&deadline),
            // A bad time is an error only for a call that would block; a bad clock always is.
            Err(error) => Clock::from_id(clock).and_then(|_| match mutex.try_lock() {
                Err(Errno::EBUSY) => Err(error),
                result => result,
            }),
        }))
    })
}

#[unsafe(no_mangle)]
pub unsafe extern "C-unwind" fn pthread_mutex_unlock(mutex: *mut pthread_mutex_t) -> c_int {
    observed::releasing(
        next!(pthread_mutex_unlock(mutex)),
        Kind::Mutex,
        mutex,
        #[inline(always)]
        move || {
            // SAFETY: the C contract.
            status(unsafe { object(mutex) }.and_then(Mutex::unlock))
        },
    )
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn pthread_mutex_consistent(mutex: *mut pthread_mutex_t) -> c_int {
    step_aside!(pthread_mutex_consistent(mutex));
    // SAFETY: the C contract.
    status(unsafe { object(mutex) }.and_then(Mutex::make_consistent))
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn pthread_mutex_getprioceiling(
    mutex: *const pthread_mutex_t,
    ceiling: *mut c_int,
) -> c_int {
    step_aside!(pthread_mutex_getprioceiling(mutex, ceiling));
    // SAFETY: the C contract.
    status(unsafe {
        object(mutex)
            .and_then(Mutex::ceiling)
            .and_then(|value| store(ceiling, value))
    })
}

#[unsafe(no_mangle)]
pub unsafe extern "C-unwind" fn pthread_mutex_setprioceiling(
    mutex: *mut pthread_mutex_t,
    ceiling: c_int,
    old_ceiling: *mut c_int,
) -> c_int {
    step_aside!(pthread_mutex_setprioceiling(mutex, ceiling, old_ceiling));
    // SAFETY: the C contract.
    let old = unsafe { object(mutex) }.and_then(|mutex: &Mutex| mutex.set_ceiling(ceiling));
    // SAFETY: the C contract.
    status(old.map(|old| unsafe { store(old_ceiling, old) }.unwrap_or(())))
}
