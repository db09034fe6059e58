//! Read-write locks.

use super::attributes::{self, Field};
use super::convert::{deadline, status, store};
use super::observed::{self, Patience};
use super::shared::{dispatch, is_for_glibc};
use crate::sync::rwlock::{Access, RwLock};
use crate::sys::futex::Scope;
use crate::sys::glibc;
use crate::wait::Deadline;
use crate::watch::{self, Kind};
use libc::{c_int, clockid_t, pthread_rwlock_t, pthread_rwlockattr_t, timespec};

const KIND: Field = Field {
    shift: 0,
    width: 2,
    valid: 0..=2,
};
/// In the second word.
const SHARED: Field = Field::flag(0);

fn second_word(attributes: *const pthread_rwlockattr_t) -> *mut u32 {
    let first = attributes.cast::<u32>().cast_mut();
    if first.is_null() {
        first
    } else {
        first.wrapping_add(1)
    }
}

#[unsafe(no_mangle)]
pub unsafe extern "C-unwind" fn pthread_rwlock_init(
    lock: *mut pthread_rwlock_t,
    attributes: *const pthread_rwlockattr_t,
) -> c_int {
    observed::confirming(watch::created, Kind::WriteLock, lock, move || {
        // SAFETY: the C contract.
        let words = unsafe {
            [
                attributes::bits(attributes),
                attributes::bits(second_word(attributes)),
            ]
        };
        let scope = Scope::shared_if(SHARED.of(words[1]) != 0);
        if is_for_glibc(lock, scope) {
            // SAFETY: the C contract.
            return unsafe { glibc::pthread_rwlock_init(lock, attributes) };
        }
        // SAFETY: the C contract.
        status(unsafe { store(lock, RwLock::new(KIND.of(words[0]) as u32, scope)) })
    })
}

#[unsafe(no_mangle)]
pub extern "C-unwind" fn pthread_rwlock_destroy(lock: *mut pthread_rwlock_t) -> c_int {
    observed::destroying(Kind::WriteLock, lock, move || attributes::destroy(lock))
}

#[unsafe(no_mangle)]
pub unsafe extern "C-unwind" fn pthread_rwlock_rdlock(lock: *mut pthread_rwlock_t) -> c_int {
    observed::taking(Kind::ReadLock, lock, Patience::Endless, move || {
        let ours = |lock: &RwLock| status(lock.lock_until(Access::Read, &Deadline::NEVER));
        // SAFETY: the C contract.
        unsafe { dispatch(lock, || glibc::pthread_rwlock_rdlock(lock), ours) }
    })
}

#[unsafe(no_mangle)]
pub unsafe extern "C-unwind" fn pthread_rwlock_tryrdlock(lock: *mut pthread_rwlock_t) -> c_int {
    observed::taking(Kind::ReadLock, lock, Patience::Limited, move || {
        let ours = |lock: &RwLock| status(lock.try_lock(Access::Read));
        // SAFETY: the C contract.
        unsafe { dispatch(lock, || glibc::pthread_rwlock_tryrdlock(lock), ours) }
    })
}

#[unsafe(no_mangle)]
pub unsafe extern "C-unwind" fn pthread_rwlock_timedrdlock(
    lock: *mut pthread_rwlock_t,
    time: *const timespec,
) -> c_int {
    // SAFETY: the C contract.
    unsafe { pthread_rwlock_clockrdlock(lock, libc::CLOCK_REALTIME, time) }
}

#[unsafe(no_mangle)]
pub unsafe extern "C-unwind" fn pthread_rwlock_clockrdlock(
    lock: *mut pthread_rwlock_t,
    clock: clockid_t,
    time: *const timespec,
) -> c_int {
    observed::taking(Kind::ReadLock, lock, Patience::Limited, move || {
        // SAFETY: the C contract.
        let deadline = unsafe { deadline(clock, time) };
        let ours = |lock: &RwLock| {
            status(deadline.and_then(|until| lock.lock_until(Access::Read, &until)))
        };
        // SAFETY: the C contract.
        unsafe {
            dispatch(
                lock,
                || glibc::pthread_rwlock_clockrdlock(lock, clock, time),
                ours,
            )
        }
    })
}

