use std::ops::Range;
use std::path::PathBuf;

/// The path of the code that the kernel maps into every process.
pub const VDSO: &str = "[vdso]";

/// An ELF file in a process.
#[derive(Clone, Debug)]
pub struct Module {
    pub addresses: Range<u64>,
    /// What the loader added to the file's addresses.
    pub bias: u64,
    pub path: PathBuf,
    /// Where it can be read, which is elsewhere if it is deleted or in a container.
    pub contents: Option<PathBuf>,
}
