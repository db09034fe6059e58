//! What semaphore sets, waitable objects, channels and allocators are built from. Each lives in
//! shared memory, and stays usable when one of them is killed at any instruction.
//!
//! Two rules make that so. A change takes effect with one final store, under a robust lock. And
//! sleepers are woken *before* that store, and take the lock to learn what happened: if the waker
//! dies, they either find the change or find that there was none.

mod checks;
mod event_count;
mod handle;
mod journal;
mod liveness;
mod lock;
mod process_slots;
mod queue;
mod region;
mod served;
mod table;

pub(crate) use checks::{assert_layout, ensure};
pub use event_count::EventCount;
pub use handle::close;
pub use journal::{Cell, Transaction};
pub use liveness::LivenessLock;
pub use lock::{FOREVER, Lock};
pub use process_slots::ProcessSlots;
pub use queue::{Place, Queue};
pub use region::{Object, Region, unlink};
pub use served::{Decider, Sleep};
pub use table::{Shared, Table};
