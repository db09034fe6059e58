//! A file's lock table: a file in shared memory, and the transactions on it.

mod acl;
mod holdings;
mod mapping;
mod owners;
mod queue;
mod shm;
mod stall;
pub mod sweep;
#[cfg(test)]
mod tests;
mod transaction;
mod tree;

pub use acl::Acl;
pub use mapping::Table;
pub use owners::Holder;
pub use queue::{Now, Place, Queued, Requester};
pub use rsync_posix_formats::record::Lock;
pub use shm::{name_of, random};
pub use transaction::Transaction;
