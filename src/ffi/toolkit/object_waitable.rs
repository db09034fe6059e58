//! Waitable objects: mutexes, semaphores, events and timers with Windows' rules.
//!
//! A successful wait takes the object: it owns a mutex, subtracts one from a semaphore, and resets
//! an event or a timer unless that is manual-reset. Waiters are served in order of arrival, but
//! those that wait for all of several objects come last. A call meant for another kind of object
//! gives `EINVAL`.
//!
//! These need Linux 5.16. On an older kernel, creating or opening one gives `ENOSYS`.

#![allow(non_camel_case_types, reason = "C's names")]

use super::object::{self, Out, borrow, run};
use crate::sys::clock::from_timespec;
use crate::sys::{Errno, Result};
use crate::toolkit::waitable::{Kind, MAX_OBJECTS, Waitable};
use core::ffi::{c_char, c_int, c_uint};
use core::time::Duration;
use libc::{mode_t, timespec};

/// A handle to a waitable object of any kind.
pub type rsync_waitable_t = Waitable;

/// For a mutex: the creating thread owns it.
pub const RSYNC_WAITABLE_OWNED: u32 = 1;
/// For an event or a timer: it stays signalled, and releases every waiter, until it is reset or
/// armed again. Otherwise each signal releases one waiter.
pub const RSYNC_WAITABLE_MANUAL_RESET: u32 = 2;
/// For an event: it starts signalled.
pub const RSYNC_WAITABLE_SIGNALLED: u32 = 4;
/// The most objects in one wait.
pub const RSYNC_WAITABLE_MAX_OBJECTS: usize = 64;

const _: () = assert!(RSYNC_WAITABLE_MAX_OBJECTS == MAX_OBJECTS);

/// Says which of the `allowed` flags are given, and refuses any other.
fn parse<const N: usize>(flags: c_uint, allowed: [u32; N]) -> Result<[bool; N]> {
    let unknown = allowed.iter().fold(flags, |rest, flag| rest & !flag);
    let given = allowed.map(|flag| flags & flag != 0);
    (unknown == 0).then_some(given).ok_or(Errno::EINVAL)
}

fn duration(time: &timespec) -> Result<Duration> {
    let is_valid = time.tv_sec >= 0 && (0..1_000_000_000).contains(&time.tv_nsec);
    is_valid.then(|| from_timespec(time)).ok_or(Errno::EINVAL)
}

/// Creates a recursive mutex. `flags` is 0 or `RSYNC_WAITABLE_OWNED`.
#[unsafe(no_mangle)]
pub unsafe extern "C-unwind" fn rsync_waitable_create_mutex(
    name: *const c_char,
    mode: mode_t,
    flags: c_uint,
    mutex: *mut *mut rsync_waitable_t,
) -> c_int {
    // SAFETY: the module's contract.
    unsafe {
        object::create(name, mutex, |name| {
            let [owned] = parse(flags, [RSYNC_WAITABLE_OWNED])?;
            Waitable::create(name, mode, Kind::Mutex, (!owned).into())
        })
    }
}

/// Creates a semaphore. `maximum` is at least 1, and at least `count`.
#[unsafe(no_mangle)]
pub unsafe extern "C-unwind" fn rsync_waitable_create_semaphore(
    name: *const c_char,
    mode: mode_t,
    count: c_uint,
    maximum: c_uint,
    semaphore: *mut *mut rsync_waitable_t,
) -> c_int {
    // SAFETY: the module's contract.
    unsafe {
        object::create(name, semaphore, |name| {
            Waitable::create(name, mode, Kind::Semaphore { maximum }, count)
        })
    }
}

/// Creates an event. `flags` may hold `RSYNC_WAITABLE_MANUAL_RESET` and `RSYNC_WAITABLE_SIGNALLED`.
#[unsafe(no_mangle)]
pub unsafe extern "C-unwind" fn rsync_waitable_create_event(
    name: *const c_char,
    mode: mode_t,
    flags: c_uint,
    event: *mut *mut rsync_waitable_t,
) -> c_int {
    // SAFETY: the module's contract.
    unsafe {
        object::create(name, event, |name| {
            let allowed = [RSYNC_WAITABLE_MANUAL_RESET, RSYNC_WAITABLE_SIGNALLED];
            let [manual_reset, signalled] = parse(flags, allowed)?;
            Waitable::create(name, mode, Kind::Event { manual_reset }, signalled.into())
        })
    }
}

