//! Condition variables.

use super::attributes::{self, Field};
use super::next::{self, Next, invoke, next, step_aside};
use super::observed::{self, Blocking};
use super::shared::{dispatch, is_for_glibc};
use crate::binding;
use crate::ffi::convert::{deadline, object, status, store};
use crate::sync::Condvar;
use crate::sync::mutex::Mutex;
use crate::sys::Errno;
use crate::sys::clock::Clock;
use crate::sys::futex::Scope;
use crate::sys::glibc::{self, Call};
use crate::sys::hint::prepare_to_write;
use crate::wait::Deadline;
use crate::watch::{self, Kind};
use libc::{c_int, clockid_t, pthread_cond_t, pthread_condattr_t, pthread_mutex_t, timespec};

const SHARED: Field = Field::flag(0);
const CLOCK: Field = Field::flag(1);

/// A deadline, and its clock unless that is the variable's own.
type Until = (Option<clockid_t>, *const timespec);

#[cold]
#[inline(never)]
unsafe fn wait_in_glibc(
    cond: *mut pthread_cond_t,
    mutex: *mut pthread_mutex_t,
    until: Option<Until>,
) -> c_int {
    let begin = |record: &_| {
        watch::begin_wait_in(
            record,
            Kind::Condvar,
            cond.addr(),
            mutex.addr(),
            until.is_some(),
        )
    };
    // SAFETY: the C contract.
    unsafe {
        let wait = || match until {
            None => glibc::pthread_cond_wait(cond, mutex),
            Some((None, time)) => glibc::pthread_cond_timedwait(cond, mutex, time),
            Some((Some(clock), time)) => glibc::pthread_cond_clockwait(cond, mutex, clock, time),
        };
        object(mutex).map_or_else(Errno::code, |held: &Mutex| {
            held.lend_to_glibc(|| observed::waiting_in_glibc(begin, wait))
        })
    }
}

unsafe fn wait_until(
    cond: *mut pthread_cond_t,
    mutex: *mut pthread_mutex_t,
    until: Until,
) -> c_int {
    let (clock, time) = until;
    let call = clock.map_or(Call::pthread_cond_timedwait, |_| {
        Call::pthread_cond_clockwait
    });
    // SAFETY: the C contract, also for the next definition of the call.
    unsafe {
        let invoke = move |address| {
            next::with_real_deadline(call, clock, time, &|time| match clock {
                Some(clock) => invoke!(address, cond, mutex, clock, time),
                None => invoke!(address, cond, mutex, time),
            })
        };
        let ours = move |own: &Condvar| {
            let deadline = match clock {
                None if binding::is_time_faked_ahead() => Deadline::new(own.clock(), object(time)?),
                _ => deadline(clock.unwrap_or(own.clock().id()), time),
            };
            own.wait_until(object(mutex)?, &deadline?)
        };
        let next = Next {
            call: Some(call),
            invoke,
        };
        observed::awaiting(next, cond, mutex, Blocking::Limited, move || {
            prepare_to_write(cond);
            dispatch(
                cond,
                || wait_in_glibc(cond, mutex, Some(until)),
                |own| status(ours(own)),
            )
        })
    }
}

#[unsafe(no_mangle)]
pub unsafe extern "C-unwind" fn pthread_cond_init(
    cond: *mut pthread_cond_t,
    attributes: *const pthread_condattr_t,
) -> c_int {
    observed::confirming(
        next::never(),
        watch::created,
        Kind::Condvar,
        cond,
        move || {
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
        },
    )
}

#[unsafe(no_mangle)]
pub unsafe extern "C-unwind" fn pthread_cond_destroy(cond: *mut pthread_cond_t) -> c_int {
    observed::destroying(
        next!(pthread_cond_destroy(cond)),
        Kind::Condvar,
        cond,
        move || {
            let ours = |cond: &Condvar| {
                cond.destroy();
                0
            };
            // SAFETY: the C contract.
            unsafe { dispatch(cond, || glibc::pthread_cond_destroy(cond), ours) }
        },
    )
}

