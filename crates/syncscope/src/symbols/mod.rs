//! Symbols, debug information and unwind tables from ELF files.

mod demangle;
mod elf;
mod variables;

use std::cell::RefCell;
use std::collections::HashMap;
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;
use std::rc::Rc;

use rsync_posix_detector::module::Module;
use rsync_posix_detector::naming::Symbols;
use rsync_posix_detector::report::Frame;
use rsync_posix_detector::unwind::Rule;

use elf::Elf;

/// A longer line would drown the report.
const MAX_SOURCE_LINE: usize = 120;

/// A path and a modification time, for a build tree in which programs are remade.
type FileVersion = (PathBuf, i64, i64);

/// Reads each file once.
#[derive(Default)]
pub struct Files {
    modules: RefCell<HashMap<FileVersion, Option<Rc<Elf>>>>,
    sources: RefCell<HashMap<String, Vec<String>>>,
}

impl Files {
    fn elf(&self, module: &Module) -> Option<Rc<Elf>> {
        let path = module.contents.as_ref()?;
        let file = path.metadata().ok().filter(|file| file.is_file())?;
        let key = (path.clone(), file.mtime(), file.mtime_nsec());
        self.modules
            .borrow_mut()
            .entry(key)
            .or_insert_with(|| Elf::open(path).map(Rc::new))
            .clone()
    }

    fn source_line(&self, frame: &Frame) -> Option<String> {
        let (path, line) = (frame.file.as_ref()?, frame.line?);
        let mut sources = self.sources.borrow_mut();
        let lines = sources.entry(path.clone()).or_insert_with(|| {
            let is_regular = std::path::Path::new(path).is_file();
            let bytes = is_regular
                .then(|| std::fs::read(path).ok())
                .flatten()
                .unwrap_or_default();
            String::from_utf8_lossy(&bytes)
                .lines()
                .map(|line| line.trim().replace('\t', " "))
                .collect()
        });
        lines
            .get((line as usize).checked_sub(1)?)
            .filter(|text| (1..=MAX_SOURCE_LINE).contains(&text.len()))
            .cloned()
    }
}

impl Symbols for Files {
    fn frames(&self, module: &Module, offset: u64) -> Vec<Frame> {
        let frames = self
            .elf(module)
            .map(|elf| elf.frames(offset))
            .unwrap_or_default();
        frames
            .into_iter()
            .map(|frame| Frame {
                source: self.source_line(&frame),
                ..frame
            })
            .collect()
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
