//! How every primitive waits: linger while that pays, then sleep, until a deadline.

mod budget;
pub mod cancel;
mod claim;
mod deadline;
pub mod foreign;
mod handoff;
mod history;
mod linger;
mod priority;
mod spin;
mod streak;
mod yielding;

pub use claim::{Claim, GRACE, Rotation, Standing, queue_without_claim};
pub use deadline::{Deadline, Recheck};
pub use handoff::{Seat, Ticket};
pub use history::Receipt;
pub use linger::{Awaited, LONGEST_STAY, Plan, linger, note_partner, poll};
pub use priority::{fresh_priority, recent_priority};
pub use spin::pause_for;
pub use streak::Turns;
