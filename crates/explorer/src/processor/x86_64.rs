//! x86-64: finding memory accesses, running them out of line, and a signal's registers.

use std::ops::Range;

use iced_x86::{
    Decoder, DecoderOptions, FlowControl, InstructionInfoFactory, Mnemonic, OpAccess, OpKind,
    Register,
};
use libc::{c_int, c_long};

use super::access::{self, Access};
use crate::modules::Module;
use crate::sys;

pub type Instruction = access::Instruction<Encoding>;

/// The room for an instruction's copy and the jump back.
pub const COPY_SIZE: usize = 32;
/// How far a copy may lie from its module.
pub const REACH: usize = 1 << 30;
pub const RED_ZONE: usize = 128;
/// How much of a frame counts as shared once the address of its start has been taken.
const ESCAPED_BYTES: u64 = 96;

#[derive(Clone, Copy)]
pub struct Encoding {
    length: u8,
    /// Where the instruction holds a distance from its own end, if it does.
    relative_at: Option<u8>,
    is_call: bool,
    base: Register,
    index: Register,
    scale: u8,
    displacement: u64,
}

/// The byte that replaces an instruction's first, and the signal that it raises. gdb keeps `int3`
/// to itself, so there it is an invalid opcode.
pub fn trap(is_debugged: bool) -> (u8, c_int) {
    if is_debugged {
        (0x06, libc::SIGILL)
    } else {
        (0xcc, libc::SIGTRAP)
    }
}

fn decoder(module: &Module, address: usize, length: usize) -> Decoder<'static> {
    let bytes = module.bytes_from(address).unwrap_or_default();
    Decoder::with_ip(
        64,
        &bytes[..length.min(bytes.len())],
        address as u64,
        DecoderOptions::NONE,
    )
}

pub fn scan(module: &Module, function: Range<usize>) -> Vec<Instruction> {
    let mut decoder = decoder(module, function.start, function.len());
    let mut code = Vec::new();
    while decoder.can_decode() {
        let instruction = decoder.decode();
        if instruction.is_invalid() {
            return Vec::new();
        }
        code.push((instruction, decoder.get_constant_offsets(&instruction)));
    }
    let copies_stack_pointer = |it: &iced_x86::Instruction| {
        it.mnemonic() == Mnemonic::Mov && it.op1_register() == Register::RSP
    };
    let has_frame = code
        .iter()
        .any(|(it, _)| copies_stack_pointer(it) && it.op0_register() == Register::RBP);
    let is_in_frame = |base| base == Register::RSP || (has_frame && base == Register::RBP);
    let escaped: Vec<(Register, u64)> = (code.iter())
        .filter_map(|(it, _)| match it.mnemonic() {
            Mnemonic::Lea if is_in_frame(it.memory_base()) => {
                Some((it.memory_base(), it.memory_displacement64()))
            }
            _ => (copies_stack_pointer(it) && it.op0_register() != Register::RBP)
                .then_some((Register::RSP, 0)),
        })
        .collect();
    let is_private = |it: &iced_x86::Instruction| {
        let has_escaped = |&(base, start): &(Register, u64)| {
            base == it.memory_base()
                && it.memory_displacement64().wrapping_sub(start) < ESCAPED_BYTES
        };
        is_in_frame(it.memory_base()) && !escaped.iter().any(has_escaped)
    };

    let mut factory = InstructionInfoFactory::new();
    let mut found = Vec::new();
    for (it, offsets) in &code {
        let (access, relative_at) = match it.flow_control() {
            FlowControl::Next if is_private(it) => continue,
            FlowControl::Next => (
                memory_access(it, &mut factory),
                it.is_ip_rel_memory_operand()
                    .then(|| offsets.displacement_offset()),
            ),
            _ => (
                import(module, it).map(Access::Import),
                Some(it.len().saturating_sub(4)),
            ),
        };
        let encoding = Encoding {
            length: it.len() as u8,
            relative_at: relative_at.map(|at| at as u8),
            is_call: it.mnemonic() == Mnemonic::Call,
            base: it.memory_base(),
            index: it.memory_index(),
            scale: it.memory_index_scale() as u8,
            displacement: it.memory_displacement64(),
        };
        let (address, size) = (it.ip() as usize, it.memory_size().size().min(64) as u8);
        found.extend(access.map(|access| Instruction {
            address,
            access,
            size,
            encoding,
        }));
    }
    found
}

