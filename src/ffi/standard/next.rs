//! Passes a standard call to its next definition while the library steps aside.

use crate::binding;
use crate::sys::glibc::{self, Call};
use crate::watch;
use core::ffi::c_int;
use core::sync::atomic::{self, AtomicBool};
use libc::{clockid_t, timespec};

static IS_DIRECT: AtomicBool = AtomicBool::new(false);

/// Whether calls are simply served. Acquire pairs with the release below, after start-up's work.
#[inline(always)]
pub fn is_direct() -> bool {
    IS_DIRECT.load(atomic::Ordering::Acquire)
}

pub fn finish_starting() {
    let is_direct = !watch::is_on() && !glibc::steps_aside();
    IS_DIRECT.store(is_direct, atomic::Ordering::Release);
}

/// How to pass a call on: `invoke` makes it, given the address of the definition.
pub struct Next<F> {
    pub call: Option<Call>,
    pub invoke: F,
}

/// For a call that chooses by itself, as one that makes a condvar, rwlock or barrier does.
pub fn never() -> Next<impl Fn(usize) -> c_int + Copy> {
    Next {
        call: None,
        invoke: |_| libc::ENOSYS,
    }
}

/// For a call that ends with a deadline. `clock` is the argument before that, if there is one.
pub fn timed<T>(
    call: Call,
    object: *mut T,
    clock: Option<clockid_t>,
    time: *const timespec,
) -> Next<impl Fn(usize) -> c_int + Copy> {
    let invoke = move |address| {
        // SAFETY: the C contract; the definition has the signature that the caller describes.
        unsafe {
            with_real_deadline(call, clock, time, &|time| match clock {
                Some(clock) => invoke!(address, object, clock, time),
                None => invoke!(address, object, time),
            })
        }
    };
    Next {
        call: Some(call),
        invoke,
    }
}

/// Gives `wait` the deadline that the next definition of `call` needs. The usual clock is the
/// real-time one.
///
/// # Safety
/// `time` is null or readable.
#[cold]
#[inline(never)]
pub unsafe fn with_real_deadline(
    call: Call,
    clock: Option<clockid_t>,
    time: *const timespec,
    wait: &dyn Fn(*const timespec) -> c_int,
) -> c_int {
    // SAFETY: the caller's promise.
    match unsafe { time.as_ref() } {
        Some(&time) => {
            let clock = clock.unwrap_or(libc::CLOCK_REALTIME);
            wait(&binding::real_deadline_for(call, clock, time))
        }
        None => wait(time),
    }
}

/// Calls the function at an address, whose signature is that of the arguments and the result.
macro_rules! invoke {
    (@type $argument:ident) => { _ };
    ($address:expr, $($argument:ident),*) => {{
        let function: unsafe extern "C-unwind" fn($($crate::ffi::standard::next::invoke!(@type $argument)),*) -> _ =
            core::mem::transmute::<usize, _>($address);
        function($($argument),*)
    }};
}
pub(super) use invoke;

/// `next!(name(arguments))` is the [`Next`] of the entry point that it stands in.
macro_rules! next {
    ($name:ident($($argument:ident),*)) => {
        $crate::ffi::standard::next::Next {
            call: Some($crate::sys::glibc::Call::$name),
            invoke: move |address: usize| -> core::ffi::c_int {
                // SAFETY: another definition of the same C function, with the caller's arguments.
                unsafe { $crate::ffi::standard::next::invoke!(address, $($argument),*) }
            },
        }
    };
}
pub(super) use next;

/// Opens an entry point that has no events, and returns from it if the call is passed on.
macro_rules! step_aside {
    ($name:ident($first:ident $(, $argument:ident)*)) => {
        if !$crate::ffi::standard::next::is_direct()
            && let Some(address) = $crate::binding::next($crate::sys::glibc::Call::$name, $first.addr())
        {
            // SAFETY: another definition of the same C function, with the caller's arguments.
            return unsafe { $crate::ffi::standard::next::invoke!(address, $first $(, $argument)*) };
        }
    };
}
pub(super) use step_aside;
