//! From addresses to names.

use std::path::{Path, PathBuf};

use rsync_posix_formats::watch::{Id, Kind, MAX_FRAMES, Origin, Registers, ThreadName};

use crate::module::Module;
use crate::process::{Place, Process};
use crate::recording::Recording;
use crate::report::{Frame, Lock, LockOrigin, Thread};
use crate::unwind::Rule;

const OUR_MODULES: &[&str] = &["librsync.so", "librsync-posix.so"];
const NAMED_SEMAPHORE: &str = "/dev/shm/sem.";
const RUNTIME_MODULES: &[&str] = &["libc.so", "libstdc++.so", "libc++.so", "ld-linux"];

/// What a module's file can tell. Offsets are addresses as the file has them.
pub trait Symbols {
    /// The function at `offset`, after those that are inlined there; none if unknown.
    fn frames(&self, module: &Module, offset: u64) -> Vec<Frame>;
    fn variable(&self, module: &Module, offset: u64) -> Option<String>;
    /// How to leave the frame that `offset` returns into.
    fn rule(&self, module: &Module, offset: u64) -> Rule;
}

/// Names things in one process, from the process while it lives and from its recording.
#[derive(Clone, Copy)]
pub struct Namer<'a> {
    pub symbols: &'a dyn Symbols,
    pub process: Option<&'a Process>,
    pub recording: Option<&'a Recording>,
}

impl<'a> Namer<'a> {
    pub fn live(symbols: &'a dyn Symbols, process: &'a Process) -> Self {
        Self {
            symbols,
            process: Some(process),
            recording: process.recording.as_deref(),
        }
    }

    pub fn recorded(symbols: &'a dyn Symbols, recording: &'a Recording) -> Self {
        Self {
            symbols,
            process: None,
            recording: Some(recording),
        }
    }

    pub fn module_at(&self, address: u64) -> Option<Module> {
        let live = self
            .process
            .and_then(|process| process.module_at(address).cloned());
        live.or_else(|| self.recording?.module_at(address))
    }

    pub fn recorded_stack(&self, stack: Id) -> Vec<Frame> {
        self.stack(
            self.recording
                .iter()
                .flat_map(|recording| recording.frames(stack)),
        )
    }

    /// The stack of a thread that is blocked where it saved `registers`.
    pub fn blocked_stack(&self, registers: Registers) -> Vec<Frame> {
        let caller = |frame: &Registers| {
            let (process, module) = (self.process?, self.module_at(frame.pc)?);
            let rule = self
                .symbols
                .rule(&module, frame.pc.wrapping_sub(module.bias));
            rule.step(*frame, |address| process.read_u64(address))
        };
        let frames = std::iter::successors(Some(registers), caller);
        self.stack(frames.take(MAX_FRAMES).map(|frame| frame.pc))
    }

    /// Leaves out the frames that are not the program's own, unless none would remain.
    pub fn stack(&self, return_addresses: impl Iterator<Item = u64>) -> Vec<Frame> {
        let mut frames: Vec<Frame> = return_addresses
            .map(|address| self.frames_at(address.wrapping_sub(1)))
            // What is inlined into a function of ours may have any name.
            .filter(|inlined| !inlined.last().is_some_and(is_ours))
            .flatten()
            .collect();
        if !frames.iter().all(is_plumbing) {
            frames.retain(|frame| !is_plumbing(frame));
        }
        frames
    }

    pub fn frames_at(&self, address: u64) -> Vec<Frame> {
        let Some(module) = self.module_at(address) else {
            return vec![Frame {
                offset: address,
                ..Frame::default()
            }];
        };
        let offset = address.wrapping_sub(module.bias);
        // Frames that will be left out are not worth reading debug information for.
        let mut frames = if module.is_the_programs() {
            self.symbols.frames(&module, offset)
        } else {
            Vec::new()
        };
        if frames.is_empty() {
            frames.push(Frame::default());
        }
        let path = module.path.to_string_lossy();
        frames
            .into_iter()
            .map(|frame| Frame {
                module: Some(path.to_string()),
                offset,
                ..frame
            })
            .collect()
    }

