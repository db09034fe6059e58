//! How every primitive waits: linger while that pays, then sleep, until a deadline.

pub mod cancel;
mod claim;
mod deadline;
mod habit;
mod linger;
mod priority;
mod spin;
mod streak;
mod yielding;

pub use claim::{Claim, GRACE, Standing, queue_without_claim};
pub use deadline::{Deadline, Recheck};
pub use linger::{Awaited, linger, poll};
pub use priority::{fresh_priority, recent_priority};
pub use streak::Turns;
