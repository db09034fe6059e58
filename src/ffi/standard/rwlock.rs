//! Read-write locks.

use super::attributes::{self, Field};
use super::next::{self, next, step_aside};
use super::observed::{self, Blocking};
use super::shared::{dispatch, is_for_glibc};
use crate::ffi::convert::{deadline, status, store};
use crate::sync::rwlock::{Access, RwLock};
use crate::sys::futex::Scope;
use crate::sys::glibc::{self, Call};
use crate::wait::Deadline;
use crate::watch::{self, Kind};
use core::ptr::null;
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

fn kind_of(access: Access) -> Kind {
    match access {
        Access::Read => Kind::ReadLock,
        Access::Write => Kind::WriteLock,
    }
}

/// A null `time` means no deadline, as it does in glibc. All arguments fit in registers, so that a
/// fast path can jump here.
#[cold]
#[inline(never)]
unsafe fn lock_in_glibc(
    lock: *mut pthread_rwlock_t,
    access: Access,
    clock: clockid_t,
    time: *const timespec,
) -> c_int {
    let timed = !time.is_null();
    // SAFETY: the C contract.
    unsafe {
        // Only a call that finds the lock held is a wait, but a bad deadline is always an error.
        let may_try = !timed || deadline(clock, time).is_ok();
        let try_lock = match access {
            Access::Read => glibc::pthread_rwlock_tryrdlock,
            Access::Write => glibc::pthread_rwlock_trywrlock,
        };
        if may_try && try_lock(lock) == 0 {
            return 0;
        }
        let begin =
            |record: &_| watch::begin_wait_in(record, kind_of(access), lock.addr(), 0, timed);
        observed::waiting_in_glibc(begin, || match (access, timed) {
            (Access::Read, false) => glibc::pthread_rwlock_rdlock(lock),
            (Access::Write, false) => glibc::pthread_rwlock_wrlock(lock),
            (Access::Read, true) => glibc::pthread_rwlock_clockrdlock(lock, clock, time),
            (Access::Write, true) => glibc::pthread_rwlock_clockwrlock(lock, clock, time),
        })
    }
}

unsafe fn lock_until(
    call: Call,
    lock: *mut pthread_rwlock_t,
    clock: Option<clockid_t>,
    time: *const timespec,
) -> c_int {
    let access = match call {
        Call::pthread_rwlock_timedrdlock | Call::pthread_rwlock_clockrdlock => Access::Read,
        _ => Access::Write,
    };
    let next = next::timed(call, lock, clock, time);
    let clock = clock.unwrap_or(libc::CLOCK_REALTIME);
    observed::taking(next, kind_of(access), lock, Blocking::Limited, move || {
        // SAFETY: the C contract.
        let deadline = unsafe { deadline(clock, time) };
        let ours =
            |lock: &RwLock| status(deadline.and_then(|until| lock.lock_until(access, &until)));
        // SAFETY: the C contract.
        unsafe { dispatch(lock, || lock_in_glibc(lock, access, clock, time), ours) }
    })
}

#[unsafe(no_mangle)]
pub unsafe extern "C-unwind" fn pthread_rwlock_init(
    lock: *mut pthread_rwlock_t,
    attributes: *const pthread_rwlockattr_t,
) -> c_int {
    observed::confirming(
        next::never(),
        watch::created,
        Kind::WriteLock,
        lock,
        move || {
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
        },
    )
}

#[unsafe(no_mangle)]
pub extern "C-unwind" fn pthread_rwlock_destroy(lock: *mut pthread_rwlock_t) -> c_int {
    observed::destroying(
        next!(pthread_rwlock_destroy(lock)),
        Kind::WriteLock,
        lock,
        move || attributes::destroy(lock),
    )
}

#[unsafe(no_mangle)]
pub unsafe extern "C-unwind" fn pthread_rwlock_rdlock(lock: *mut pthread_rwlock_t) -> c_int {
    observed::taking(
        next!(pthread_rwlock_rdlock(lock)),
        Kind::ReadLock,
        lock,
        Blocking::Forever,
        #[inline(always)]
        move || {
            let ours = |lock: &RwLock| status(lock.lock_until(Access::Read, &Deadline::NEVER));
            // SAFETY: the C contract.
            unsafe { dispatch(lock, || lock_in_glibc(lock, Access::Read, 0, null()), ours) }
        },
    )
}

#[unsafe(no_mangle)]
pub unsafe extern "C-unwind" fn pthread_rwlock_tryrdlock(lock: *mut pthread_rwlock_t) -> c_int {
    observed::taking(
        next!(pthread_rwlock_tryrdlock(lock)),
        Kind::ReadLock,
        lock,
        Blocking::Limited,
        move || {
            let ours = |lock: &RwLock| status(lock.try_lock(Access::Read));
            // SAFETY: the C contract.
            unsafe { dispatch(lock, || glibc::pthread_rwlock_tryrdlock(lock), ours) }
        },
    )
}

