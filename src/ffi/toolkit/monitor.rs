//! Monitors
//!
//! One thread at a time is inside a monitor. From there it can wait on a condition, or signal one.
//! A condition is any number that the program chooses, and needs no setting up. Waits end only by
//! a signal or their deadline. These calls are not cancellation points, and signal handlers do not
//! interrupt them. Those that must be made from inside give `EPERM` elsewhere. `EBADMSG`: the
//! monitor's memory has been damaged. The caller is then outside, and so is every later one.

use crate::ffi::convert::{self, object, status};
use crate::sys::{Errno, Result};
use crate::toolkit::monitor::{Discipline, MAX_SHARED_WAITERS, Monitor};
use crate::wait::Deadline;
use crate::watch::{self, Kind};
use core::ffi::{c_int, c_uint};
use core::mem::MaybeUninit;
use libc::{clockid_t, timespec};

/// Signal and wait: the woken thread runs at once, and the signaller resumes ahead of newcomers.
pub const RSYNC_MONITOR_HOARE: c_int = 1;
/// Signal and continue: the woken thread competes with newcomers, so it must test again.
pub const RSYNC_MONITOR_MESA: c_int = 2;
/// The most threads that can wait on the conditions of a process-shared monitor.
pub const RSYNC_MONITOR_MAX_SHARED_WAITERS: c_uint = 128;

const _: () = {
    assert!(RSYNC_MONITOR_HOARE == Discipline::Hoare as c_int);
    assert!(RSYNC_MONITOR_MESA == Discipline::Mesa as c_int);
    assert!(RSYNC_MONITOR_MAX_SHARED_WAITERS as usize == MAX_SHARED_WAITERS);
    assert!(size_of::<Monitor>() <= size_of::<rsync_monitor_t>());
};

/// A monitor with all its conditions, in the caller's memory.
#[repr(C)]
#[allow(non_camel_case_types)]
pub struct rsync_monitor_t {
    opaque: [u64; 1280],
}

/// Initialises `monitor` with `discipline`, `RSYNC_MONITOR_HOARE` or `RSYNC_MONITOR_MESA`.
/// `pshared` is `PTHREAD_PROCESS_PRIVATE`, or `PTHREAD_PROCESS_SHARED` for a monitor in memory that
/// processes share.
#[unsafe(no_mangle)]
pub unsafe extern "C-unwind" fn rsync_monitor_init(
    monitor: *mut rsync_monitor_t,
    pshared: c_int,
    discipline: c_int,
) -> c_int {
    let init = || {
        let (discipline, scope) = (Discipline::from_id(discipline)?, convert::scope(pshared)?);
        // SAFETY: the C contract, and the assertion above that a monitor fits.
        let place = unsafe { monitor.cast::<MaybeUninit<Monitor>>().as_mut() };
        Monitor::initialise(place.ok_or(Errno::EINVAL)?, discipline, scope);
        watch::created(Kind::Monitor, monitor.addr());
        Ok(())
    };
    status(init())
}

/// Ends the life of `monitor`. `EBUSY`: a thread is inside it or waits on one of its conditions.
#[unsafe(no_mangle)]
pub unsafe extern "C-unwind" fn rsync_monitor_destroy(monitor: *mut rsync_monitor_t) -> c_int {
    // SAFETY: the C contract.
    unsafe { with(monitor, Monitor::destroy) }
}

/// Waits until the caller is inside `monitor`. `EDEADLK`: it already is.
#[unsafe(no_mangle)]
pub unsafe extern "C-unwind" fn rsync_monitor_enter(monitor: *mut rsync_monitor_t) -> c_int {
    // SAFETY: the C contract.
    unsafe { with(monitor, |monitor| monitor.enter(Some(&Deadline::NEVER))) }
}

/// Enters `monitor` if that needs no waiting, and otherwise gives `EBUSY`.
#[unsafe(no_mangle)]
pub unsafe extern "C-unwind" fn rsync_monitor_tryenter(monitor: *mut rsync_monitor_t) -> c_int {
    // SAFETY: the C contract.
    unsafe { with(monitor, |monitor| monitor.enter(None)) }
}

