use core::sync::atomic::Ordering::{Acquire, Release};

use super::cell::{U32, U64};
use super::kind::Kind;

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
    /// On a stack, a checksum of the rest. Elsewhere [`Wait::seal_at`] its own address, by which
    /// it is found in the thread-local storage of version 0.1 of the library.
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

#[inline(always)]
fn state(kind: Kind, timed: bool, sequence: u64) -> u64 {
    sequence << SEQUENCE_SHIFT | if timed { TIMED } else { 0 } | kind as u64
}

#[inline(always)]
fn checksum([_seal, fields @ ..]: [u64; Wait::WORDS]) -> u64 {
    (fields.into_iter()).fold(0, |sum: u64, field| sum.rotate_left(7).wrapping_add(field))
}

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
        let state = state(kind, timed, sequence);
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

/// A thread's pointer to the [`Wait`] on its stack, kept in its thread-local storage. Only that
/// thread writes it.
#[derive(Default)]
#[repr(C)]
pub struct CurrentWait {
    /// [`CurrentWait::seal_at`] its own address, so that it can be found without symbols.
    seal: U32,
    sequence: U32,
    /// 0 between waits. After a `longjmp` out of one, it points to whatever the stack holds now.
    record: U64,
}

impl CurrentWait {
    pub const WORDS: usize = size_of::<Self>() / size_of::<u64>();

    /// The constant ends in the format's version.
    const fn seal_at(address: u64) -> u32 {
        u32::from_be_bytes(*b"rsW\x02") ^ address as u32
    }

    /// `record` must stay in place until [`end`](Self::end).
    #[inline(always)]
    pub fn begin(
        &self,
        record: &Wait,
        kind: Kind,
        address: u64,
        retakes: u64,
        timed: bool,
        Registers { pc, sp, bp }: Registers,
    ) {
        let sequence = self.sequence.get().wrapping_add(1);
        let state = state(kind, timed, sequence.into());
        (record.seal).set(checksum([0, state, address, retakes, pc, sp, bp]));
        record.state.set(state);
        record.address.set(address);
        record.retakes.set(retakes);
        record.pc.set(pc);
        record.sp.set(sp);
        record.bp.set(bp);
        (self.seal).set(Self::seal_at(core::ptr::from_ref(self).addr() as u64));
        self.sequence.set(sequence);
        // The reader is another process, which the checksum spares any need for an order.
        (self.record).set(core::ptr::from_ref(record).expose_provenance() as u64);
    }

    #[inline(always)]
    pub fn end(&self) {
        self.record.set(0);
    }

    /// Whether `first_word`, found at `address` in another process, begins one of these.
    pub fn begins_with(first_word: u64, address: u64) -> bool {
        first_word as u32 == Self::seal_at(address)
    }

    /// Reads a copy taken from another process's memory, from which `fetch` copies the record.
    pub fn decode(
        [first_word, record]: [u64; Self::WORDS],
        fetch: impl FnOnce(u64) -> Option<[u64; Wait::WORDS]>,
    ) -> Option<Waiting> {
        let words = (record != 0).then(|| fetch(record))??;
        Wait::decode(words)
            .filter(|wait| words[0] == checksum(words) && wait.sequence == first_word >> 32)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn copy_of(record: &Wait) -> [u64; Wait::WORDS] {
        let Wait {
            seal,
            state,
            address,
            retakes,
            pc,
            sp,
            bp,
        } = record;
        [seal, state, address, retakes, pc, sp, bp].map(U64::get)
    }

    fn follow(current: &CurrentWait, record: [u64; Wait::WORDS]) -> Option<Waiting> {
        let first_word = u64::from(current.sequence.get()) << 32 | u64::from(current.seal.get());
        CurrentWait::decode([first_word, current.record.get()], |_| Some(record))
    }

    #[test]
    fn only_the_whole_record_of_the_present_wait_is_believed() {
        let (current, record) = (CurrentWait::default(), Wait::default());
        let registers = Registers {
            pc: 1,
            sp: 2,
            bp: 3,
        };
        current.begin(&record, Kind::Mutex, 64, 0, false, registers);
        let earlier = copy_of(&record);
        current.begin(&record, Kind::Condvar, 128, 64, true, registers);
        let words = copy_of(&record);
        assert_eq!(follow(&current, words), Some(record.read().unwrap()));
        assert_eq!(follow(&current, earlier), None);
        for place in 0..Wait::WORDS {
            let mut overwritten = words;
            overwritten[place] ^= 1 << 20;
            assert_eq!(follow(&current, overwritten), None);
        }
        current.end();
        assert_eq!(follow(&current, words), None);
    }
}
