//! What can be told of a file's code without its debug information, which is slow to load.

use std::cell::RefCell;
use std::collections::HashMap;
use std::ops::Range;
use std::rc::Rc;

use gimli::{
    BaseAddresses, CfaRule, CieOrFde, EhFrame, Encoding, FrameDescriptionEntry, LittleEndian,
    Register, RegisterRule, UnwindContext, UnwindExpression, UnwindSection, X86_64,
};
use object::{Object, ObjectSection, ObjectSegment, ObjectSymbol, SymbolKind};

use super::machine::{Machine, Registers};
use super::variables::Bytes;

/// Addresses are as the file has them.
pub struct Code {
    segments: Vec<(u64, &'static [u8])>,
    /// By address, and then with the plainest of several names last.
    functions: Vec<(Range<u64>, &'static str)>,
    eh_frame: EhFrame<Bytes>,
    bases: BaseAddresses,
    /// By address.
    entries: Vec<FrameDescriptionEntry<Bytes>>,
    rows: RefCell<HashMap<u64, Option<Rc<Row>>>>,
    callers: RefCell<HashMap<u64, Option<&'static str>>>,
}

/// How to get from the frame at one address to its caller's.
pub struct Row {
    pub function: Range<u64>,
    /// The caller is the code that a signal interrupted.
    pub is_signal: bool,
    cfa: CfaRule<usize>,
    rules: Vec<(Register, RegisterRule<usize>)>,
    eh_frame: EhFrame<Bytes>,
    encoding: Encoding,
}

impl Code {
    pub fn new(file: &object::File<'static>) -> Self {
        let section = file.section_by_name(".eh_frame");
        let bytes = section.as_ref().and_then(|it| it.data().ok());
        let eh_frame = EhFrame::new(bytes.unwrap_or_default(), LittleEndian);
        let bases = BaseAddresses::default().set_eh_frame(section.map_or(0, |it| it.address()));
        let mut all = eh_frame.entries(&bases);
        let mut entries: Vec<_> = std::iter::from_fn(|| all.next().ok()?)
            .filter_map(|entry| match entry {
                CieOrFde::Fde(partial) => partial.parse(EhFrame::cie_from_offset).ok(),
                CieOrFde::Cie(_) => None,
            })
            .collect();
        entries.sort_by_cached_key(FrameDescriptionEntry::initial_address);

        let mut functions: Vec<(Range<u64>, &str)> = (file.symbols().chain(file.dynamic_symbols()))
            .filter(|it| it.is_definition() && it.kind() == SymbolKind::Text && it.size() > 0)
            .filter_map(|it| {
                let end = it.address().checked_add(it.size())?;
                Some((it.address()..end, it.name().ok()?))
            })
            .collect();
        functions.sort_by_key(|(at, name)| (at.start, !name.starts_with('_'), !name.len()));
        let segment = |it: object::Segment<'static, '_>| Some((it.address(), it.data().ok()?));
        Self {
            segments: file.segments().filter_map(segment).collect(),
            functions,
            eh_frame,
            bases,
            entries,
            rows: RefCell::default(),
            callers: RefCell::default(),
        }
    }

    pub fn bytes(&self, range: Range<u64>) -> Option<&'static [u8]> {
        self.segments.iter().find_map(|&(start, bytes)| {
            let [from, to] = [range.start, range.end].map(|it| it.checked_sub(start));
            bytes.get(from? as usize..to? as usize)
        })
    }

    /// The symbol, which may be mangled, of the function at `address`.
    pub fn symbol(&self, address: u64) -> Option<&'static str> {
        let before = self.functions.partition_point(|it| it.0.start <= address);
        let (range, name) = self.functions[..before].last()?;
        range.contains(&address).then_some(name)
    }

