//! Chooses between our protocol and glibc's for the objects whose protocols differ.

use crate::binding;
use crate::ffi::convert::object;
use crate::sync::rwlock::RwLock;
use crate::sync::{Barrier, Condvar};
use crate::sys::futex::Scope;
use crate::sys::glibc;
use core::ffi::c_int;

pub trait MaybeGlibcs {
    fn is_glibcs(&self) -> bool;
}

macro_rules! maybe_glibcs {
    ($($type:ty),*) => {$(
        impl MaybeGlibcs for $type {
            #[inline(always)]
            fn is_glibcs(&self) -> bool {
                <$type>::is_glibcs(self)
            }
        }
    )*};
}

maybe_glibcs!(Barrier, Condvar, RwLock);

/// Calls `theirs` for a shared object that glibc initialised, and otherwise `ours`.
///
/// # Safety
/// As for [`object`].
#[inline(always)]
pub unsafe fn dispatch<C, T: MaybeGlibcs>(
    pointer: *mut C,
    theirs: impl FnOnce() -> c_int,
    ours: impl FnOnce(&T) -> c_int,
) -> c_int {
    // SAFETY: the caller's promise.
    match unsafe { object::<C, T>(pointer) } {
        Ok(object) if object.is_glibcs() => theirs(),
        Ok(object) => ours(object),
        Err(error) => error.code(),
    }
}

/// Whether glibc is to initialise this object.
#[inline]
pub fn is_for_glibc<C>(object: *mut C, scope: Scope) -> bool {
    !object.is_null()
        && match scope {
            Scope::Private => glibc::steps_aside(),
            Scope::Shared => !binding::initialises_shared(),
        }
}
