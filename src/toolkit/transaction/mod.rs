//! Software transactional memory, for the threads of one process.
//!
//! The protocol is TL2's (Dice, Shalev and Shavit, DISC 2006) with snapshot extension. Each word
//! hashes to a versioned lock. A run buffers its writes, and checks each read against its snapshot
//! of a global clock, so it sees one instant's state. A commit locks what it wrote, checks what it
//! read, writes back and unlocks with a new version. Commits only read the clock: a run that meets
//! a newer version advances it. So threads that share no words rarely share a written cache line.
//!
//! Nobody waits while holding a versioned lock, and none is held while the program's function runs.

mod access;
mod commit;
mod domain;
mod exit;
mod fork;
#[cfg(not(loom))]
pub mod function;
mod log;
mod memory;
#[cfg(all(test, loom))]
mod models;
mod priority;
mod retired;
mod retry;
mod run;
mod state;
#[cfg(not(loom))]
pub mod threads;
mod waiting;
mod write_set;

pub use domain::Word;
pub use exit::{Exit, Step};
pub use state::Transaction;