fn memory_access(
    it: &iced_x86::Instruction,
    factory: &mut InstructionInfoFactory,
) -> Option<Access> {
    let operand = (0..it.op_count()).find(|&operand| it.op_kind(operand) == OpKind::Memory)?;
    let is_plain = |register: Register| {
        matches!(register, Register::None | Register::RIP) || register.is_gpr64()
    };
    let is_thread_local = matches!(it.segment_prefix(), Register::FS | Register::GS);
    if is_thread_local {
        let reads = [OpAccess::Read, OpAccess::CondRead, OpAccess::NoMemAccess];
        return (!reads.contains(&factory.info(it).op_access(operand)))
            .then_some(Access::ThreadLocal);
    }
    if !is_plain(it.memory_base()) || !is_plain(it.memory_index()) {
        return None;
    }
    // With a register for the bit's number, these reach beyond their operand.
    let is_bit_string = matches!(it.mnemonic(), Mnemonic::Bts | Mnemonic::Btr | Mnemonic::Btc);
    match factory.info(it).op_access(operand) {
        OpAccess::Read | OpAccess::CondRead => Some(Access::Read),
        OpAccess::Write | OpAccess::CondWrite => Some(Access::Write),
        OpAccess::None | OpAccess::NoMemAccess => None,
        _ if it.has_lock_prefix() || it.mnemonic() == Mnemonic::Xchg || is_bit_string => {
            Some(Access::Atomic)
        }
        _ => Some(Access::Update),
    }
}

/// The slot through which a call or a tail call goes, by way of the linker's stub or not.
fn import(module: &Module, it: &iced_x86::Instruction) -> Option<usize> {
    let slot = |it: &iced_x86::Instruction| {
        it.is_ip_rel_memory_operand()
            .then(|| it.ip_rel_memory_address() as usize)
    };
    if it.is_call_near_indirect() {
        return slot(it);
    }
    if !it.is_call_near() && !it.is_jmp_near() {
        return None;
    }
    let mut stub = decoder(module, it.near_branch_target() as usize, 16).into_iter();
    let jump = stub.find(|it| it.mnemonic() != Mnemonic::Endbr64)?;
    jump.is_jmp_near_indirect().then(|| slot(&jump))?
}

/// Code for address `to` that does what the instruction does, and goes on after it.
pub fn displaced(instruction: &Instruction, original: &[u8], to: usize) -> Option<[u8; COPY_SIZE]> {
    const RETURN_ADDRESS_AT: usize = COPY_SIZE - 8;
    let encoding = &instruction.encoding;
    let length = usize::from(encoding.length);
    let next = instruction.address + length;
    let mut copy = [0xcc; COPY_SIZE];
    // A call becomes a push of its own return address, which unwinders know, and a jump.
    let start = if encoding.is_call { 6 } else { 0 };
    let end = start + length;
    copy[start..end].copy_from_slice(original.get(..length)?);
    let distance = |target: usize, from: usize| {
        i32::try_from(target.wrapping_sub(to + from) as isize)
            .ok()
            .map(i32::to_le_bytes)
    };
    if let Some(at) = encoding.relative_at.map(|at| start + usize::from(at)) {
        let old = i32::from_le_bytes(*copy[at..].first_chunk()?);
        copy[at..at + 4].copy_from_slice(&distance(next.wrapping_add_signed(old as isize), end)?);
    }
    if encoding.is_call {
        copy[..6].copy_from_slice(&[0xff, 0x35, (RETURN_ADDRESS_AT - 6) as u8, 0, 0, 0]);
        copy[end - 5] = if copy[end - 5] == 0xe8 { 0xe9 } else { 0x25 };
        copy[RETURN_ADDRESS_AT..].copy_from_slice(&next.to_le_bytes());
    } else {
        copy[end] = 0xe9;
        copy[end + 1..end + 5].copy_from_slice(&distance(next, end + 5)?);
    }
    Some(copy)
}

