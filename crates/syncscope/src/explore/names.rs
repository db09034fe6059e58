//! Names for the addresses in a run's record.

use std::collections::HashMap;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

use rsync_posix_detector::module::Module;
use rsync_posix_detector::naming::{Symbols, is_plumbing};
use rsync_posix_detector::report::Frame;
use rsync_posix_explorer_protocol::{Event, Record};

use crate::symbols::Files;

pub struct Names<'a> {
    files: &'a Files,
    modules: Vec<Module>,
    variables: HashMap<u64, Option<String>>,
    /// What has no name is numbered as it appears.
    numbers: HashMap<u64, usize>,
}

/// Where an event took place.
#[derive(Clone, Default)]
pub struct Place {
    /// The program's own frames, innermost first.
    pub stack: Vec<Frame>,
    /// The standard library's function that the first of those has called, if it was in there.
    pub within: Option<String>,
}

fn is_hidden(frame: &Frame) -> bool {
    let starts = |text: &Option<String>, starts: &[&str]| {
        text.iter()
            .any(|text| starts.iter().any(|start| text.starts_with(start)))
    };
    is_plumbing(frame)
        || starts(&frame.file, &["/usr/include/", "/rust/deps/"])
        || starts(&frame.function, &["__rustc::", "_Unwind_", "__gnu_cxx::"])
}

impl<'a> Names<'a> {
    pub fn new(files: &'a Files, record: &Record) -> Self {
        let modules = record.modules.items().iter().map(|module| {
            let path = PathBuf::from(OsStr::from_bytes(module.path.bytes()));
            Module {
                addresses: module.start..module.end,
                bias: module.bias,
                contents: Some(path.clone()),
                path,
            }
        });
        Self {
            files,
            modules: modules.collect(),
            variables: HashMap::new(),
            numbers: HashMap::new(),
        }
    }

    fn module_at(&self, address: u64) -> Option<(&Module, u64)> {
        let module = self
            .modules
            .iter()
            .find(|module| module.addresses.contains(&address))?;
        Some((module, address.wrapping_sub(module.bias)))
    }

    fn frames(&self, address: u64) -> Vec<Frame> {
        let Some((module, offset)) = self.module_at(address) else {
            return Vec::new();
        };
        let mut frames = self.files.frames(module, offset);
        if frames.is_empty() {
            frames.push(Frame::default());
        }
        let module = Some(module.path.to_string_lossy().into_owned());
        frames
            .into_iter()
            .map(|frame| Frame {
                module: module.clone(),
                offset,
                ..frame
            })
            .collect()
    }

    pub fn place(&self, event: &Event) -> Place {
        let addresses = event.stack.iter().take_while(|&&address| address != 0);
        let mut stack: Vec<Frame> = addresses
            .flat_map(|address| self.frames(address - 1))
            .collect();
        // Rust's real `main` is called by its runtime, from one that the compiler writes.
        let is_runtime = |frame: &Frame| {
            frame
                .function
                .as_deref()
                .is_some_and(|it| it.starts_with("std::rt::"))
        };
        if let Some(start) = stack.iter().position(is_runtime) {
            stack.truncate(start + 1);
        }
        let within = stack
            .iter()
            .take_while(|frame| is_hidden(frame))
            .last()
            .and_then(|frame| frame.function.clone());
        stack.retain(|frame| !is_hidden(frame));
        Place { stack, within }
    }

    pub fn variable(&mut self, address: u64) -> Option<String> {
        if !self.variables.contains_key(&address) {
            let name = self
                .module_at(address)
                .and_then(|(module, offset)| self.files.variable(module, offset));
            // The insides of Rust's runtime and of its atomics are no names of the program's.
            let name = name.filter(|name| !name.trim_start_matches('<').starts_with("std::"));
            self.variables.insert(
                address,
                name.map(|name| name.trim_end_matches(".v.value").into()),
            );
        }
        self.variables[&address].clone()
    }

    /// The variable, or else `noun` and a number.
    pub fn object(&mut self, address: u64, noun: &str) -> String {
        self.variable(address).map_or_else(
            || {
                let next = self.numbers.len() + 1;
                format!("{noun} #{}", self.numbers.entry(address).or_insert(next))
            },
            |name| format!("`{name}`"),
        )
    }
}
