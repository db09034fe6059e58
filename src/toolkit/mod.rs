//! The library's own synchronization tools.

pub mod allocator;
pub mod channel;
pub mod lock;
pub mod monitor;
pub mod mutexes;
pub mod semset;
pub mod shared;
pub mod transaction;
pub mod waitable;