    /// Describes the lock at `address`. `origin` is looked up if it is not given.
    pub fn lock(&self, kind: Kind, address: u64, origin: Option<Origin>) -> Lock {
        let module = self.module_at(address);
        let in_module = module
            .as_ref()
            .map(|module| (module, address.wrapping_sub(module.bias)));
        let name = in_module.and_then(|(module, offset)| self.symbols.variable(module, offset));
        let place = self.process.map(|process| process.place_of(address));
        let location = match (in_module, place) {
            (Some((module, offset)), _) => format!("{}+{offset:#x}", file_name(&module.path)),
            (_, Some(Place::Shared { offset, .. })) => match self.shared_file(address) {
                Some(path) => format!("{}+{offset:#x}", path.display()),
                None => format!("{address:#x}"),
            },
            _ => format!("{address:#x}"),
        };
        let id = match place {
            Some(Place::Shared { file, offset }) => {
                format!("{}:{}:{offset:x}", file.device, file.inode)
            }
            _ => format!("{}:{address:x}", self.pid().unwrap_or(0)),
        };
        let origin = origin.or_else(|| Some(self.process?.lock_info(kind, address)?.origin));
        let (name, location) = match self.semaphore_name(origin, &location) {
            Some(name) => (
                Some(format!("/{name}")),
                format!("{NAMED_SEMAPHORE}{name}+0x0"),
            ),
            None => (name, location),
        };
        Lock {
            id,
            kind: kind.object(),
            name,
            class: None,
            scope: None,
            location,
            origin: origin.and_then(|it| self.origin(it)),
        }
    }

    /// As it was opened, or else as its file is called.
    fn semaphore_name(&self, origin: Option<Origin>, location: &str) -> Option<String> {
        let recorded = || {
            let name = Vec::from_iter(self.recording?.names.get(origin?.name())?.bytes());
            Some(
                String::from_utf8_lossy(&name)
                    .trim_start_matches('/')
                    .into(),
            )
        };
        let mapped = || location.strip_prefix(NAMED_SEMAPHORE)?.strip_suffix("+0x0");
        recorded().or_else(|| mapped().map(String::from))
    }

    pub fn origin(&self, origin: Origin) -> Option<LockOrigin> {
        let stack = self.recorded_stack(origin.stack());
        (!stack.is_empty()).then(|| LockOrigin {
            initialised: origin.is_initialisation(),
            stack,
        })
    }

    /// A named object is made under another name, which its creator's mapping goes on showing.
    fn shared_file(&self, address: u64) -> Option<PathBuf> {
        use std::os::unix::fs::DirEntryExt;
        let mapping = self.process?.mapping_at(address)?;
        if !mapping.deleted {
            return Some(mapping.path.clone());
        }
        let mut siblings = std::fs::read_dir(mapping.path.parent()?.join("."))
            .ok()?
            .flatten();
        let is_in_shm = mapping.path.starts_with("/dev/shm");
        siblings
            .find(|entry| is_in_shm && entry.ino() == mapping.file.inode)
            .map(|entry| entry.path().components().collect())
    }

    /// A thread as it was when `who` was recorded.
    pub fn recorded_thread(&self, who: &ThreadName) -> Thread {
        let name: Vec<u8> = who.name.bytes().collect();
        let name = (!name.is_empty()).then(|| String::from_utf8_lossy(&name).into_owned());
        Thread {
            pid: self.pid(),
            tid: who.tid.get(),
            name,
            ended: false,
        }
    }

    fn pid(&self) -> Option<u32> {
        self.process
            .map(|process| process.pid)
            .or(self.recording.map(Recording::pid))
    }
}

impl Module {
    /// It is neither the library nor a language's runtime.
    pub fn is_the_programs(&self) -> bool {
        let name = file_name(&self.path);
        let mut others = OUR_MODULES.iter().chain(RUNTIME_MODULES);
        !others.any(|it| name.starts_with(it))
    }
}

pub fn file_name(path: impl AsRef<Path>) -> String {
    let path = path.as_ref();
    path.file_name()
        .unwrap_or(path.as_os_str())
        .to_string_lossy()
        .into_owned()
}

fn is_in_module(frame: &Frame, prefixes: &[&str]) -> bool {
    let name = frame.module.as_deref().map(file_name).unwrap_or_default();
    prefixes.iter().any(|prefix| name.starts_with(prefix))
}

fn is_in_function(frame: &Frame, prefixes: &[&str]) -> bool {
    let name = frame
        .function
        .as_deref()
        .unwrap_or_default()
        .trim_start_matches('<');
    prefixes.iter().any(|prefix| name.starts_with(prefix))
}

/// Linked statically, the library is known only by its functions.
fn is_ours(frame: &Frame) -> bool {
    let is_entry_point = frame
        .file
        .as_deref()
        .is_none_or(|file| file.ends_with(".rs"))
        && is_in_function(frame, &["pthread_", "sem_", "mtx_", "cnd_", "rsync_"]);
    is_in_module(frame, OUR_MODULES) || is_in_function(frame, &["rsync::"]) || is_entry_point
}

/// Whether a frame belongs to a language's runtime or standard library.
pub fn is_plumbing(frame: &Frame) -> bool {
    let file = frame.file.as_deref().unwrap_or_default();
    is_in_module(frame, RUNTIME_MODULES)
        || is_in_function(
            frame,
            &["std::", "core::", "alloc::", "__gthread_", "__rust_"],
        )
        || frame.function.as_deref() == Some("_start")
        || file.contains("/include/c++/")
        || file.contains("-linux-gnu/c++/")
        || file.starts_with("/rustc/")
}
