//! Finds CPython in a process, and its threads.

use std::cell::OnceCell;
use std::collections::BTreeMap;
use std::iter::successors;
use std::rc::Rc;

use rsync_posix_detector::module::Module;
use rsync_posix_detector::naming::file_name;
use rsync_posix_detector::process::Process;
use rsync_posix_detector::{Pid, procfs};

use super::frame::{self, Frame};
use super::heap::{Heap, Object};
use super::layout::{Layout, Offset, VERSIONS};
use crate::symbols::Files;

/// A list that is being changed can seem to have no end.
const MAX_STATES: usize = 1 << 15;

pub struct Interpreter {
    pub heap: Heap,
    /// The file that has its code.
    pub module: Module,
    threads: BTreeMap<Pid, Thread>,
    pub takings: OnceCell<Vec<Taking>>,
}

struct Thread {
    /// Its `pthread_t`, which Python calls its ident.
    ident: u64,
    innermost: Option<u64>,
    stack: OnceCell<Vec<Frame>>,
}

/// A thread's hold on a lock.
#[derive(Clone, Copy)]
pub struct Taking {
    pub tid: Pid,
    pub lock: Object,
    /// Which of the thread's frames took it, and where.
    pub frame: usize,
    pub line: Option<u32>,
    pub is_scoped: bool,
}

impl Interpreter {
    /// `None` if the process is no Python; an error, as a sentence, if it is one that we cannot read.
    pub fn find(process: &Rc<Process>, files: &Files) -> Option<Result<Self, String>> {
        // A program may have the interpreter linked in.
        let candidates = process
            .modules()
            .iter()
            .enumerate()
            .filter(|(index, module)| {
                *index == 0
                    || file_name(&module.path)
                        .trim_start_matches("lib")
                        .starts_with("python")
            });
        let export =
            |module: &Module, name| Some(module.bias.wrapping_add(files.export(module, name)?));
        let with_runtime = |module| Some((module, export(module, "_PyRuntime")?));
        let (module, runtime) = candidates.map(|it| it.1).find_map(with_runtime)?;
        // Before 3.11 only the file's name tells the version.
        let minor = match export(module, "Py_Version") {
            Some(version) => process.read_u32(version).map(|it| (it >> 16) as u8),
            None => minor_in(&file_name(&module.path)),
        };
        let is_free_threaded = minor >= Some(13) && process.read_u64(runtime + 16) != Some(0);
        let Some(layout) = minor.and_then(Layout::of).filter(|_| !is_free_threaded) else {
            let version = match minor {
                Some(minor) if is_free_threaded && VERSIONS.contains(&minor) => {
                    format!("free-threaded Python 3.{minor}")
                }
                Some(minor) => format!("Python 3.{minor}"),
                None => "a Python of unknown version".into(),
            };
            return Some(Err(format!(
                "process {} runs {version}, whose frames cannot be read (those of 3.{} to 3.{} can); \
                 Python's `faulthandler` module prints them",
                process.pid,
                VERSIONS.start(),
                VERSIONS.end()
            )));
        };
        let heap = Heap::new(process.clone(), layout);
        let threads = threads(&heap, runtime)?;
        Some(Ok(Self {
            heap,
            module: module.clone(),
            threads,
            takings: OnceCell::new(),
        }))
    }

    pub fn threads(&self) -> impl Iterator<Item = Pid> {
        self.threads.keys().copied()
    }

    pub fn thread_with_ident(&self, ident: u64) -> Option<Pid> {
        self.threads
            .iter()
            .find(|it| it.1.ident == ident)
            .map(|it| *it.0)
    }

    /// Innermost first; empty for a thread that runs no Python.
    pub fn stack(&self, tid: Pid) -> &[Frame] {
        self.threads.get(&tid).map_or(&[], |thread| {
            thread
                .stack
                .get_or_init(|| frame::stack(&self.heap, thread.innermost))
        })
    }

    /// As `threading` has it.
    pub fn thread_name(&self, tid: Pid) -> Option<String> {
        let (heap, outermost) = (&self.heap, self.stack(tid).last()?);
        if outermost.is_plumbing(heap) && outermost.method() == "_bootstrap" {
            return heap.text(heap.attribute(outermost.local(heap, "self")?, "_name")?);
        }
        (tid == heap.process.pid).then(|| "MainThread".into())
    }
}

fn minor_in(file: &str) -> Option<u8> {
    let rest = file.split_once("python3.")?.1;
    rest.split(|it: char| !it.is_ascii_digit())
        .next()?
        .parse()
        .ok()
}

fn threads(heap: &Heap, runtime: u64) -> Option<BTreeMap<Pid, Thread>> {
    /// A `pthread_t` is the address of the control block, and this is more than its size.
    const REACH: u64 = 4096;
    let layout = heap.layout;
    let offset = |offset| match offset {
        Offset::Fixed(offset) => Some(offset),
        Offset::Published(place) => heap.word(runtime, place),
    };
    let (first_thread, id) = (offset(layout.first_thread)?, offset(layout.thread_id)?);
    let frame = offset(layout.thread_frame)?;
    let block = |&tid: &Pid| Some((procfs::control_block(tid)?, tid));
    let blocks: BTreeMap<u64, Pid> = heap.process.threads.iter().filter_map(block).collect();
    let thread = |state: u64| {
        let ident = heap.word(state, id)?;
        let (_, &tid) = blocks.range(ident..ident.checked_add(REACH)?).next()?;
        let innermost = match layout.frame_link {
            Some(link) => heap.pointer(heap.pointer(state, frame)?, link),
            None => heap.pointer(state, frame),
        };
        let stack = OnceCell::new();
        innermost.map(|_| {
            (
                tid,
                Thread {
                    ident,
                    innermost,
                    stack,
                },
            )
        })
    };
    let first = heap.pointer(runtime, offset(layout.first_interpreter)?);
    let next_interpreter = offset(layout.next_interpreter)?;
    let states = successors(first, |&it| heap.pointer(it, next_interpreter))
        .take(MAX_STATES)
        .flat_map(|it| {
            successors(heap.pointer(it, first_thread), |&state| {
                heap.pointer(state, 8)
            })
        });
    Some(states.take(MAX_STATES).filter_map(thread).collect())
}
