use core::sync::atomic::Ordering::{Acquire, Release};

use super::{Kind, U64};

/// Enough of a thread's registers to unwind its stack.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Registers {
    pub pc: u64,
    pub sp: u64,
    pub bp: u64,
}

/// One wait of one thread.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Waiting {
    pub kind: Kind,
    pub address: u64,
    pub timed: bool,
    /// The mutex that a condition wait must take again before it returns; else 0.
    pub retakes: u64,
    /// Tells this wait from the thread's earlier and later ones.
    pub sequence: u64,
    pub registers: Registers,
}

impl Waiting {
    /// A condition wait as one for its mutex, which no signal or deadline spares it.
    pub fn retaking(self) -> Option<Self> {
        (self.retakes != 0).then_some(Self {
            kind: Kind::Mutex,
            address: self.retakes,
            timed: false,
            ..self
        })
    }
}

/// What a thread waits for. Only that thread writes it.
#[derive(Default)]
#[repr(C)]
pub struct Wait {
    /// [`Wait::seal_at`] its own address, so that it can be found without symbols.
    seal: U64,
    /// The sequence number, then the `TIMED` bit, then a byte with the kind: 0 between waits.
    state: U64,
    address: U64,
    retakes: U64,
    pc: U64,
    sp: U64,
    bp: U64,
}

const KIND: u64 = 0xff;
const TIMED: u64 = 1 << 8;
const SEQUENCE_SHIFT: u32 = 9;

impl Wait {
    pub const WORDS: usize = size_of::<Self>() / size_of::<u64>();

    /// The first word of a record at `address`. The constant ends in the format's version.
    pub const fn seal_at(address: u64) -> u64 {
        u64::from_be_bytes(*b"rsWait\0\x01") ^ address
    }

    #[inline(always)]
    pub fn begin(&self, kind: Kind, address: u64, retakes: u64, timed: bool, registers: Registers) {
        self.seal
            .set(Self::seal_at(core::ptr::from_ref(self).addr() as u64));
        self.address.set(address);
        self.retakes.set(retakes);
        self.pc.set(registers.pc);
        self.sp.set(registers.sp);
        self.bp.set(registers.bp);
        let sequence = (self.state.get() >> SEQUENCE_SHIFT) + 1;
        let state = sequence << SEQUENCE_SHIFT | if timed { TIMED } else { 0 } | kind as u64;
        // Release: pairs with the load in `read`, which then sees the fields above.
        self.state.0.store(state, Release);
    }

    #[inline(always)]
    pub fn end(&self) {
        self.state.set(self.state.get() & !KIND);
    }

    /// A wait that ends meanwhile may be read torn, but its sequence number is never seen again.
    pub fn read(&self) -> Option<Waiting> {
        let state = self.state.0.load(Acquire);
        let (pc, sp, bp) = (self.pc.get(), self.sp.get(), self.bp.get());
        Self::decode([0, state, self.address.get(), self.retakes.get(), pc, sp, bp])
    }

    /// Reads a copy taken from another process's memory.
    pub fn decode(
        [_seal, state, address, retakes, pc, sp, bp]: [u64; Self::WORDS],
    ) -> Option<Waiting> {
        Some(Waiting {
            kind: Kind::from_number((state & KIND) as u32)?,
            address,
            retakes,
            timed: state & TIMED != 0,
            sequence: state >> SEQUENCE_SHIFT,
            registers: Registers { pc, sp, bp },
        })
    }
}
