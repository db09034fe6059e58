//! Barriers.

use super::attributes::{self, Field};
use super::next::{self, next, step_aside};
use super::observed;
use super::shared::{dispatch, is_for_glibc};
use crate::ffi::convert::{status, store};
use crate::sync::Barrier;
use crate::sys::futex::Scope;
use crate::sys::glibc;
use crate::sys::hint::prepare_to_write;
use crate::watch::{self, Kind};
use libc::{c_int, c_uint, pthread_barrier_t, pthread_barrierattr_t};

const SHARED: Field = Field::flag(0);

/// Each arrival is what the earlier ones have been waiting for.
fn arriving(kind: Kind, barrier: usize) {
    watch::signalling(kind, barrier);
    watch::using(kind, barrier);
}

#[unsafe(no_mangle)]
pub unsafe extern "C-unwind" fn pthread_barrier_init(
    barrier: *mut pthread_barrier_t,
    attributes: *const pthread_barrierattr_t,
    count: c_uint,
) -> c_int {
    observed::confirming(
        next::never(),
        watch::created,
        Kind::Barrier,
        barrier,
        move || {
            // SAFETY: the C contract.
            let scope = Scope::shared_if(SHARED.of(unsafe { attributes::bits(attributes) }) != 0);
            if is_for_glibc(barrier, scope) {
                // SAFETY: the C contract.
                return unsafe { glibc::pthread_barrier_init(barrier, attributes, count) };
            }
            // SAFETY: the C contract.
            status(Barrier::new(count, scope).and_then(|new| unsafe { store(barrier, new) }))
        },
    )
}

#[unsafe(no_mangle)]
pub unsafe extern "C-unwind" fn pthread_barrier_destroy(barrier: *mut pthread_barrier_t) -> c_int {
    observed::destroying(
        next!(pthread_barrier_destroy(barrier)),
        Kind::Barrier,
        barrier,
        move || {
            let ours = |barrier: &Barrier| status(barrier.destroy());
            // SAFETY: the C contract.
            unsafe { dispatch(barrier, || glibc::pthread_barrier_destroy(barrier), ours) }
        },
    )
}

#[unsafe(no_mangle)]
pub unsafe extern "C-unwind" fn pthread_barrier_wait(barrier: *mut pthread_barrier_t) -> c_int {
    observed::blocking(
        next!(pthread_barrier_wait(barrier)),
        arriving,
        Kind::Barrier,
        barrier,
        move || {
            prepare_to_write(barrier);
            let ours = |barrier: &Barrier| match barrier.wait() {
                Ok(true) => libc::PTHREAD_BARRIER_SERIAL_THREAD,
                result => status(result.map(drop)),
            };
            // SAFETY: the C contract.
            unsafe { dispatch(barrier, || wait_in_glibc(barrier), ours) }
        },
    )
}

#[cold]
#[inline(never)]
unsafe fn wait_in_glibc(barrier: *mut pthread_barrier_t) -> c_int {
    let begin = |record: &_| watch::begin_wait_in(record, Kind::Barrier, barrier.addr(), 0, false);
    // SAFETY: the C contract.
    observed::waiting_in_glibc(begin, || unsafe { glibc::pthread_barrier_wait(barrier) })
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn pthread_barrierattr_init(attributes: *mut pthread_barrierattr_t) -> c_int {
    step_aside!(pthread_barrierattr_init(attributes));
    // SAFETY: the C contract.
    unsafe { attributes::init(attributes) }
}

#[unsafe(no_mangle)]
pub extern "C" fn pthread_barrierattr_destroy(attributes: *mut pthread_barrierattr_t) -> c_int {
    step_aside!(pthread_barrierattr_destroy(attributes));
    attributes::destroy(attributes)
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn pthread_barrierattr_getpshared(
    attributes: *const pthread_barrierattr_t,
    sharing: *mut c_int,
) -> c_int {
    step_aside!(pthread_barrierattr_getpshared(attributes, sharing));
    // SAFETY: the C contract.
    unsafe { SHARED.get(attributes, sharing) }
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn pthread_barrierattr_setpshared(
    attributes: *mut pthread_barrierattr_t,
    sharing: c_int,
) -> c_int {
    step_aside!(pthread_barrierattr_setpshared(attributes, sharing));
    // SAFETY: the C contract.
    unsafe { SHARED.set(attributes, sharing) }
}
