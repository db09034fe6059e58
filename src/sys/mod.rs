//! Everything that depends on the kernel, the processor or glibc's internals.

pub mod atomic;
#[cfg(not(loom))]
pub mod cleanup;
pub mod clock;
pub mod elf;
mod errno;
pub mod file;
pub mod fork;
pub mod futex;
pub mod futex_many;
pub mod glibc;
pub mod hash;
pub mod helper;
pub mod hint;
#[cfg(not(loom))]
pub mod jump;
pub mod liveness;
pub mod memory;
#[cfg(loom)]
pub mod model;
pub mod next;
pub mod observe;
pub mod probe;
pub mod process;
pub mod protection;
pub mod raw;
pub mod robust;
pub mod sandbox;
pub mod sched;
pub mod shm;
pub mod signals;
pub mod socket;
pub mod stderr;
pub mod thread;
pub mod tls;
pub mod truncation;
pub mod valgrind;

pub use errno::{Errno, Result, keeping_errno};
