//! Semaphores.

use super::next::{self, next, step_aside};
use super::observed::{self, Blocking};
use crate::ffi::convert::{deadline, object, status_in_errno, store};
use crate::sync::{Semaphore, named_semaphore};
use crate::sys::Result;
use crate::sys::futex::Scope;
use crate::sys::glibc::Call;
use crate::wait::Deadline;
use crate::watch::{self, Kind};
use core::ffi::CStr;
use libc::{c_char, c_int, c_uint, clockid_t, mode_t, sem_t, timespec};

/// # Safety
/// `name` is null or a C string.
unsafe fn c_string<'a>(name: *const c_char) -> Result<&'a CStr> {
    // SAFETY: the caller's promise.
    unsafe { object::<_, c_char>(name).map(|_| CStr::from_ptr(name)) }
}

#[unsafe(no_mangle)]
pub unsafe extern "C-unwind" fn sem_init(
    semaphore: *mut sem_t,
    shared: c_int,
    value: c_uint,
) -> c_int {
    observed::confirming(
        next!(sem_init(semaphore, shared, value)),
        watch::created,
        Kind::Semaphore,
        semaphore,
        move || {
            let new = Semaphore::new(value, Scope::shared_if(shared != 0));
            // SAFETY: the C contract.
            status_in_errno(new.and_then(|new| unsafe { store(semaphore, new) }))
        },
    )
}

#[unsafe(no_mangle)]
pub unsafe extern "C-unwind" fn sem_destroy(semaphore: *mut sem_t) -> c_int {
    observed::destroying(
        next!(sem_destroy(semaphore)),
        Kind::Semaphore,
        semaphore,
        move || {
            // SAFETY: the C contract.
            status_in_errno(unsafe { object::<_, Semaphore>(semaphore) }.map(drop))
        },
    )
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn sem_open(
    name: *const c_char,
    flags: c_int,
    mode: mode_t,
    value: c_uint,
) -> *mut sem_t {
    let open = || {
        step_aside!(sem_open(name, flags, mode, value));
        // `mode` and `value` hold whatever was in their registers unless `flags` has O_CREAT.
        // SAFETY: the C contract.
        let name = unsafe { c_string(name) };
        match name.and_then(|name| named_semaphore::open(name, flags, mode, value)) {
            Ok(semaphore) => semaphore.as_ptr().cast(),
            Err(error) => {
                error.set();
                libc::SEM_FAILED
            }
        }
    };
    let semaphore = open();
    if semaphore != libc::SEM_FAILED && watch::is_on() {
        // SAFETY: the call has succeeded, so the name is a C string.
        watch::opened(semaphore.addr(), unsafe { CStr::from_ptr(name) }.to_bytes());
    }
    semaphore
}

#[unsafe(no_mangle)]
pub extern "C" fn sem_close(semaphore: *mut sem_t) -> c_int {
    step_aside!(sem_close(semaphore));
    status_in_errno(named_semaphore::close(semaphore.cast()))
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn sem_unlink(name: *const c_char) -> c_int {
    step_aside!(sem_unlink(name));
    // SAFETY: the C contract.
    status_in_errno(unsafe { c_string(name) }.and_then(named_semaphore::unlink))
}

#[unsafe(no_mangle)]
pub unsafe extern "C-unwind" fn sem_post(semaphore: *mut sem_t) -> c_int {
    observed::announcing(
        next!(sem_post(semaphore)),
        watch::signalling,
        Kind::Semaphore,
        semaphore,
        move || {
            // SAFETY: the C contract.
            status_in_errno(unsafe { object(semaphore) }.and_then(Semaphore::post))
        },
    )
}

#[unsafe(no_mangle)]
pub unsafe extern "C-unwind" fn sem_wait(semaphore: *mut sem_t) -> c_int {
    observed::taking_unit(
        next!(sem_wait(semaphore)),
        semaphore,
        Some(Blocking::Forever),
        move || {
            // SAFETY: the C contract.
            let semaphore = unsafe { object::<_, Semaphore>(semaphore) };
            status_in_errno(semaphore.and_then(|semaphore| semaphore.wait_until(&Deadline::NEVER)))
        },
    )
}

#[unsafe(no_mangle)]
pub unsafe extern "C-unwind" fn sem_trywait(semaphore: *mut sem_t) -> c_int {
    observed::taking_unit(next!(sem_trywait(semaphore)), semaphore, None, move || {
        // SAFETY: the C contract.
        status_in_errno(unsafe { object(semaphore) }.and_then(Semaphore::try_wait))
    })
}

#[unsafe(no_mangle)]
pub unsafe extern "C-unwind" fn sem_timedwait(
    semaphore: *mut sem_t,
    time: *const timespec,
) -> c_int {
    // SAFETY: the C contract.
    unsafe { wait_until(Call::sem_timedwait, semaphore, None, time) }
}

#[unsafe(no_mangle)]
pub unsafe extern "C-unwind" fn sem_clockwait(
    semaphore: *mut sem_t,
    clock: clockid_t,
    time: *const timespec,
) -> c_int {
    // SAFETY: the C contract.
    unsafe { wait_until(Call::sem_clockwait, semaphore, Some(clock), time) }
}

unsafe fn wait_until(
    call: Call,
    semaphore: *mut sem_t,
    clock: Option<clockid_t>,
    time: *const timespec,
) -> c_int {
    let next = next::timed(call, semaphore, clock, time);
    let clock = clock.unwrap_or(libc::CLOCK_REALTIME);
    observed::taking_unit(next, semaphore, Some(Blocking::Limited), move || {
        // SAFETY: the C contract.
        let (semaphore, deadline) =
            unsafe { (object::<_, Semaphore>(semaphore), deadline(clock, time)) };
        status_in_errno(semaphore.and_then(|semaphore| semaphore.wait_until(&deadline?)))
    })
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn sem_getvalue(semaphore: *mut sem_t, value: *mut c_int) -> c_int {
    step_aside!(sem_getvalue(semaphore, value));
    // SAFETY: the C contract.
    let current = unsafe { object(semaphore) }.map(Semaphore::value);
    // SAFETY: the C contract.
    status_in_errno(current.and_then(|current| unsafe { store(value, current) }))
}
