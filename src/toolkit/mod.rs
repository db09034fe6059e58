//! The library's own synchronization tools.

pub mod channel;
pub mod semset;
pub mod shared;
pub mod waitable;
