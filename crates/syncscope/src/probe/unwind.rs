//! Unwinds a stack of which, as a rule, only the stack pointer and program counter are known.

use std::ops::Range;
use std::rc::Rc;

use gimli::{Register, X86_64};
use rsync_posix_detector::process::Process;

use crate::symbols::{Code, Files, Machine, Read, Registers};

const RA: Register = X86_64::RA;
const RBP: Register = X86_64::RBP;
const RSP: Register = X86_64::RSP;

const MAX_FRAMES: usize = 256;
/// How far beyond its prologue's size a frame is searched for its end.
const MAX_SLACK: u64 = 64 << 10;

pub struct Stack {
    /// Innermost first.
    pub frames: Vec<RawFrame>,
    /// It reaches the thread's first function.
    pub is_complete: bool,
}

pub struct RawFrame {
    /// Inside the call, or of the instruction that is next if the frame was interrupted.
    pub address: u64,
    pub registers: Registers,
    /// Its part of the stack, if its end was found.
    pub extent: Option<Range<u64>>,
    /// The file's code, and the load bias.
    pub code: Option<(Rc<Code>, u64)>,
}

impl RawFrame {
    pub fn symbol(&self) -> Option<&'static str> {
        let (code, bias) = self.code.as_ref()?;
        code.symbol(self.address.wrapping_sub(*bias))
    }

    /// The words in its part of the stack, or the first of very many.
    pub fn words(&self, read: Read) -> impl Iterator<Item = u64> {
        let slots = self.extent.clone().unwrap_or_default().step_by(8);
        slots.take(512).filter_map(read)
    }
}

pub struct Unwinder<'a> {
    pub files: &'a Files,
    pub process: &'a Process,
    pub read: Read<'a>,
}

impl Unwinder<'_> {
    /// `is_interrupted` unless the program counter is a return address.
    pub fn unwind(&self, mut registers: Registers, mut is_interrupted: bool) -> Stack {
        let mut frames = Vec::new();
        let mut is_complete = false;
        while let Some(pc @ 1..) = registers.get(RA)
            && let Some(sp) = registers.get(RSP)
            && frames.len() < MAX_FRAMES
        {
            let address = pc - u64::from(!is_interrupted);
            let code = self.code_at(address);
            let row =
                (code.as_ref()).and_then(|(code, bias)| code.row(address.wrapping_sub(*bias)));
            if let (Some(row), Some((code, bias))) = (&row, &code)
                && row.needs_frame_pointer()
                && registers.get(RBP).is_none()
            {
                let least = sp.saturating_add(frame_size(code, &row.function));
                let start = bias.wrapping_add(row.function.start);
                registers.set(RBP, self.find_frame_pointer(least, start));
            }
            let machine = Machine {
                registers: &registers,
                read: self.read,
                cfa: None,
                frame_base: None,
                bias: 0,
            };
            is_complete = row.as_ref().is_some_and(|row| row.is_outermost());
            is_interrupted = row.as_ref().is_some_and(|row| row.is_signal);
            let caller = match &row {
                Some(row) => row.step(machine),
                None => self.follow_frame_pointer(&registers),
            };
            // A handler may have a stack of its own, and `vfork` has none at all.
            let end = caller.and_then(|it| it.get(RSP));
            let end = end.filter(|&end| end > sp || is_interrupted || frames.is_empty());
            frames.push(RawFrame {
                address,
                registers,
                extent: end.map(|end| sp..end),
                code,
            });
            registers = caller.filter(|_| end.is_some()).unwrap_or_default();
        }
        Stack {
            frames,
            is_complete,
        }
    }

    fn code_at(&self, address: u64) -> Option<(Rc<Code>, u64)> {
        let module = self.process.module_at(address)?;
        Some((self.files.code(module)?, module.bias))
    }

    /// For code without unwind tables.
    fn follow_frame_pointer(&self, registers: &Registers) -> Option<Registers> {
        let bp = registers.get(RBP)?;
        let pc = (self.read)(bp.checked_add(8)?)?;
        self.process.mapping_at(pc)?;
        let saved = (self.read)(bp)?;
        Some(Registers::of([
            (RA, pc),
            (RSP, bp.checked_add(16)?),
            (RBP, saved),
        ]))
    }

    /// The kernel does not show `rbp`. It points just below a return address, at `least` if the
    /// frame has the size that its prologue says. Further up, stale ones may come first.
    fn find_frame_pointer(&self, least: u64, function: u64) -> Option<u64> {
        let slots = (least..least.checked_add(MAX_SLACK)?).step_by(8);
        let words = slots.map_while(|slot| Some((slot, (self.read)(slot + 8)?)));
        let mut first = None;
        for (slot, callee) in words.filter_map(|(slot, word)| Some((slot, self.callee(word)?))) {
            if slot == least || callee == Some(function) {
                return Some(slot);
            }
            first.get_or_insert(slot);
        }
        first
    }

    /// `None` unless a call ends at `address`, and then its target if the call is direct.
    fn callee(&self, address: u64) -> Option<Option<u64>> {
        let (code, bias) = self.code_at(address)?;
        let offset = address.wrapping_sub(bias);
        if code.row(offset.checked_sub(1)?)?.is_signal {
            return Some(None);
        }
        let is_indirect_call = |it: &[u8]| it[0] == 0xff && it[1] & 0x38 == 0x10;
        match code.bytes(offset.checked_sub(7)?..offset)? {
            &[.., 0xe8, a, b, c, d] => {
                let distance = i32::from_le_bytes([a, b, c, d]);
                Some(Some(address.wrapping_add_signed(distance.into())))
            }
            bytes => bytes.windows(2).any(is_indirect_call).then_some(None),
        }
    }
}

/// What the usual prologue puts below `rbp`: no more than the truth.
fn frame_size(code: &Code, function: &Range<u64>) -> u64 {
    const SET_FRAME_POINTER: [u8; 3] = [0x48, 0x89, 0xe5];
    let bytes = code.bytes(function.clone()).unwrap_or_default();
    let Some(at) = (bytes.windows(3).take(8)).position(|it| it == SET_FRAME_POINTER) else {
        return 0;
    };
    let (mut rest, mut size) = (&bytes[at + 3..], 0u64);
    loop {
        // Pushes, subtractions from `rsp`, and the probes between those.
        let (grows, length) = match *rest {
            [0x50..=0x57, ..] => (8, 1),
            [0x41, 0x50..=0x57, ..] => (8, 2),
            [0x48, 0x83, 0xec, small, ..] => (u32::from(small), 4),
            [0x48, 0x83, 0xc4, 0x80, ..] => (128, 4),
            [0x48, 0x81, 0xec, a, b, c, d, ..] => (u32::from_le_bytes([a, b, c, d]), 7),
            [0x48, 0x83, 0x0c, 0x24, 0, ..] => (0, 5),
            _ => return size,
        };
        (rest, size) = (&rest[length..], size + u64::from(grows));
    }
}