#[unsafe(no_mangle)]
pub unsafe extern "C-unwind" fn pthread_rwlock_timedrdlock(
    lock: *mut pthread_rwlock_t,
    time: *const timespec,
) -> c_int {
    // SAFETY: the C contract.
    unsafe { lock_until(Call::pthread_rwlock_timedrdlock, lock, None, time) }
}

#[unsafe(no_mangle)]
pub unsafe extern "C-unwind" fn pthread_rwlock_clockrdlock(
    lock: *mut pthread_rwlock_t,
    clock: clockid_t,
    time: *const timespec,
) -> c_int {
    // SAFETY: the C contract.
    unsafe { lock_until(Call::pthread_rwlock_clockrdlock, lock, Some(clock), time) }
}

#[unsafe(no_mangle)]
pub unsafe extern "C-unwind" fn pthread_rwlock_wrlock(lock: *mut pthread_rwlock_t) -> c_int {
    observed::taking(
        next!(pthread_rwlock_wrlock(lock)),
        Kind::WriteLock,
        lock,
        Blocking::Forever,
        #[inline(always)]
        move || {
            let ours = |lock: &RwLock| status(lock.lock_until(Access::Write, &Deadline::NEVER));
            // SAFETY: the C contract.
            unsafe { dispatch(lock, || lock_in_glibc(lock, Access::Write, 0, null()), ours) }
        },
    )
}

#[unsafe(no_mangle)]
pub unsafe extern "C-unwind" fn pthread_rwlock_trywrlock(lock: *mut pthread_rwlock_t) -> c_int {
    observed::taking(
        next!(pthread_rwlock_trywrlock(lock)),
        Kind::WriteLock,
        lock,
        Blocking::Limited,
        move || {
            let ours = |lock: &RwLock| status(lock.try_lock(Access::Write));
            // SAFETY: the C contract.
            unsafe { dispatch(lock, || glibc::pthread_rwlock_trywrlock(lock), ours) }
        },
    )
}

#[unsafe(no_mangle)]
pub unsafe extern "C-unwind" fn pthread_rwlock_timedwrlock(
    lock: *mut pthread_rwlock_t,
    time: *const timespec,
) -> c_int {
    // SAFETY: the C contract.
    unsafe { lock_until(Call::pthread_rwlock_timedwrlock, lock, None, time) }
}

#[unsafe(no_mangle)]
pub unsafe extern "C-unwind" fn pthread_rwlock_clockwrlock(
    lock: *mut pthread_rwlock_t,
    clock: clockid_t,
    time: *const timespec,
) -> c_int {
    // SAFETY: the C contract.
    unsafe { lock_until(Call::pthread_rwlock_clockwrlock, lock, Some(clock), time) }
}

#[unsafe(no_mangle)]
pub unsafe extern "C-unwind" fn pthread_rwlock_unlock(lock: *mut pthread_rwlock_t) -> c_int {
    observed::releasing(
        next!(pthread_rwlock_unlock(lock)),
        Kind::WriteLock,
        lock,
        #[inline(always)]
        move || {
            let ours = |lock: &RwLock| status(lock.unlock());
            // SAFETY: the C contract.
            unsafe { dispatch(lock, || glibc::pthread_rwlock_unlock(lock), ours) }
        },
    )
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn pthread_rwlockattr_init(attributes: *mut pthread_rwlockattr_t) -> c_int {
    step_aside!(pthread_rwlockattr_init(attributes));
    // SAFETY: the C contract.
    unsafe { attributes::init(attributes) }
}

#[unsafe(no_mangle)]
pub extern "C" fn pthread_rwlockattr_destroy(attributes: *mut pthread_rwlockattr_t) -> c_int {
    step_aside!(pthread_rwlockattr_destroy(attributes));
    attributes::destroy(attributes)
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn pthread_rwlockattr_getkind_np(
    attributes: *const pthread_rwlockattr_t,
    kind: *mut c_int,
) -> c_int {
    step_aside!(pthread_rwlockattr_getkind_np(attributes, kind));
    // SAFETY: the C contract.
    unsafe { KIND.get(attributes, kind) }
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn pthread_rwlockattr_setkind_np(
    attributes: *mut pthread_rwlockattr_t,
    kind: c_int,
) -> c_int {
    step_aside!(pthread_rwlockattr_setkind_np(attributes, kind));
    // SAFETY: the C contract.
    unsafe { KIND.set(attributes, kind) }
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn pthread_rwlockattr_getpshared(
    attributes: *const pthread_rwlockattr_t,
    sharing: *mut c_int,
) -> c_int {
    step_aside!(pthread_rwlockattr_getpshared(attributes, sharing));
    // SAFETY: the C contract.
    unsafe { SHARED.get(second_word(attributes), sharing) }
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn pthread_rwlockattr_setpshared(
    attributes: *mut pthread_rwlockattr_t,
    sharing: c_int,
) -> c_int {
    step_aside!(pthread_rwlockattr_setpshared(attributes, sharing));
    // SAFETY: the C contract.
    unsafe { SHARED.set(second_word(attributes), sharing) }
}
