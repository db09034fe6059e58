//! Spinlocks.

use super::next::next;
use super::observed::{self, Blocking};
use crate::ffi::convert::{object, status, store};
use crate::sync::Spinlock;
use crate::watch::{self, Kind};
use libc::{c_int, pthread_spinlock_t};

#[unsafe(no_mangle)]
pub unsafe extern "C-unwind" fn pthread_spin_init(
    lock: *mut pthread_spinlock_t,
    sharing: c_int,
) -> c_int {
    observed::confirming(
        next!(pthread_spin_init(lock, sharing)),
        watch::created,
        Kind::Spinlock,
        lock,
        move || {
            // Private and shared spinlocks are the same.
            let _ = sharing;
            // SAFETY: the C contract.
            status(unsafe { store(lock, Spinlock::new()) })
        },
    )
}

#[unsafe(no_mangle)]
pub unsafe extern "C-unwind" fn pthread_spin_destroy(lock: *mut pthread_spinlock_t) -> c_int {
    observed::destroying(
        next!(pthread_spin_destroy(lock)),
        Kind::Spinlock,
        lock,
        move || {
            // SAFETY: the C contract.
            status(unsafe { object::<_, Spinlock>(lock) }.map(drop))
        },
    )
}

#[unsafe(no_mangle)]
pub unsafe extern "C-unwind" fn pthread_spin_lock(lock: *mut pthread_spinlock_t) -> c_int {
    observed::taking(
        next!(pthread_spin_lock(lock)),
        Kind::Spinlock,
        lock,
        Blocking::Forever,
        move || {
            // SAFETY: the C contract.
            status(unsafe { object(lock) }.map(Spinlock::lock))
        },
    )
}

#[unsafe(no_mangle)]
pub unsafe extern "C-unwind" fn pthread_spin_trylock(lock: *mut pthread_spinlock_t) -> c_int {
    observed::taking(
        next!(pthread_spin_trylock(lock)),
        Kind::Spinlock,
        lock,
        Blocking::Limited,
        move || {
            // SAFETY: the C contract.
            status(unsafe { object(lock) }.and_then(Spinlock::try_lock))
        },
    )
}

#[unsafe(no_mangle)]
pub unsafe extern "C-unwind" fn pthread_spin_unlock(lock: *mut pthread_spinlock_t) -> c_int {
    observed::releasing(
        next!(pthread_spin_unlock(lock)),
        Kind::Spinlock,
        lock,
        move || {
            // SAFETY: the C contract.
            status(unsafe { object(lock) }.map(Spinlock::unlock))
        },
    )
}
