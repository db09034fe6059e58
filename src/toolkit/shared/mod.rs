//! What semaphore sets, waitable objects and channels are built from. Each lives in memory that
//! processes share, and stays usable when one of them is killed at any instruction.
//!
//! Two rules make that so. A change takes effect with one final store, under a robust lock. And
//! sleepers are woken *before* that store, and take the lock to learn what happened: if the waker
//! dies, they either find the change or find that there was none.

mod event_count;
mod handle;
mod journal;
mod liveness;
mod lock;
mod queue;
mod region;
mod table;

pub use event_count::EventCount;
pub use handle::{Object, close};
pub use journal::{Cell, Transaction};
pub use liveness::LivenessLock;
pub use lock::{FOREVER, Lock};
pub use queue::{Place, Queue};
pub use region::{Region, unlink};
pub use table::{Shared, Table};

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
