//! What every port says of an instruction.

#[derive(Clone, Copy, PartialEq)]
#[cfg_attr(
    any(not(target_arch = "x86_64"), feature = "no-port"),
    allow(dead_code)
)]
pub enum Access {
    Read,
    Write,
    /// A load and a store between which another processor can come.
    Update,
    Atomic,
    /// A write to the thread's own storage.
    ThreadLocal,
    /// A call to the function whose address is in this slot.
    Import(usize),
}

/// One that may touch memory which other threads use.
#[derive(Clone, Copy)]
pub struct Instruction<Encoding> {
    pub address: usize,
    pub access: Access,
    pub size: u8,
    pub encoding: Encoding,
}
