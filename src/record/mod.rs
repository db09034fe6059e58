//! Record locks.

mod kernel;
mod lockf;

pub use kernel::fcntl;
pub use lockf::lockf;
