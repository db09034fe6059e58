//! A processor whose instructions we do not know.

use std::ops::Range;

use libc::{c_int, c_long};

use super::access;
use crate::modules::Module;

pub type Instruction = access::Instruction<Encoding>;

pub const COPY_SIZE: usize = 1;
pub const REACH: usize = 0;
pub const RED_ZONE: usize = 0;

#[derive(Clone, Copy)]
pub enum Encoding {}

pub fn trap(_is_debugged: bool) -> (u8, c_int) {
    (0, libc::SIGTRAP)
}

pub fn scan(_: &Module, _function: Range<usize>) -> Vec<Instruction> {
    Vec::new()
}

pub fn displaced(
    instruction: &Instruction,
    _original: &[u8],
    _to: usize,
) -> Option<[u8; COPY_SIZE]> {
    match instruction.encoding {}
}

#[repr(transparent)]
pub struct Context(libc::ucontext_t);

impl Context {
    pub fn pc(&self) -> usize {
        0
    }

    pub fn set_pc(&mut self, _: usize) {}

    pub fn trap_address(&self, _signal: c_int) -> usize {
        0
    }

    /// The kernel has put the context just below it.
    pub fn stack_pointer(&self) -> usize {
        std::ptr::from_ref(self) as usize
    }

    pub fn argument(&self, _index: usize) -> usize {
        0
    }

    /// Never the same twice, or a thread that computes would be taken for one that spins.
    pub fn digest(&self) -> u64 {
        crate::sys::now(libc::CLOCK_MONOTONIC)
    }

    pub fn digest_at_call(&self) -> u64 {
        0
    }

    pub fn operand(&self, instruction: &Instruction) -> usize {
        match instruction.encoding {}
    }

    pub fn syscall(&self, _number: c_long) -> Option<([usize; 6], Option<c_long>)> {
        None
    }

    pub fn set_syscall(&mut self, _number: c_long, _result: Option<c_long>) {}
}
