//! What the library records about waits and holds.
//!
//! Settings or not, a waiting thread keeps a [`Wait`] on its stack, to which its [`CurrentWait`]
//! points. A process that is being watched also fills a [`Region`] of shared memory, which outlives it.

mod cell;
mod histogram;
mod kind;
mod locks;
pub mod objects;
mod region;
mod session;
mod table;
mod wait;

pub use cell::{U32, U64};
pub use histogram::Histogram;
pub use kind::Kind;
pub use locks::{LockCache, LockInfo, Origin};
pub use region::*;
pub use session::{Mode, Session};
pub use table::{Id, Table, mix};
pub use wait::{CurrentWait, Registers, Wait, Waiting};
