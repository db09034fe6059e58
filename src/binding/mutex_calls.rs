//! The toolkit's calls on the program's own mutexes while the library steps aside. They go where
//! the program's calls end up, and through ThreadSanitizer even if that comes before us.

use crate::sys::clock::{Clock, to_timespec};
use crate::sys::elf::Object;
use crate::sys::futex::Timeout;
use crate::sys::glibc::Call;
use crate::sys::{Errno, Result};
use core::mem::transmute;
use libc::{c_int, clockid_t, timespec};
use std::sync::OnceLock;

type Plain = unsafe extern "C-unwind" fn(usize) -> c_int;
type Timed = unsafe extern "C-unwind" fn(usize, &timespec) -> c_int;
type Clocked = unsafe extern "C-unwind" fn(usize, clockid_t, &timespec) -> c_int;

const WRAPPED: [Call; 4] = [
    Call::pthread_mutex_lock,
    Call::pthread_mutex_timedlock,
    Call::pthread_mutex_trylock,
    Call::pthread_mutex_unlock,
];
static SANITIZERS: OnceLock<[Option<usize>; WRAPPED.len()]> = OnceLock::new();

pub(super) fn go_through(sanitizer: Object) {
    let _ = SANITIZERS.set(WRAPPED.map(|call| sanitizer.address_of(call.name())));
}

pub fn has_sanitizer() -> bool {
    SANITIZERS.get().is_some()
}

fn address(call: Call) -> usize {
    let wrapper = || SANITIZERS.get()?[WRAPPED.iter().position(|&it| it == call)?];
    wrapper().unwrap_or(call.address())
}

fn result(status: c_int) -> Result {
    if status == 0 {
        Ok(())
    } else {
        Err(Errno::new(status))
    }
}

/// # Safety
/// `mutex` is a live `pthread_mutex_t`, and `call` takes nothing else.
#[cold]
pub unsafe fn plain(call: Call, mutex: usize) -> Result {
    // SAFETY: the caller's promise.
    result(unsafe { transmute::<usize, Plain>(address(call))(mutex) })
}

/// # Safety
/// `mutex` is a live `pthread_mutex_t`.
#[cold]
pub unsafe fn lock_until(mutex: usize, timeout: Timeout) -> Result {
    // SAFETY: the caller's promise, and each call's own signature.
    unsafe {
        let Some((clock, time)) = timeout else {
            return plain(Call::pthread_mutex_lock, mutex);
        };
        if !has_sanitizer() {
            let lock = transmute::<usize, Clocked>(address(Call::pthread_mutex_clocklock));
            return result(lock(mutex, clock.id(), &to_timespec(time)));
        }
        // gcc 12's does not know the call that names a clock.
        let remaining = time.saturating_sub(clock.kernel_now());
        let time = Clock::Realtime.kernel_now().saturating_add(remaining);
        let lock = transmute::<usize, Timed>(address(Call::pthread_mutex_timedlock));
        result(lock(mutex, &to_timespec(time)))
    }
}
