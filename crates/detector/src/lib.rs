//! Finds and explains deadlocks, for both the library's watchdog thread and `syncscope`.
//!
//! Everything is read from outside: from a process's [`Recording`] if it is being watched, and
//! from `/proc`. No thread is ever stopped.

mod cycles;
pub mod describe;
mod detector;
mod discover;
pub mod holder;
mod memory;
pub mod module;
pub mod naming;
pub mod process;
pub mod procfs;
mod recording;
pub mod report;
pub mod scan;
mod stall;
mod suspects;
pub mod tables;
pub mod text;
pub mod unwind;
pub mod within;

pub use detector::Detector;
pub use procfs::Pid;
pub use recording::Recording;

/// The exit status of `syncscope` when it has found a deadlock.
pub const DEADLOCK_STATUS: u8 = 98;
