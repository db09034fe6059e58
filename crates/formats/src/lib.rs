//! Memory layouts that the library writes and `syncscope` reads.

#![cfg_attr(not(test), no_std)]

pub mod record;
pub mod toolkit;
pub mod watch;
