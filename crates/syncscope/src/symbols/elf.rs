//! One ELF file, with its separate debug file if it has one.

use std::borrow::Cow;
use std::cell::{OnceCell, RefCell};
use std::collections::HashMap;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::rc::Rc;
use std::sync::Arc;

use gimli::{Dwarf, LittleEndian};
use object::{Object, ObjectSection, ObjectSegment, ObjectSymbol, SymbolKind};
use rsync_posix_detector::memory::Memory;
use rsync_posix_detector::module::VDSO;
use rsync_posix_detector::procfs::Mapping;
use rsync_posix_detector::report::Frame;
use rsync_posix_detector::unwind::Rule;

use super::code::Code;
use super::debuginfod;
use super::demangle::{is_mangled, readable};
use super::variables::{Bytes, Variables};

type File = object::File<'static>;

const DEBUG_DIRECTORY: &str = "/usr/lib/debug";

pub struct Elf {
    path: PathBuf,
    file: File,
    code: OnceCell<Rc<Code>>,
    debug: OnceCell<Debug>,
    frames: RefCell<HashMap<u64, Vec<Frame>>>,
    exports: RefCell<HashMap<&'static str, Option<u64>>>,
}

struct Debug {
    /// Functions and variables, by address.
    symbols: Vec<Symbol>,
    dwarf: Arc<Dwarf<Bytes>>,
    lines: Option<addr2line::Context<Bytes>>,
    variables: OnceCell<Variables>,
}

struct Symbol {
    address: u64,
    size: u64,
    name: &'static str,
}

/// Files stay mapped until the command ends, which spares everything read from them a lifetime.
fn parse(path: &Path) -> Option<File> {
    let file = std::fs::File::open(path).ok()?;
    // SAFETY: linkers and package managers replace such files rather than change them in place.
    let bytes = unsafe { memmap2::Mmap::map(&file) }.ok()?;
    File::parse(&**Box::leak(Box::new(bytes))).ok()
}

impl Elf {
    pub fn open(path: &Path) -> Option<Self> {
        Some(Self::new(path, parse(path)?))
    }

    /// Ours is the same as any other process's.
    pub fn vdso() -> Option<Self> {
        let pid = std::process::id();
        let mapping = (Mapping::all(pid).into_iter()).find(|it| it.path.as_os_str() == VDSO)?;
        let bytes = vec![0; (mapping.addresses.end - mapping.addresses.start) as usize].leak();
        (Memory::open(pid, pid).ok()?).read(bytes, mapping.addresses.start)?;
        Some(Self::new(&mapping.path, File::parse(&*bytes).ok()?))
    }

    fn new(path: &Path, file: File) -> Self {
        Self {
            path: path.into(),
            file,
            code: OnceCell::new(),
            debug: OnceCell::new(),
            frames: RefCell::default(),
            exports: RefCell::default(),
        }
    }

    pub fn code(&self) -> Rc<Code> {
        self.code
            .get_or_init(|| Code::new(&self.file).into())
            .clone()
    }

    pub fn variables(&self) -> &Variables {
        let debug = self.debug();
        debug
            .variables
            .get_or_init(|| Variables::index(&debug.dwarf))
    }

    pub fn rule(&self, pc: u64) -> Option<Rule> {
        let header = self.file.section_by_name(".eh_frame_hdr")?.address();
        Some(Rule::find(pc, header, |address| {
            self.file.segments().find_map(|segment| {
                let rest = segment
                    .data()
                    .ok()?
                    .get(address.checked_sub(segment.address())? as usize..)?;
                (!rest.is_empty()).then_some(rest)
            })
        }))
    }

    /// The address of a symbol.
    pub fn export(&self, name: &'static str) -> Option<u64> {
        *self.exports.borrow_mut().entry(name).or_insert_with(|| {
            let mut symbols = self.file.dynamic_symbols().chain(self.file.symbols());
            let symbol = symbols.find(|it| it.is_definition() && it.name() == Ok(name))?;
            Some(symbol.address())
        })
    }

    /// A source file at its own path, or else debuginfod's copy.
    pub fn source_file(&self, path: &str) -> Option<PathBuf> {
        let cached = || debuginfod::source(self.file.build_id().ok()??, path);
        Some(PathBuf::from(path))
            .filter(|it| it.is_file())
            .or_else(cached)
    }

    pub fn frames(&self, address: u64) -> Vec<Frame> {
        self.frames
            .borrow_mut()
            .entry(address)
            .or_insert_with(|| self.debug().frames(address))
            .clone()
    }

