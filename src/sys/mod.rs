//! Everything that depends on the kernel, the processor or glibc's internals.

pub mod atomic;
pub mod clock;
mod errno;
pub mod fork;
pub mod futex;
#[cfg(loom)]
pub mod model;
pub mod sched;
pub mod shm;
pub mod syscall;
pub mod thread;
pub mod tls;

pub use errno::{Errno, Result};
