//! Symbols, debug information and unwind tables from ELF files.

mod code;
mod debuginfod;
mod demangle;
mod elf;
mod locals;
mod machine;
mod variables;

use std::cell::{OnceCell, RefCell};
use std::collections::HashMap;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::rc::Rc;

use rsync_posix_detector::module::{Module, VDSO};
use rsync_posix_detector::naming::Symbols;
use rsync_posix_detector::report::Frame;
use rsync_posix_detector::unwind::Rule;

pub use code::Code;
pub use demangle::readable;
use elf::Elf;
pub use locals::{Scope, Variable};
pub use machine::{Machine, Read, Registers};
use variables::Variables;

/// A longer line would drown the report.
const MAX_SOURCE_LINE: usize = 120;

/// A path and a modification time, for a build tree in which programs are remade.
type FileVersion = (PathBuf, i64, i64);

/// Reads each file once.
#[derive(Default)]
pub struct Files {
    modules: RefCell<HashMap<FileVersion, Option<Rc<Elf>>>>,
    vdso: OnceCell<Option<Rc<Elf>>>,
    sources: RefCell<HashMap<PathBuf, Rc<[String]>>>,
}

impl Files {
    fn elf(&self, module: &Module) -> Option<Rc<Elf>> {
        let path = module.contents.as_ref()?;
        if path.as_os_str() == VDSO {
            return self.vdso.get_or_init(|| Elf::vdso().map(Rc::new)).clone();
        }
        let file = path.metadata().ok().filter(|file| file.is_file())?;
        let key = (path.clone(), file.mtime(), file.mtime_nsec());
        self.modules
            .borrow_mut()
            .entry(key)
            .or_insert_with(|| Elf::open(path).map(Rc::new))
            .clone()
    }

    pub fn code(&self, module: &Module) -> Option<Rc<Code>> {
        Some(self.elf(module)?.code())
    }

    pub fn export(&self, module: &Module, name: &'static str) -> Option<u64> {
        self.elf(module)?.export(name)
    }

    pub fn with_variables<T>(
        &self,
        module: &Module,
        read: impl FnOnce(&Variables) -> Option<T>,
    ) -> Option<T> {
        read(self.elf(module)?.variables())
    }

    /// The lines of a source file, without their indentation.
    pub fn source(&self, path: &Path) -> Rc<[String]> {
        let read = || {
            let bytes = path.is_file().then(|| std::fs::read(path).ok()).flatten();
            String::from_utf8_lossy(&bytes.unwrap_or_default())
                .lines()
                .map(|line| line.trim().replace('\t', " "))
                .collect()
        };
        let mut sources = self.sources.borrow_mut();
        sources.entry(path.into()).or_insert_with(read).clone()
    }

    pub fn source_line(&self, path: &Path, line: u32) -> Option<String> {
        self.source(path)
            .get((line as usize).checked_sub(1)?)
            .filter(|text| (1..=MAX_SOURCE_LINE).contains(&text.len()))
            .cloned()
    }
}

impl Symbols for Files {
    fn frames(&self, module: &Module, offset: u64) -> Vec<Frame> {
        let Some(elf) = self.elf(module) else {
            return Vec::new();
        };
        let source =
            |frame: &Frame| self.source_line(&elf.source_file(frame.file.as_ref()?)?, frame.line?);
        let with_source = |frame| Frame {
            source: source(&frame),
            ..frame
        };
        elf.frames(offset).into_iter().map(with_source).collect()
    }

    fn variable(&self, module: &Module, offset: u64) -> Option<String> {
        self.elf(module)?.variable(offset)
    }

    fn rule(&self, module: &Module, offset: u64) -> Rule {
        self.elf(module)
            .and_then(|elf| elf.rule(offset))
            .unwrap_or(Rule::STOP)
    }
}
