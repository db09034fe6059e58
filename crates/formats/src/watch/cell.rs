//! Numbers that one thread writes while others, in any process, may read.
//!
//! Relaxed ordering is enough for them: each is a counter, or is published by a table's key or a
//! wait's state, or is trusted only once its writer has been seen asleep.

use core::sync::atomic::{AtomicU32, AtomicU64, Ordering::Relaxed};

macro_rules! cell {
    ($name:ident, $atomic:ty, $number:ty) => {
        #[derive(Default)]
        #[repr(transparent)]
        pub struct $name(pub $atomic);

        impl $name {
            #[inline]
            pub fn get(&self) -> $number {
                self.0.load(Relaxed)
            }

            #[inline]
            pub fn set(&self, value: $number) {
                self.0.store(value, Relaxed);
            }

            /// Adds atomically, and returns the earlier value.
            #[inline]
            pub fn add(&self, amount: $number) -> $number {
                self.0.fetch_add(amount, Relaxed)
            }

            /// Stores `new` if the value is still `expected`.
            #[inline]
            pub fn replace_if(&self, expected: $number, new: $number) -> bool {
                self.0
                    .compare_exchange(expected, new, Relaxed, Relaxed)
                    .is_ok()
            }
        }
    };
}

cell!(U32, AtomicU32, u32);
cell!(U64, AtomicU64, u64);