/// The registers of a thread that a signal has interrupted.
#[repr(transparent)]
pub struct Context(libc::ucontext_t);

impl Context {
    fn get(&self, register: c_int) -> usize {
        self.0.uc_mcontext.gregs[register as usize] as usize
    }

    fn set(&mut self, register: c_int, value: usize) {
        self.0.uc_mcontext.gregs[register as usize] = value as i64;
    }

    pub fn pc(&self) -> usize {
        self.get(libc::REG_RIP)
    }

    pub fn set_pc(&mut self, address: usize) {
        self.set(libc::REG_RIP, address);
    }

    pub fn trap_address(&self, signal: c_int) -> usize {
        self.pc().wrapping_sub((signal == libc::SIGTRAP).into())
    }

    pub fn stack_pointer(&self) -> usize {
        self.get(libc::REG_RSP)
    }

    /// One of the first two, at a call.
    pub fn argument(&self, index: usize) -> usize {
        self.get([libc::REG_RDI, libc::REG_RSI][index])
    }

    /// Of the general and the SSE registers.
    pub fn digest(&self) -> u64 {
        // SAFETY: the kernel points to the signal frame's copy, or to nothing.
        let vectors = unsafe { self.0.uc_mcontext.fpregs.as_ref() }.map(|state| {
            let x87 = state._st.map(|it| (it.significand, it.exponent));
            (state._xmm.map(|it| it.element), x87)
        });
        sys::digest((
            &self.0.uc_mcontext.gregs[..=libc::REG_RIP as usize],
            vectors,
        ))
    }

    /// Of the registers that outlast a call.
    pub fn digest_at_call(&self) -> u64 {
        use libc::{REG_R12, REG_R13, REG_R14, REG_R15, REG_RBP, REG_RBX, REG_RIP, REG_RSP};
        let kept = [
            REG_RBX, REG_RBP, REG_RSP, REG_R12, REG_R13, REG_R14, REG_R15, REG_RIP,
        ];
        sys::digest(kept.map(|register| self.get(register)))
    }

    pub fn operand(&self, instruction: &Instruction) -> usize {
        use libc::{
            REG_R8, REG_RAX, REG_RBP, REG_RBX, REG_RCX, REG_RDI, REG_RDX, REG_RSI, REG_RSP,
        };
        let value = |register: Register| match register.number() {
            _ if !register.is_gpr64() => 0,
            low @ 0..8 => self.get(
                [
                    REG_RAX, REG_RCX, REG_RDX, REG_RBX, REG_RSP, REG_RBP, REG_RSI, REG_RDI,
                ][low],
            ),
            high => self.get(REG_R8 + high as c_int - 8),
        };
        let Encoding {
            base,
            index,
            scale,
            displacement,
            ..
        } = instruction.encoding;
        value(base)
            .wrapping_add(value(index).wrapping_mul(scale.into()))
            .wrapping_add(displacement as usize)
    }

    fn is_syscall_at(address: usize) -> bool {
        sys::peek_number(address, 2) == Some(0x050f)
    }

    /// The arguments of the system call that was interrupted, and its result unless it is to be
    /// made again.
    pub fn syscall(&self, number: c_long) -> Option<([usize; 6], Option<c_long>)> {
        use libc::{REG_R8, REG_R9, REG_R10, REG_RDI, REG_RDX, REG_RSI};
        let arguments = [REG_RDI, REG_RSI, REG_RDX, REG_R10, REG_R8, REG_R9].map(|it| self.get(it));
        let value = self.get(libc::REG_RAX) as c_long;
        // The instruction leaves its return address in rcx.
        let after = self.get(libc::REG_RCX);
        match after.wrapping_sub(self.pc()) {
            _ if !Self::is_syscall_at(after.wrapping_sub(2)) => None,
            0 => Some((arguments, Some(value))),
            2 if value == number => Some((arguments, None)),
            _ => None,
        }
    }

    /// Has that call return `result`, or be made again.
    pub fn set_syscall(&mut self, number: c_long, result: Option<c_long>) {
        self.set_pc(self.get(libc::REG_RCX) - if result.is_some() { 0 } else { 2 });
        self.set(libc::REG_RAX, result.unwrap_or(number) as usize);
    }
}
