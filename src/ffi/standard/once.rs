//! One-time initialisation.

use super::next::next;
use super::observed;
use crate::ffi::convert::{object, status};
use crate::sync::Once;
use crate::sys::Errno;
use libc::{c_int, pthread_once_t};

#[unsafe(no_mangle)]
pub unsafe extern "C-unwind" fn pthread_once(
    once: *mut pthread_once_t,
    initialise: Option<unsafe extern "C-unwind" fn()>,
) -> c_int {
    observed::silent(next!(pthread_once(once, initialise)), once, move || {
        let Some(initialise) = initialise else {
            return Errno::EINVAL.code();
        };
        // SAFETY: the C contract.
        status(unsafe { object(once).and_then(|once: &Once| once.call(move || initialise())) })
    })
}
