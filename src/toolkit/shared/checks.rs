//! Checks of layout and of damage.

/// Checks at compile time that a struct lies in memory as `formats` says.
macro_rules! assert_layout {
    ($type:ty, $size:expr $(, $field:ident at $offset:expr)*) => {
        #[cfg(not(loom))]
        const _: () = {
            assert!(size_of::<$type>() <= $size);
            $(assert!(core::mem::offset_of!($type, $field) == $offset);)*
        };
    };
}
pub(crate) use assert_layout;

/// `EBADMSG` unless `condition`, which only damage can falsify.
#[inline]
pub fn ensure(condition: bool) -> crate::sys::Result {
    condition.then_some(()).ok_or(crate::sys::Errno::EBADMSG)
}
