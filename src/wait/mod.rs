//! How every primitive waits: busy-wait while that pays, then sleep, until a deadline.

mod backoff;
mod budget;
mod burst;
pub mod cancel;
mod claim;
mod deadline;
pub mod foreign;
mod handoff;
mod history;
mod policy;
mod priority;
mod spin;
mod yielding;

pub use burst::Turns;
pub use claim::{Aging, CLAIM_TIMEOUT, Claim, FairnessTimer, queue_without_claim};
pub use deadline::{Deadline, Recheck};
pub use handoff::{HandoffSlot, Ticket};
pub use history::Acknowledgement;
pub use policy::{
    Awaited, LONGEST_BUSY_WAIT, Plan, busy_wait, busy_wait_inline, note_partner, poll,
};
pub use priority::{fresh_priority, recent_priority};
pub use spin::{pause_after_conflict, pause_for};
