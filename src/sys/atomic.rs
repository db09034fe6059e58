//! The atomics that lock protocols use: the processor's, or loom's in a model.

#[cfg(loom)]
pub use super::model::atomic::*;
#[cfg(not(loom))]
pub use core::sync::atomic::*;

/// Defines a constructor that is `const` except in a model, where atomics cannot be.
macro_rules! const_unless_loom {
    ($(#[$attribute:meta])* $visibility:vis fn $($rest:tt)*) => {
        #[cfg(not(loom))]
        $(#[$attribute])* $visibility const fn $($rest)*
        #[cfg(loom)]
        $(#[$attribute])* $visibility fn $($rest)*
    };
}
pub(crate) use const_unless_loom;
