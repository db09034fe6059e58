//! A thread's Python frames: their places, variables and open `with` statements.

use std::collections::BTreeSet;
use std::iter::successors;
use std::path::Path;

use super::heap::{Heap, Object};
use super::tables;

const MAX_FRAMES: usize = 128;
/// The compiler allows no deeper nesting of blocks.
const MAX_BLOCKS: usize = 40;

pub struct Frame {
    address: u64,
    code: Object,
    position: u64,
    pub function: String,
    pub file: String,
    pub line: Option<u32>,
}

/// Innermost first. The interpreter's own entry frames are left out.
pub fn stack(heap: &Heap, innermost: Option<u64>) -> Vec<Frame> {
    successors(innermost, |&frame| {
        heap.pointer(frame, heap.layout.frame.caller)
    })
    .take(MAX_FRAMES)
    .filter_map(|address| Frame::read(heap, address))
    .filter(|frame| frame.file != "<shim>" && !frame.file.is_empty())
    .collect()
}

impl Frame {
    fn read(heap: &Heap, address: u64) -> Option<Self> {
        let layout = heap.layout;
        let code = heap.pointer(address, layout.frame.code)?;
        heap.type_name(code).filter(|name| name == "code")?;
        let instruction = heap.word(address, layout.frame.instruction)?;
        let position = match layout.minor {
            9 => i64::from(instruction as i32) / 2,
            10 => i64::from(instruction as i32),
            _ => instruction.wrapping_sub(code + layout.code.instructions) as i64 / 2,
        };
        let text = |offset| heap.text(heap.pointer(code, offset)?);
        let mut frame = Self {
            address,
            code,
            position: position.max(0) as u64,
            function: text(layout.code.name)?,
            file: text(layout.code.file)?,
            line: None,
        };
        frame.line = frame.line_at(heap, frame.position);
        Some(frame)
    }

    fn line_at(&self, heap: &Heap, position: u64) -> Option<u32> {
        self.line_spans(heap)
            .into_iter()
            .find(|it| it.0 > position)?
            .1
    }

    fn line_spans(&self, heap: &Heap) -> Vec<tables::Span> {
        let code = heap.layout.code;
        let table = heap
            .pointer(self.code, code.line_table)
            .and_then(|it| heap.bytes(it));
        let first_line = heap.int(self.code, code.first_line).unwrap_or(0);
        tables::lines(heap.layout.minor, &table.unwrap_or_default(), first_line)
    }

    /// The function's own lines above the present one, in order, without those of functions in it.
    pub fn lines_before(&self, heap: &Heap) -> BTreeSet<u32> {
        let lines = self.line_spans(heap).into_iter().filter_map(|it| it.1);
        lines.filter(|&line| Some(line) < self.line).collect()
    }

    /// The function's name without its class's.
    pub fn method(&self) -> &str {
        self.function.rsplit('.').next().unwrap_or_default()
    }

    /// Whether it belongs to the standard library's locks, queues and futures.
    pub fn is_plumbing(&self, heap: &Heap) -> bool {
        let library = format!("python3.{}", heap.layout.minor);
        [
            "threading.py",
            "queue.py",
            "concurrent/futures/_base.py",
            "multiprocessing/synchronize.py",
        ]
        .iter()
        .any(|file| Path::new(&self.file).ends_with(Path::new(&library).join(file)))
    }

    pub fn globals(&self, heap: &Heap) -> Option<Object> {
        heap.pointer(self.address, heap.layout.frame.globals)
    }

    fn names(&self, heap: &Heap, offset: u64) -> Vec<Object> {
        let names = heap.pointer(self.code, offset);
        names
            .and_then(|names| heap.items(names))
            .unwrap_or_default()
    }

    /// In the order of their slots. Before 3.11 those that closures share are listed apart.
    fn local_names(&self, heap: &Heap) -> Vec<Object> {
        const CELLS: u64 = 88;
        const FREE: u64 = 80;
        let own = heap.layout.code.local_names;
        let lists = if heap.layout.minor >= 11 {
            &[own][..]
        } else {
            &[own, CELLS, FREE]
        };
        lists
            .iter()
            .flat_map(|&list| self.names(heap, list))
            .collect()
    }

