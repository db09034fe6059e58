//! Finds and explains deadlocks, for both the library's watchdog thread and `syncscope`.
//!
//! Everything is read from outside: from a process's [`Recording`] if it is being watched, and
//! from `/proc`. The command adds a [`blocked::Probe`] for the waits that are not recorded.

pub mod blocked;
mod causes;
mod cycles;
pub mod describe;
mod detector;
mod discover;
mod graph;
pub mod groups;
pub mod holder;
pub mod memory;
pub mod module;
pub mod naming;
mod needs;
pub mod process;
pub mod procfs;
mod recording;
pub mod report;
pub mod scan;
pub mod semaphores;
mod signals;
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