    /// Which of `names` is the function at `address`, or ends by jumping to it, and so has left
    /// the stack. The answer is kept, so `names` must always be the same.
    pub fn entry_point(&self, address: u64, names: &[&str]) -> Option<&'static str> {
        let start = self.row(address)?.function.start;
        let find = || {
            let listed = self.functions.iter().filter(|it| names.contains(&it.1));
            let mut listed: Vec<_> = listed.collect();
            listed.sort_by_key(|it| (it.0.start != start, names.iter().position(|&n| n == it.1)));
            let leads_there = |range: &Range<u64>| range.start == start || self.jumps(range, start);
            Some(listed.into_iter().find(|it| leads_there(&it.0))?.1)
        };
        *self.callers.borrow_mut().entry(start).or_insert_with(find)
    }

    fn jumps(&self, function: &Range<u64>, target: u64) -> bool {
        let bytes = self.bytes(function.clone()).unwrap_or_default();
        (0..bytes.len()).any(|index| {
            let (length, distance) = match bytes[index..] {
                [0xeb, near, ..] => (2, i32::from(near as i8)),
                [0xe9, a, b, c, d, ..] => (5, i32::from_le_bytes([a, b, c, d])),
                [0x0f, 0x80..=0x8f, a, b, c, d, ..] => (6, i32::from_le_bytes([a, b, c, d])),
                _ => return false,
            };
            (function.start + index as u64 + length).wrapping_add_signed(distance.into()) == target
        })
    }

    /// Whether the code in `range` has `target` as an operand, absolute or relative to itself.
    pub fn mentions(&self, range: Range<u64>, target: u64) -> bool {
        let operands = self.bytes(range.clone()).unwrap_or_default().windows(4);
        operands.zip(range.start + 4..).any(|(bytes, next)| {
            let operand = i32::from_le_bytes([bytes[0], bytes[1], bytes[2], bytes[3]]);
            [0, next]
                .map(|base| base.wrapping_add_signed(operand.into()))
                .contains(&target)
        })
    }

    pub fn row(&self, address: u64) -> Option<Rc<Row>> {
        let find = || {
            let before = (self.entries).partition_point(|it| it.initial_address() <= address);
            let entry = self.entries[..before].last()?;
            let mut context = UnwindContext::new();
            let row = entry
                .unwind_info_for_address(&self.eh_frame, &self.bases, &mut context, address)
                .ok()?;
            Some(Rc::new(Row {
                function: entry.initial_address()..entry.end_address(),
                is_signal: entry.is_signal_trampoline(),
                cfa: row.cfa().clone(),
                rules: row.registers().cloned().collect(),
                eh_frame: self.eh_frame,
                encoding: entry.cie().encoding(),
            }))
        };
        let mut rows = self.rows.borrow_mut();
        rows.entry(address).or_insert_with(find).clone()
    }
}

impl Row {
    pub fn needs_frame_pointer(&self) -> bool {
        matches!(self.cfa, CfaRule::RegisterAndOffset { register, .. } if register == X86_64::RBP)
    }

    /// The first function of a thread has no return address.
    pub fn is_outermost(&self) -> bool {
        let mut rules = self.rules.iter();
        !rules.any(|(register, rule)| *register == X86_64::RA && *rule != RegisterRule::Undefined)
    }

    /// The caller's registers.
    pub fn step(&self, machine: Machine) -> Option<Registers> {
        let evaluate = |expression: &UnwindExpression<usize>, pushed| {
            machine.address(expression.get(&self.eh_frame).ok()?, self.encoding, pushed)
        };
        let cfa = match &self.cfa {
            &CfaRule::RegisterAndOffset { register, offset } => {
                machine.registers.get(register)?.wrapping_add_signed(offset)
            }
            CfaRule::Expression(expression) => evaluate(expression, None)?,
        };
        let mut caller = machine.registers.preserved();
        caller.set(X86_64::RSP, Some(cfa));
        for (register, rule) in &self.rules {
            let value = match rule {
                RegisterRule::SameValue => machine.registers.get(*register),
                &RegisterRule::Register(other) => machine.registers.get(other),
                &RegisterRule::Offset(offset) => (machine.read)(cfa.wrapping_add_signed(offset)),
                &RegisterRule::ValOffset(offset) => Some(cfa.wrapping_add_signed(offset)),
                RegisterRule::Expression(it) => evaluate(it, Some(cfa)).and_then(machine.read),
                RegisterRule::ValExpression(it) => evaluate(it, Some(cfa)),
                _ => None,
            };
            caller.set(*register, value);
        }
        Some(caller)
    }
}