    pub fn locals(&self, heap: &Heap) -> Vec<(String, Object)> {
        let local = |(slot, name): (u64, Object)| {
            let value = heap.pointer(self.address, heap.layout.frame.locals + 8 * slot)?;
            let is_cell = heap.type_name(value)? == "cell";
            Some((
                heap.text(name)?,
                if is_cell {
                    heap.pointer(value, 16)?
                } else {
                    value
                },
            ))
        };
        (0..)
            .zip(self.local_names(heap))
            .filter_map(local)
            .collect()
    }

    pub fn local(&self, heap: &Heap, name: &str) -> Option<Object> {
        self.locals(heap)
            .into_iter()
            .find(|it| it.0 == name)
            .map(|it| it.1)
    }

    /// A slot of the stack on which expressions are evaluated. Its height is not kept in memory.
    pub fn operand(&self, heap: &Heap, slot: u64) -> Option<Object> {
        let slot = self.local_names(heap).len() as u64 + slot;
        heap.pointer(self.address, heap.layout.frame.locals + 8 * slot)
    }

    /// The context managers that it has entered, each with the line of its `with`.
    pub fn contexts(&self, heap: &Heap) -> Vec<(Object, Option<u32>)> {
        let blocks = if heap.layout.minor >= 11 {
            self.handlers(heap)
        } else {
            self.blocks(heap)
        };
        let context = |(depth, position): (u64, u64)| {
            let top = self.operand(heap, depth.checked_sub(1)?)?;
            // The stack keeps the bound `__exit__`, or from 3.14 the function and then the object.
            let manager = match receiver(heap, top) {
                Some(manager) => manager,
                None if heap.layout.minor >= 14 => {
                    let below = heap.type_name(self.operand(heap, depth.checked_sub(2)?)?)?;
                    ["function", "method_descriptor"]
                        .contains(&&*below)
                        .then_some(top)?
                }
                None => return None,
            };
            Some((manager, self.line_at(heap, position)))
        };
        blocks.into_iter().flatten().filter_map(context).collect()
    }

    /// The depth of the stack and a position on the line of each `with` around the instruction.
    fn handlers(&self, heap: &Heap) -> Option<Vec<(u64, u64)>> {
        let table = heap.bytes(heap.pointer(self.code, 40)?)?;
        let outer = |inner: &tables::Handler| tables::handler(&table, inner.position);
        let chain = successors(tables::handler(&table, self.position), outer).take(4 * MAX_BLOCKS);
        // A handler's own clean-up is deeper than what was on the stack at the instruction.
        let mut live = u64::MAX;
        let is_with = |handler: &tables::Handler| {
            live = live.min(handler.depth);
            handler.keeps_position && handler.depth == live
        };
        Some(
            chain
                .filter(is_with)
                .map(|it| (it.depth, it.position))
                .collect(),
        )
    }

    /// The same before 3.11, when a frame lists its blocks.
    fn blocks(&self, heap: &Heap) -> Option<Vec<(u64, u64)>> {
        const SETUP_WITH: u8 = 143;
        let list = self.address + heap.layout.frame.instruction + 8;
        let code = heap.bytes(heap.pointer(self.code, heap.layout.code.instructions)?)?;
        let unit = if heap.layout.minor == 9 { 2 } else { 1 };
        let block = |index: u64| {
            let handler = heap.int(list, 12 + 12 * index)? as usize;
            let opens_it = |(position, &[operation, jump]): (usize, &[u8; 2])| {
                operation == SETUP_WITH && handler.wrapping_sub((position + 1) * unit) as u8 == jump
            };
            let before = code
                .as_chunks()
                .0
                .iter()
                .enumerate()
                .take(self.position as usize);
            let (position, _) = before.rev().find(|&it| opens_it(it))?;
            Some((
                heap.int(list, 16 + 12 * index)? as u32 as u64,
                position as u64,
            ))
        };
        Some(
            (0..heap.int(list, 0)? as u64)
                .take(MAX_BLOCKS)
                .filter_map(block)
                .collect(),
        )
    }
}

/// The object that a method is bound to.
pub fn receiver(heap: &Heap, method: Object) -> Option<Object> {
    let kind = heap.type_name(method)?;
    ["method", "builtin_method", "builtin_function_or_method"]
        .contains(&&*kind)
        .then(|| heap.pointer(method, 24))?
}