#[unsafe(no_mangle)]
pub unsafe extern "C-unwind" fn pthread_cond_signal(cond: *mut pthread_cond_t) -> c_int {
    observed::announcing(
        next!(pthread_cond_signal(cond)),
        watch::signalling,
        Kind::Condvar,
        cond,
        move || {
            let ours = |cond: &Condvar| {
                cond.signal();
                0
            };
            // SAFETY: the C contract.
            unsafe { dispatch(cond, || glibc::pthread_cond_signal(cond), ours) }
        },
    )
}

#[unsafe(no_mangle)]
pub unsafe extern "C-unwind" fn pthread_cond_broadcast(cond: *mut pthread_cond_t) -> c_int {
    observed::announcing(
        next!(pthread_cond_broadcast(cond)),
        watch::signalling,
        Kind::Condvar,
        cond,
        move || {
            let ours = |cond: &Condvar| {
                cond.broadcast();
                0
            };
            // SAFETY: the C contract.
            unsafe { dispatch(cond, || glibc::pthread_cond_broadcast(cond), ours) }
        },
    )
}

#[unsafe(no_mangle)]
pub unsafe extern "C-unwind" fn pthread_cond_wait(
    cond: *mut pthread_cond_t,
    mutex: *mut pthread_mutex_t,
) -> c_int {
    observed::awaiting(
        next!(pthread_cond_wait(cond, mutex)),
        cond,
        mutex,
        Blocking::Forever,
        move || {
            prepare_to_write(cond);
            // SAFETY: the C contract.
            let held = unsafe { object(mutex) };
            let ours = |cond: &Condvar| {
                status(held.and_then(|held| cond.wait_until(held, &Deadline::NEVER)))
            };
            // SAFETY: the C contract.
            unsafe { dispatch(cond, || wait_in_glibc(cond, mutex, None), ours) }
        },
    )
}

#[unsafe(no_mangle)]
pub unsafe extern "C-unwind" fn pthread_cond_timedwait(
    cond: *mut pthread_cond_t,
    mutex: *mut pthread_mutex_t,
    time: *const timespec,
) -> c_int {
    // SAFETY: the C contract.
    unsafe { wait_until(cond, mutex, (None, time)) }
}

#[unsafe(no_mangle)]
pub unsafe extern "C-unwind" fn pthread_cond_clockwait(
    cond: *mut pthread_cond_t,
    mutex: *mut pthread_mutex_t,
    clock: clockid_t,
    time: *const timespec,
) -> c_int {
    // SAFETY: the C contract.
    unsafe { wait_until(cond, mutex, (Some(clock), time)) }
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn pthread_condattr_init(attributes: *mut pthread_condattr_t) -> c_int {
    step_aside!(pthread_condattr_init(attributes));
    // SAFETY: the C contract.
    unsafe { attributes::init(attributes) }
}

#[unsafe(no_mangle)]
pub extern "C" fn pthread_condattr_destroy(attributes: *mut pthread_condattr_t) -> c_int {
    step_aside!(pthread_condattr_destroy(attributes));
    attributes::destroy(attributes)
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn pthread_condattr_getpshared(
    attributes: *const pthread_condattr_t,
    sharing: *mut c_int,
) -> c_int {
    step_aside!(pthread_condattr_getpshared(attributes, sharing));
    // SAFETY: the C contract.
    unsafe { SHARED.get(attributes, sharing) }
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn pthread_condattr_setpshared(
    attributes: *mut pthread_condattr_t,
    sharing: c_int,
) -> c_int {
    step_aside!(pthread_condattr_setpshared(attributes, sharing));
    // SAFETY: the C contract.
    unsafe { SHARED.set(attributes, sharing) }
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn pthread_condattr_getclock(
    attributes: *const pthread_condattr_t,
    clock: *mut clockid_t,
) -> c_int {
    step_aside!(pthread_condattr_getclock(attributes, clock));
    // SAFETY: the C contract.
    unsafe { CLOCK.get(attributes, clock) }
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn pthread_condattr_setclock(
    attributes: *mut pthread_condattr_t,
    clock: clockid_t,
) -> c_int {
    step_aside!(pthread_condattr_setclock(attributes, clock));
    // SAFETY: the C contract.
    unsafe { CLOCK.set(attributes, clock) }
}