/// Creates a timer that is not yet armed. `flags` is 0 or `RSYNC_WAITABLE_MANUAL_RESET`.
#[unsafe(no_mangle)]
pub unsafe extern "C-unwind" fn rsync_waitable_create_timer(
    name: *const c_char,
    mode: mode_t,
    flags: c_uint,
    timer: *mut *mut rsync_waitable_t,
) -> c_int {
    // SAFETY: the module's contract.
    unsafe {
        object::create(name, timer, |name| {
            let [manual_reset] = parse(flags, [RSYNC_WAITABLE_MANUAL_RESET])?;
            Waitable::create(name, mode, Kind::Timer { manual_reset }, 0)
        })
    }
}

/// Opens a named object of any of the four kinds.
#[unsafe(no_mangle)]
pub unsafe extern "C-unwind" fn rsync_waitable_open(
    name: *const c_char,
    object: *mut *mut rsync_waitable_t,
) -> c_int {
    // SAFETY: the module's contract.
    unsafe { object::open(name, object) }
}

/// Frees a handle. A mutex stays with its owner.
#[unsafe(no_mangle)]
pub unsafe extern "C-unwind" fn rsync_waitable_close(object: *mut rsync_waitable_t) -> c_int {
    // SAFETY: the module's contract.
    unsafe { object::close(object) }
}

/// Removes a name, even that of a damaged object. Open handles go on working.
#[unsafe(no_mangle)]
pub unsafe extern "C-unwind" fn rsync_waitable_unlink(name: *const c_char) -> c_int {
    // SAFETY: the module's contract.
    unsafe { object::unlink::<Waitable>(name) }
}

/// Gives up a mutex once; its owner does so once for each time it took it.
/// `EPERM`: the calling thread is not the owner.
#[unsafe(no_mangle)]
pub unsafe extern "C-unwind" fn rsync_waitable_unlock(mutex: *mut rsync_waitable_t) -> c_int {
    // SAFETY: the module's contract.
    run(|| unsafe { borrow(mutex) }?.unlock())
}

/// Adds `count`, at least 1, to a semaphore, and gives its count before that in `earlier`, which
/// may be null. `EOVERFLOW`: that would pass the maximum, and nothing was added.
#[unsafe(no_mangle)]
pub unsafe extern "C-unwind" fn rsync_waitable_release(
    semaphore: *mut rsync_waitable_t,
    count: c_uint,
    earlier: *mut c_uint,
) -> c_int {
    // SAFETY: the module's contract.
    run(|| unsafe {
        Out::optional(earlier).put(borrow(semaphore)?.release(count)?);
        Ok(())
    })
}

/// Signals an event. The waiters that this releases stay released if it is reset at once.
#[unsafe(no_mangle)]
pub unsafe extern "C-unwind" fn rsync_waitable_set(event: *mut rsync_waitable_t) -> c_int {
    // SAFETY: the module's contract.
    run(|| unsafe { borrow(event) }?.set())
}

/// Makes an event unsignalled.
#[unsafe(no_mangle)]
pub unsafe extern "C-unwind" fn rsync_waitable_reset(event: *mut rsync_waitable_t) -> c_int {
    // SAFETY: the module's contract.
    run(|| unsafe { borrow(event) }?.reset())
}

/// Makes a timer unsignalled, and has it signalled after `delay` and then every `period`, on
/// `CLOCK_MONOTONIC`. A null or zero `period` means once. Expiries that nobody took count as one.
#[unsafe(no_mangle)]
pub unsafe extern "C-unwind" fn rsync_waitable_arm(
    timer: *mut rsync_waitable_t,
    delay: *const timespec,
    period: *const timespec,
) -> c_int {
    // SAFETY: the module's contract.
    run(|| unsafe {
        let period = period.as_ref().map_or(Ok(Duration::ZERO), duration)?;
        borrow(timer)?.arm(duration(borrow(delay)?)?, period)
    })
}

/// Stops a timer. If it is signalled, it stays so.
#[unsafe(no_mangle)]
pub unsafe extern "C-unwind" fn rsync_waitable_disarm(timer: *mut rsync_waitable_t) -> c_int {
    // SAFETY: the module's contract.
    run(|| unsafe { borrow(timer) }?.disarm())
}
