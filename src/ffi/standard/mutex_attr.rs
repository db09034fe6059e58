//! Mutex attributes.

use super::attributes::{self, Field};
use super::next::step_aside;
use crate::ffi::convert::{object, status, store};
use crate::sync::mutex::{Kind, Mutex};
use crate::sys::Result;
use crate::sys::sched::REAL_TIME_PRIORITIES;
use libc::{c_int, pthread_mutexattr_t};

const TYPE: Field = Field {
    shift: 0,
    width: 2,
    valid: 0..=3,
};
const CEILING: Field = Field {
    shift: 12,
    width: 12,
    valid: REAL_TIME_PRIORITIES,
};
const PROTOCOL: Field = Field {
    shift: 28,
    width: 2,
    valid: libc::PTHREAD_PRIO_NONE..=libc::PTHREAD_PRIO_PROTECT,
};
const ROBUST: Field = Field::flag(30);
const SHARED: Field = Field::flag(31);

#[inline]
pub(super) fn new_mutex(bits: u32) -> Result<Mutex> {
    let mut kind = match TYPE.of(bits) {
        libc::PTHREAD_MUTEX_NORMAL => Kind::NORMAL,
        libc::PTHREAD_MUTEX_RECURSIVE => Kind::RECURSIVE,
        libc::PTHREAD_MUTEX_ERRORCHECK => Kind::ERROR_CHECKING,
        _ => Kind::ADAPTIVE,
    };
    if SHARED.of(bits) != 0 {
        kind = kind.shared();
    }
    if ROBUST.of(bits) != 0 {
        kind = kind.robust();
    }
    match PROTOCOL.of(bits) {
        libc::PTHREAD_PRIO_INHERIT => Mutex::inheriting(kind),
        libc::PTHREAD_PRIO_PROTECT => Mutex::with_ceiling(kind, ceiling(bits)),
        _ => Ok(Mutex::new(kind)),
    }
}

/// The lowest real-time priority until another is set.
fn ceiling(bits: u32) -> c_int {
    CEILING.of(bits).max(*REAL_TIME_PRIORITIES.start())
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn pthread_mutexattr_init(attributes: *mut pthread_mutexattr_t) -> c_int {
    step_aside!(pthread_mutexattr_init(attributes));
    // SAFETY: the C contract.
    unsafe { attributes::init(attributes) }
}

#[unsafe(no_mangle)]
pub extern "C" fn pthread_mutexattr_destroy(attributes: *mut pthread_mutexattr_t) -> c_int {
    step_aside!(pthread_mutexattr_destroy(attributes));
    attributes::destroy(attributes)
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn pthread_mutexattr_gettype(
    attributes: *const pthread_mutexattr_t,
    kind: *mut c_int,
) -> c_int {
    step_aside!(pthread_mutexattr_gettype(attributes, kind));
    // SAFETY: the C contract.
    unsafe { TYPE.get(attributes, kind) }
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn pthread_mutexattr_settype(
    attributes: *mut pthread_mutexattr_t,
    kind: c_int,
) -> c_int {
    step_aside!(pthread_mutexattr_settype(attributes, kind));
    // SAFETY: the C contract.
    unsafe { TYPE.set(attributes, kind) }
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn pthread_mutexattr_getpshared(
    attributes: *const pthread_mutexattr_t,
    sharing: *mut c_int,
) -> c_int {
    step_aside!(pthread_mutexattr_getpshared(attributes, sharing));
    // SAFETY: the C contract.
    unsafe { SHARED.get(attributes, sharing) }
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn pthread_mutexattr_setpshared(
    attributes: *mut pthread_mutexattr_t,
    sharing: c_int,
) -> c_int {
    step_aside!(pthread_mutexattr_setpshared(attributes, sharing));
    // SAFETY: the C contract.
    unsafe { SHARED.set(attributes, sharing) }
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn pthread_mutexattr_getrobust(
    attributes: *const pthread_mutexattr_t,
    robustness: *mut c_int,
) -> c_int {
    step_aside!(pthread_mutexattr_getrobust(attributes, robustness));
    // SAFETY: the C contract.
    unsafe { ROBUST.get(attributes, robustness) }
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn pthread_mutexattr_setrobust(
    attributes: *mut pthread_mutexattr_t,
    robustness: c_int,
) -> c_int {
    step_aside!(pthread_mutexattr_setrobust(attributes, robustness));
    // SAFETY: the C contract.
    unsafe { ROBUST.set(attributes, robustness) }
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn pthread_mutexattr_getprotocol(
    attributes: *const pthread_mutexattr_t,
    protocol: *mut c_int,
) -> c_int {
    step_aside!(pthread_mutexattr_getprotocol(attributes, protocol));
    // SAFETY: the C contract.
    unsafe { PROTOCOL.get(attributes, protocol) }
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn pthread_mutexattr_setprotocol(
    attributes: *mut pthread_mutexattr_t,
    protocol: c_int,
) -> c_int {
    step_aside!(pthread_mutexattr_setprotocol(attributes, protocol));
    // SAFETY: the C contract.
    unsafe { PROTOCOL.set(attributes, protocol) }
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn pthread_mutexattr_getprioceiling(
    attributes: *const pthread_mutexattr_t,
    priority: *mut c_int,
) -> c_int {
    step_aside!(pthread_mutexattr_getprioceiling(attributes, priority));
    // SAFETY: the C contract.
    status(unsafe { object(attributes).and_then(|bits| store(priority, ceiling(*bits))) })
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn pthread_mutexattr_setprioceiling(
    attributes: *mut pthread_mutexattr_t,
    priority: c_int,
) -> c_int {
    step_aside!(pthread_mutexattr_setprioceiling(attributes, priority));
    // SAFETY: the C contract.
    unsafe { CEILING.set(attributes, priority) }
}
