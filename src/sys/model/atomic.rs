//! The integer atomics of lock words, on a [`ModelledWord`]. The other atomics are loom's own.

use super::memory;
use super::word::ModelledWord;
use core::sync::atomic::Ordering::Relaxed;

pub use loom::sync::atomic::*;

macro_rules! exchanges {
    ($value:ty: $($name:ident = $combine:expr),*) => {$(
        pub fn $name(&self, value: $value, order: Ordering) -> $value {
            let change = |old| Some($combine(old, value));
            let (Ok(old) | Err(old)) = self.0.exchange(order, Relaxed, change);
            old
        }
    )*};
}

macro_rules! atomics {
    ($($atomic:ident($value:ty))*) => {$(
        #[derive(Debug)]
        pub struct $atomic(ModelledWord<$value>);

        impl $atomic {
            pub fn new(value: $value) -> Self {
                Self(ModelledWord::new(value))
            }

            pub fn read_by_kernel(&self) -> $value {
                self.0.read_by_kernel()
            }

            pub fn load(&self, order: Ordering) -> $value {
                self.0.load(order)
            }

            pub fn store(&self, value: $value, order: Ordering) {
                self.0.store(value, order);
            }

            exchanges!($value:
                swap = |_, new| new,
                fetch_add = <$value>::wrapping_add,
                fetch_sub = <$value>::wrapping_sub,
                fetch_and = core::ops::BitAnd::bitand,
                fetch_or = core::ops::BitOr::bitor,
                fetch_xor = core::ops::BitXor::bitxor,
                fetch_max = Ord::max,
                fetch_min = Ord::min
            );

            pub fn compare_exchange(
                &self,
                old: $value,
                new: $value,
                success: Ordering,
                failure: Ordering,
            ) -> Result<$value, $value> {
                self.0.exchange(success, failure, |found| (found == old).then_some(new))
            }

            pub fn compare_exchange_weak(
                &self,
                old: $value,
                new: $value,
                success: Ordering,
                failure: Ordering,
            ) -> Result<$value, $value> {
                self.compare_exchange(old, new, success, failure)
            }

            /// The real loop has the effect of one step, unless it declines on a stale first load.
            pub fn fetch_update(
                &self,
                success: Ordering,
                failure: Ordering,
                mut change: impl FnMut($value) -> Option<$value>,
            ) -> Result<$value, $value> {
                if self.0.may_be_stale() {
                    let first = self.load(failure);
                    change(first).ok_or(first)?;
                }
                self.0.exchange(success, failure, change)
            }
        }

        impl Default for $atomic {
            fn default() -> Self {
                Self::new(0)
            }
        }

        impl From<$value> for $atomic {
            fn from(value: $value) -> Self {
                Self::new(value)
            }
        }
    )*};
}

atomics!(AtomicU16(u16) AtomicU32(u32) AtomicU64(u64) AtomicI32(i32));

/// The address of `word`, at which the kernel can then read it.
pub(in crate::sys) fn expose(word: &AtomicU32) -> usize {
    memory::expose(core::ptr::from_ref(word) as usize)
}

pub(super) fn read_exposed(address: usize) -> Option<u32> {
    // SAFETY: the word has not been dropped, and none is moved once its address is taken.
    memory::is_exposed(address)
        .then(|| unsafe { (*(address as *const AtomicU32)).read_by_kernel() })
}
