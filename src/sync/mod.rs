//! The standard primitives. Each fits in the C type that it implements.

mod barrier;
mod condvar;
#[cfg(all(test, loom))]
mod models;
pub mod mutex;
pub mod named_semaphore;
mod once;
pub mod rwlock;
mod semaphore;
mod spinlock;

pub use barrier::Barrier;
pub use condvar::Condvar;
pub use once::Once;
pub use semaphore::Semaphore;
pub use spinlock::Spinlock;

/// The address by which the waiting policy and the diagnostics know an object.
#[inline(always)]
fn identity<T>(object: &T) -> usize {
    core::ptr::from_ref(object) as usize
}
