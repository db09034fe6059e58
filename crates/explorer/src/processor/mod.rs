//! All that depends on the instruction set. Without a port, threads switch only at calls.

#[cfg_attr(target_arch = "x86_64", path = "x86_64.rs")]
#[cfg_attr(not(target_arch = "x86_64"), path = "other.rs")]
mod port;

pub use port::*;

#[derive(Clone, Copy, PartialEq)]
#[cfg_attr(not(target_arch = "x86_64"), allow(dead_code))]
pub enum Access {
    Read,
    Write,
    /// A load and a store between which another processor can come.
    Update,
    Atomic,
    /// A call to the function whose address is in this slot.
    Import(usize),
}

/// One that may touch memory which other threads use.
#[derive(Clone, Copy)]
pub struct Instruction {
    pub address: usize,
    pub access: Access,
    pub size: u8,
    pub encoding: Encoding,
}