#[unsafe(no_mangle)]
pub unsafe extern "C-unwind" fn pthread_rwlock_wrlock(lock: *mut pthread_rwlock_t) -> c_int {
    observed::taking(Kind::WriteLock, lock, Patience::Endless, move || {
        let ours = |lock: &RwLock| status(lock.lock_until(Access::Write, &Deadline::NEVER));
        // SAFETY: the C contract.
        unsafe { dispatch(lock, || glibc::pthread_rwlock_wrlock(lock), ours) }
    })
}

#[unsafe(no_mangle)]
pub unsafe extern "C-unwind" fn pthread_rwlock_trywrlock(lock: *mut pthread_rwlock_t) -> c_int {
    observed::taking(Kind::WriteLock, lock, Patience::Limited, move || {
        let ours = |lock: &RwLock| status(lock.try_lock(Access::Write));
        // SAFETY: the C contract.
        unsafe { dispatch(lock, || glibc::pthread_rwlock_trywrlock(lock), ours) }
    })
}

#[unsafe(no_mangle)]
pub unsafe extern "C-unwind" fn pthread_rwlock_timedwrlock(
    lock: *mut pthread_rwlock_t,
    time: *const timespec,
) -> c_int {
    // SAFETY: the C contract.
    unsafe { pthread_rwlock_clockwrlock(lock, libc::CLOCK_REALTIME, time) }
}

#[unsafe(no_mangle)]
pub unsafe extern "C-unwind" fn pthread_rwlock_clockwrlock(
    lock: *mut pthread_rwlock_t,
    clock: clockid_t,
    time: *const timespec,
) -> c_int {
    observed::taking(Kind::WriteLock, lock, Patience::Limited, move || {
        // SAFETY: the C contract.
        let deadline = unsafe { deadline(clock, time) };
        let ours = |lock: &RwLock| {
            status(deadline.and_then(|until| lock.lock_until(Access::Write, &until)))
        };
        // SAFETY: the C contract.
        unsafe {
            dispatch(
                lock,
                || glibc::pthread_rwlock_clockwrlock(lock, clock, time),
                ours,
            )
        }
    })
}

#[unsafe(no_mangle)]
pub unsafe extern "C-unwind" fn pthread_rwlock_unlock(lock: *mut pthread_rwlock_t) -> c_int {
    observed::releasing(Kind::WriteLock, lock, move || {
        let ours = |lock: &RwLock| status(lock.unlock());
        // SAFETY: the C contract.
        unsafe { dispatch(lock, || glibc::pthread_rwlock_unlock(lock), ours) }
    })
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn pthread_rwlockattr_init(attributes: *mut pthread_rwlockattr_t) -> c_int {
    // SAFETY: the C contract.
    unsafe { attributes::init(attributes) }
}

#[unsafe(no_mangle)]
pub extern "C" fn pthread_rwlockattr_destroy(attributes: *mut pthread_rwlockattr_t) -> c_int {
    attributes::destroy(attributes)
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn pthread_rwlockattr_getkind_np(
    attributes: *const pthread_rwlockattr_t,
    kind: *mut c_int,
) -> c_int {
    // SAFETY: the C contract.
    unsafe { KIND.get(attributes, kind) }
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn pthread_rwlockattr_setkind_np(
    attributes: *mut pthread_rwlockattr_t,
    kind: c_int,
) -> c_int {
    // SAFETY: the C contract.
    unsafe { KIND.set(attributes, kind) }
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn pthread_rwlockattr_getpshared(
    attributes: *const pthread_rwlockattr_t,
    sharing: *mut c_int,
) -> c_int {
    // SAFETY: the C contract.
    unsafe { SHARED.get(second_word(attributes), sharing) }
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn pthread_rwlockattr_setpshared(
    attributes: *mut pthread_rwlockattr_t,
    sharing: c_int,
) -> c_int {
    // SAFETY: the C contract.
    unsafe { SHARED.set(second_word(attributes), sharing) }
}
