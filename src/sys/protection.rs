//! Writes to the parts of a loaded object that the dynamic loader has made read-only.

use super::elf::Object;
use super::memory::PAGE_SIZE;
use super::raw;
use core::ops::Range;
use libc::{Elf64_Ehdr, Elf64_Phdr, PF_W, PF_X, PROT_EXEC, PROT_READ, PROT_WRITE};

/// A loaded object's segments.
#[derive(Clone, Copy)]
pub struct Image {
    segments: &'static [Elf64_Phdr],
    bias: usize,
}

impl Image {
    /// # Safety
    /// `header` is where the start of the object's file is mapped.
    pub unsafe fn new(header: usize, bias: usize) -> Self {
        // SAFETY: the caller's promise. The table of segments follows the header.
        let segments = unsafe {
            let file = &*(header as *const Elf64_Ehdr);
            let table = (header + file.e_phoff as usize) as *const Elf64_Phdr;
            core::slice::from_raw_parts(table, file.e_phnum.into())
        };
        Self { segments, bias }
    }

    /// Takes the dynamic loader's lock.
    pub fn containing(address: usize) -> Option<Self> {
        let (object, header) = Object::containing(address)?;
        // SAFETY: the loader says so.
        Some(unsafe { Self::new(header, object.bias()) })
    }

    pub fn contains(self, address: usize) -> bool {
        self.segment(libc::PT_LOAD, address).is_some()
    }

    /// Runs `write` while the segment that holds `address` is writable. False if that is refused.
    /// The whole segment changes, so that its mapping is not split.
    pub fn with_writable(self, address: usize, write: impl FnOnce()) -> bool {
        let Some((pages, protection)) = self.pages_with(address) else {
            return false;
        };
        // SAFETY: the pages keep every right that they had.
        let protect = |rights| unsafe { raw::mprotect(pages.start, pages.len(), rights) }.is_ok();
        let is_read_only = protection & PROT_WRITE == 0;
        if is_read_only && !protect(protection | PROT_WRITE) {
            return false;
        }
        write();
        if is_read_only {
            protect(protection);
        }
        true
    }

    fn pages_with(self, address: usize) -> Option<(Range<usize>, i32)> {
        let page_start = |address| address / PAGE_SIZE * PAGE_SIZE;
        // The loader protects only the pages that this segment fills to their end.
        let relocated = self.segment(libc::PT_GNU_RELRO, address);
        let relocated = relocated.map(|(span, _)| page_start(span.start)..page_start(span.end));
        if let Some(pages) = relocated.filter(|pages| pages.contains(&address)) {
            return Some((pages, PROT_READ));
        }
        let (span, flags) = self.segment(libc::PT_LOAD, address)?;
        let right = |flag, protection| if flags & flag != 0 { protection } else { 0 };
        let protection = PROT_READ | right(PF_W, PROT_WRITE) | right(PF_X, PROT_EXEC);
        Some((page_start(span.start)..span.end, protection))
    }

    fn segment(self, kind: u32, address: usize) -> Option<(Range<usize>, u32)> {
        let segments = self.segments.iter().filter(|it| it.p_type == kind);
        let mut spans = segments.map(|it| {
            let start = self.bias.wrapping_add(it.p_vaddr as usize);
            (start..start + it.p_memsz as usize, it.p_flags)
        });
        spans.find(|(span, _)| span.contains(&address))
    }
}
