//! Evaluates DWARF expressions in one frame of another process.

use gimli::{Encoding, EvaluationResult, Expression, Location, Piece, Register, Value, X86_64};

use super::variables::Bytes;

/// Damaged debug information may loop.
const MAX_STEPS: u32 = 1000;

/// By DWARF's numbers, the last being the program counter. `None` if it is not known.
#[derive(Clone, Copy, Default)]
pub struct Registers([Option<u64>; 17]);

impl Registers {
    pub fn get(&self, register: Register) -> Option<u64> {
        *self.0.get(usize::from(register.0))?
    }

    pub fn set(&mut self, register: Register, value: Option<u64>) {
        if let Some(place) = self.0.get_mut(usize::from(register.0)) {
            *place = value;
        }
    }

    pub fn of(values: impl IntoIterator<Item = (Register, u64)>) -> Self {
        let mut registers = Self::default();
        for (register, value) in values {
            registers.set(register, Some(value));
        }
        registers
    }

    /// Those that a call preserves.
    pub fn preserved(&self) -> Self {
        use X86_64 as X;
        let all = [X::RBX, X::RBP, X::R12, X::R13, X::R14, X::R15].into_iter();
        Self::of(all.filter_map(|register| Some((register, self.get(register)?))))
    }
}

/// Fetches a word of the process's memory.
pub type Read<'a> = &'a dyn Fn(u64) -> Option<u64>;

#[derive(Clone, Copy)]
pub struct Machine<'a> {
    pub registers: &'a Registers,
    pub read: Read<'a>,
    /// The canonical frame address: the caller's stack pointer.
    pub cfa: Option<u64>,
    pub frame_base: Option<u64>,
    pub bias: u64,
}

impl Machine<'_> {
    pub fn evaluate(
        &self,
        expression: Expression<Bytes>,
        encoding: Encoding,
        pushed: Option<u64>,
    ) -> Option<Vec<Piece<Bytes>>> {
        let mut evaluation = expression.evaluation(encoding);
        evaluation.set_max_iterations(MAX_STEPS);
        if let Some(value) = pushed {
            evaluation.set_initial_value(value);
        }
        let mut state = evaluation.evaluate();
        loop {
            state = match state.ok()? {
                EvaluationResult::Complete => return Some(evaluation.result()),
                EvaluationResult::RequiresMemory {
                    address, size: 8, ..
                } => evaluation.resume_with_memory(Value::Generic((self.read)(address)?)),
                EvaluationResult::RequiresRegister { register, .. } => {
                    evaluation.resume_with_register(Value::Generic(self.registers.get(register)?))
                }
                EvaluationResult::RequiresFrameBase => {
                    evaluation.resume_with_frame_base(self.frame_base?)
                }
                EvaluationResult::RequiresCallFrameCfa => {
                    evaluation.resume_with_call_frame_cfa(self.cfa?)
                }
                EvaluationResult::RequiresRelocatedAddress(address) => {
                    evaluation.resume_with_relocated_address(address.wrapping_add(self.bias))
                }
                _ => return None,
            };
        }
    }

    /// For an expression that computes an address, or names the register that holds one.
    pub fn address(
        &self,
        expression: Expression<Bytes>,
        encoding: Encoding,
        pushed: Option<u64>,
    ) -> Option<u64> {
        let pieces = self.evaluate(expression, encoding, pushed)?;
        match pieces.first()?.location {
            Location::Address { address } => Some(address),
            ref other => self.word_in(other),
        }
    }

    pub fn word_in(&self, location: &Location<Bytes>) -> Option<u64> {
        match *location {
            Location::Address { address } => (self.read)(address),
            Location::Register { register } => self.registers.get(register),
            Location::Value { value } => value.to_u64(!0).ok(),
            _ => None,
        }
    }
}