    pub fn variable(&self, address: u64) -> Option<String> {
        let symbol = self.debug().symbol_at(address)?;
        let part = self
            .variables()
            .part(symbol.address, address - symbol.address);
        Some(readable(symbol.name) + &part)
    }

    fn debug(&self) -> &Debug {
        self.debug.get_or_init(|| {
            let separate = if self.file.has_debug_symbols() {
                None
            } else {
                self.separate_debug_file()
            };
            Debug::load(&self.file, separate.as_ref().unwrap_or(&self.file))
        })
    }

    /// Looks where gdb does: by build id, then by debug link, then in debuginfod's cache.
    fn separate_debug_file(&self) -> Option<File> {
        let id = self.file.build_id().ok().flatten();
        let mut candidates = Vec::new();
        if let Some([first, rest @ ..]) = id {
            let rest: String = rest.iter().map(|byte| format!("{byte:02x}")).collect();
            candidates.push(PathBuf::from(format!(
                "{DEBUG_DIRECTORY}/.build-id/{first:02x}/{rest}.debug"
            )));
        }
        if let (Ok(Some((name, _))), Some(directory)) =
            (self.file.gnu_debuglink(), self.path.parent())
        {
            let global =
                Path::new(DEBUG_DIRECTORY).join(directory.strip_prefix("/").unwrap_or(directory));
            candidates.extend(
                [directory.into(), directory.join(".debug"), global]
                    .map(|it| it.join(OsStr::from_bytes(name))),
            );
        }
        candidates.extend(
            id.into_iter()
                .flat_map(|id| debuginfod::cached(id, "debuginfo")),
        );
        candidates
            .iter()
            .filter_map(|path| parse(path))
            .find(|file| file.build_id().ok().flatten() == id)
    }
}

impl Debug {
    fn load(file: &File, debug_file: &File) -> Self {
        let mut symbols: Vec<Symbol> = (debug_file.symbols().chain(file.dynamic_symbols()))
            .filter(|it| {
                it.is_definition()
                    && it.size() > 0
                    && matches!(it.kind(), SymbolKind::Text | SymbolKind::Data)
            })
            .filter_map(|it| {
                Some(Symbol {
                    address: it.address(),
                    size: it.size(),
                    name: it.name().ok()?,
                })
            })
            .collect();
        symbols.sort_by_key(|symbol| symbol.address);
        let section = |id: gimli::SectionId| {
            let data = debug_file
                .section_by_name(id.name())
                .and_then(|section| section.uncompressed_data().ok());
            let bytes = match data.unwrap_or_default() {
                Cow::Borrowed(bytes) => bytes,
                Cow::Owned(bytes) => bytes.leak(),
            };
            Ok::<_, std::convert::Infallible>(Bytes::new(bytes, LittleEndian))
        };
        let Ok(dwarf) = Dwarf::load(section).map(Arc::new);
        let lines = addr2line::Context::from_arc_dwarf(dwarf.clone()).ok();
        Self {
            symbols,
            dwarf,
            lines,
            variables: OnceCell::new(),
        }
    }

    fn symbol_at(&self, address: u64) -> Option<&Symbol> {
        let symbol =
            self.symbols[..self.symbols.partition_point(|it| it.address <= address)].last()?;
        (address - symbol.address < symbol.size).then_some(symbol)
    }

    fn frames(&self, address: u64) -> Vec<Frame> {
        let mut frames = Vec::new();
        let mut found = self
            .lines
            .as_ref()
            .and_then(|lines| lines.find_frames(address).skip_all_loads().ok());
        while let Some(frame) = found.as_mut().and_then(|found| found.next().ok()?) {
            let location = frame.location.as_ref();
            frames.push(Frame {
                function: frame
                    .function
                    .and_then(|function| Some(function.raw_name().ok()?.into_owned())),
                file: location.and_then(|location| location.file.map(String::from)),
                line: location.and_then(|location| location.line),
                ..Frame::default()
            });
        }
        // Debug information gives a C++ function that is local to its file no qualified name.
        if let Some(symbol) = self.symbol_at(address) {
            let mut outermost = frames.pop().unwrap_or_default();
            if outermost
                .function
                .as_deref()
                .is_none_or(|name| !is_mangled(name) && is_mangled(symbol.name))
            {
                outermost.function = Some(symbol.name.into());
            }
            frames.push(outermost);
        }
        frames
            .into_iter()
            .map(|frame| Frame {
                function: frame.function.as_deref().map(readable),
                ..frame
            })
            .collect()
    }
}