/// Like `rsync_monitor_enter`, but gives up with `ETIMEDOUT` at `deadline` on `clock`
/// (`CLOCK_MONOTONIC` or `CLOCK_REALTIME`).
#[unsafe(no_mangle)]
pub unsafe extern "C-unwind" fn rsync_monitor_clockenter(
    monitor: *mut rsync_monitor_t,
    clock: clockid_t,
    deadline: *const timespec,
) -> c_int {
    // SAFETY: the C contract.
    unsafe {
        with(monitor, |monitor| {
            monitor.enter(Some(&convert::deadline(clock, deadline)?))
        })
    }
}

/// Leaves `monitor`.
#[unsafe(no_mangle)]
pub unsafe extern "C-unwind" fn rsync_monitor_leave(monitor: *mut rsync_monitor_t) -> c_int {
    // SAFETY: the C contract.
    unsafe { with(monitor, Monitor::leave) }
}

/// From inside `monitor`, gives it up until `condition` is signalled, and returns inside it. The
/// waiter with the lowest `priority` is resumed first, and equals in order of arrival; pass 0 for
/// a plain wait. `EAGAIN`: a shared monitor has `RSYNC_MONITOR_MAX_SHARED_WAITERS` already.
#[unsafe(no_mangle)]
pub unsafe extern "C-unwind" fn rsync_monitor_wait(
    monitor: *mut rsync_monitor_t,
    condition: c_uint,
    priority: i64,
) -> c_int {
    // SAFETY: the C contract.
    unsafe {
        with(monitor, |monitor| {
            monitor.wait(condition, priority, &Deadline::NEVER)
        })
    }
}

/// Like `rsync_monitor_wait`, but stops waiting for a signal at `deadline` on `clock`. It then
/// enters `monitor` again, however long that takes, and gives `ETIMEDOUT`.
#[unsafe(no_mangle)]
pub unsafe extern "C-unwind" fn rsync_monitor_clockwait(
    monitor: *mut rsync_monitor_t,
    condition: c_uint,
    priority: i64,
    clock: clockid_t,
    deadline: *const timespec,
) -> c_int {
    // SAFETY: the C contract.
    unsafe {
        with(monitor, |monitor| {
            monitor.wait(condition, priority, &convert::deadline(clock, deadline)?)
        })
    }
}

/// From inside `monitor`, resumes the first waiter on `condition`, if there is one. Under Hoare's
/// discipline the call returns, inside, after that waiter has left or waited again.
#[unsafe(no_mangle)]
pub unsafe extern "C-unwind" fn rsync_monitor_signal(
    monitor: *mut rsync_monitor_t,
    condition: c_uint,
) -> c_int {
    // SAFETY: the C contract.
    unsafe { with(monitor, |monitor| monitor.signal(condition, 1)) }
}

/// From inside `monitor`, resumes all present waiters on `condition`, one by one in their order.
/// Under either discipline, an earlier one may have changed what a later one waited for.
#[unsafe(no_mangle)]
pub unsafe extern "C-unwind" fn rsync_monitor_broadcast(
    monitor: *mut rsync_monitor_t,
    condition: c_uint,
) -> c_int {
    // SAFETY: the C contract.
    unsafe { with(monitor, |monitor| monitor.signal(condition, usize::MAX)) }
}

/// From inside `monitor`, stores in `*count` how many threads await a signal on `condition`.
/// One that has a deadline can give up before a signal that follows.
#[unsafe(no_mangle)]
pub unsafe extern "C-unwind" fn rsync_monitor_waiters(
    monitor: *mut rsync_monitor_t,
    condition: c_uint,
    count: *mut c_uint,
) -> c_int {
    // SAFETY: the C contract.
    unsafe {
        with(monitor, |monitor| {
            *count.as_mut().ok_or(Errno::EINVAL)? = monitor.waiters(condition)? as c_uint;
            Ok(())
        })
    }
}

unsafe fn with(monitor: *mut rsync_monitor_t, action: impl FnOnce(&Monitor) -> Result) -> c_int {
    // SAFETY: the C contract.
    status(unsafe { object(monitor) }.and_then(action))
}
