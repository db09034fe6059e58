//! Attribute objects, which are bit fields in glibc's format so that they can be passed on to it.

use crate::ffi::convert::{object, status, store};
use crate::sys::Errno;
use core::ffi::c_int;
use core::ops::RangeInclusive;

/// One attribute: where its bits are, and the values that it takes.
pub struct Field {
    pub shift: u32,
    pub width: u32,
    pub valid: RangeInclusive<c_int>,
}

impl Field {
    /// An attribute that is 0 or 1, as process sharing, robustness and the clock all are.
    pub const fn flag(shift: u32) -> Self {
        Self {
            shift,
            width: 1,
            valid: 0..=1,
        }
    }

    fn mask(&self) -> u32 {
        ((1 << self.width) - 1) << self.shift
    }

    pub fn of(&self, bits: u32) -> c_int {
        ((bits & self.mask()) >> self.shift) as c_int
    }

    /// # Safety
    /// Each pointer is null or valid.
    pub unsafe fn get<C>(&self, attributes: *const C, value: *mut c_int) -> c_int {
        // SAFETY: the caller's promise.
        status(unsafe { object(attributes).and_then(|bits| store(value, self.of(*bits))) })
    }

    /// # Safety
    /// `attributes` is null or valid.
    pub unsafe fn set<C>(&self, attributes: *mut C, value: c_int) -> c_int {
        if !self.valid.contains(&value) {
            return Errno::EINVAL.code();
        }
        // SAFETY: the caller's promise.
        status(unsafe { object(attributes) }.copied().map(|bits: u32| {
            let bits = bits & !self.mask() | (value as u32) << self.shift;
            // SAFETY: checked by `object` above.
            unsafe { attributes.cast::<u32>().write(bits) }
        }))
    }
}

/// The first word of an attribute object; that of the defaults if there is none.
///
/// # Safety
/// `attributes` is null or valid.
pub unsafe fn bits<C>(attributes: *const C) -> u32 {
    // SAFETY: the caller's promise.
    unsafe { object(attributes) }.copied().unwrap_or(0)
}

/// # Safety
/// `attributes` is null or writable.
pub unsafe fn init<C>(attributes: *mut C) -> c_int {
    // SAFETY: the caller's promise. Every default is 0.
    status(unsafe { store(attributes, ()) })
}

pub fn destroy<C>(attributes: *mut C) -> c_int {
    if attributes.is_null() {
        Errno::EINVAL.code()
    } else {
        0
    }
}
