//! All that depends on the instruction set. Without a port, threads switch only at calls.

mod access;
#[cfg(any(not(target_arch = "x86_64"), feature = "no-port"))]
mod other;
#[cfg(all(target_arch = "x86_64", not(feature = "no-port")))]
mod x86_64;

pub use access::Access;
#[cfg(any(not(target_arch = "x86_64"), feature = "no-port"))]
pub use other::*;
#[cfg(all(target_arch = "x86_64", not(feature = "no-port")))]
pub use x86_64::*;
