//! The loaded ELF files, as they lie in memory.

use std::ffi::{CStr, CString, c_void};
use std::ops::Range;
use std::os::unix::ffi::OsStringExt;

use gimli::{BaseAddresses, CieOrFde, EhFrame, EhFrameHdr, NativeEndian, UnwindSection};
use libc::{Elf64_Phdr, Elf64_Sym, c_int};
use rsync_posix_explorer_protocol::FILE_NAME;
use rustc_hash::FxHashMap;

use crate::sys;

const SYSTEM_FOLDERS: [&str; 5] = [
    "/lib/",
    "/lib64/",
    "/usr/lib/",
    "/usr/lib64/",
    "/usr/libexec/",
];
/// Code in which a thread may hold a lock that we cannot see, wherever it is installed.
const RUNTIME: [&str; 7] = [
    "libc.so",
    "libpthread.so",
    "ld-linux",
    "linux-vdso",
    "librsync.so",
    "librsync-posix.so",
    FILE_NAME,
];

pub struct Module {
    pub path: Vec<u8>,
    pub bias: usize,
    is_program: bool,
    headers: &'static [Elf64_Phdr],
    /// Read in place of memory, if it is set.
    file: Option<&'static [u8]>,
}

/// The program comes first.
pub fn all() -> Vec<Module> {
    unsafe extern "C" fn add(
        info: *mut libc::dl_phdr_info,
        _: usize,
        modules: *mut c_void,
    ) -> c_int {
        // SAFETY: the loader describes a module, and passes our own pointer back.
        unsafe {
            let (info, modules) = (&*info, &mut *modules.cast::<Vec<Module>>());
            let is_program = modules.is_empty();
            let path = match is_program {
                true => std::fs::read_link("/proc/thread-self/exe")
                    .unwrap_or_default()
                    .into_os_string()
                    .into_vec(),
                false => CStr::from_ptr(info.dlpi_name).to_bytes().to_vec(),
            };
            let headers = std::slice::from_raw_parts(info.dlpi_phdr, info.dlpi_phnum.into());
            modules.push(Module {
                path,
                bias: info.dlpi_addr as usize,
                is_program,
                headers,
                file: None,
            });
        }
        0
    }
    let mut modules = Vec::new();
    // SAFETY: `add` expects this vector.
    unsafe { libc::dl_iterate_phdr(Some(add), (&raw mut modules).cast()) };
    modules
}

impl Module {
    pub fn is_runtime(&self) -> bool {
        let name = self
            .path
            .rsplit(|&byte| byte == b'/')
            .next()
            .unwrap_or_default();
        RUNTIME
            .iter()
            .any(|runtime| name.starts_with(runtime.as_bytes()))
    }

    pub fn is_own(&self) -> bool {
        let is_system = SYSTEM_FOLDERS
            .iter()
            .any(|folder| self.path.starts_with(folder.as_bytes()));
        !self.is_runtime() && (self.is_program || !is_system)
    }

    fn segments(&self, kind: u32, flags: u32) -> impl Iterator<Item = Range<usize>> {
        let matching = self
            .headers
            .iter()
            .filter(move |it| it.p_type == kind && it.p_flags & flags == flags);
        matching.map(|header| {
            let start = self.bias + header.p_vaddr as usize;
            start..start + header.p_memsz as usize
        })
    }

    pub fn extent(&self) -> Range<usize> {
        self.segments(libc::PT_LOAD, 0)
            .reduce(|first, next| first.start..next.end)
            .unwrap_or_default()
    }

    pub fn code(&self) -> impl Iterator<Item = Range<usize>> {
        self.segments(libc::PT_LOAD, libc::PF_X)
    }

    /// For code that has a debugger's breakpoints in it.
    pub fn prefer_file(&mut self) {
        let path = CString::new(self.path.clone()).unwrap_or_default();
        self.file = Some(sys::read_file(&path).leak());
    }

    /// From `address` to the end of its segment.
    pub fn bytes_from(&self, address: usize) -> Option<&'static [u8]> {
        if let Some(file) = self.file {
            let address = address.wrapping_sub(self.bias) as u64;
            let holds = |it: &&Elf64_Phdr| {
                it.p_type == libc::PT_LOAD && address.wrapping_sub(it.p_vaddr) < it.p_filesz
            };
            let header = self.headers.iter().find(holds)?;
            return file.get(
                (header.p_offset + address - header.p_vaddr) as usize
                    ..(header.p_offset + header.p_filesz) as usize,
            );
        }
        let segment = self
            .segments(libc::PT_LOAD, libc::PF_R)
            .find(|it| it.contains(&address))?;
        // SAFETY: the segment is readable, and we keep nothing of a module that may be unloaded.
        Some(unsafe { std::slice::from_raw_parts(address as *const u8, segment.end - address) })
    }

    /// By the unwind tables, which stripping leaves and which never point at data.
    pub fn functions(&self) -> Option<Vec<Range<usize>>> {
        let index = self.segments(libc::PT_GNU_EH_FRAME, 0).next()?.start;
        let bases = BaseAddresses::default().set_eh_frame_hdr(index as u64);
        let index = EhFrameHdr::new(self.bytes_from(index)?, NativeEndian)
            .parse(&bases, 8)
            .ok()?;
        let start = index.eh_frame_ptr().direct().ok()?;
        let bases = bases.set_eh_frame(start);
        let table = EhFrame::new(self.bytes_from(start as usize)?, NativeEndian);
        let (mut entries, mut functions) = (table.entries(&bases), Vec::new());
        while let Ok(Some(entry)) = entries.next() {
            if let CieOrFde::Fde(entry) = entry
                && let Ok(entry) = entry.parse(EhFrame::cie_from_offset)
            {
                functions.push(entry.initial_address() as usize..entry.end_address() as usize);
            }
        }
        functions.retain(|it| {
            self.code()
                .any(|code| code.start <= it.start && it.end <= code.end)
        });
        functions.sort_by_key(|function| function.start);
        functions.dedup_by(|next, first| next.start < first.end);
        Some(functions)
    }

    /// The names of what it imports, by the slots that hold their addresses.
    pub fn imports(&self) -> FxHashMap<usize, &'static str> {
        const PLT_SIZE: usize = 2;
        const STRINGS: usize = 5;
        const SYMBOLS: usize = 6;
        const RELOCATIONS: usize = 7;
        const RELOCATIONS_SIZE: usize = 8;
        const PLT: usize = 23;
        let mut tags = [0; PLT + 1];
        for entry in self
            .segments(libc::PT_DYNAMIC, 0)
            .flat_map(|dynamic| dynamic.step_by(16))
        {
            // SAFETY: the dynamic section is a list of such pairs.
            let [tag, value] = unsafe { (entry as *const [usize; 2]).read() };
            if let Some(slot) = tags.get_mut(tag) {
                *slot = value;
            }
        }
        // The loader has relocated these unless the section is read-only.
        let address = |tag: usize| tags[tag] + if tags[tag] < self.bias { self.bias } else { 0 };
        let mut imports = FxHashMap::default();
        for (table, size) in [(PLT, PLT_SIZE), (RELOCATIONS, RELOCATIONS_SIZE)] {
            for relocation in (address(table)..address(table) + tags[size]).step_by(24) {
                // SAFETY: the loader has followed the same offsets.
                let (slot, name) = unsafe {
                    let [slot, info] = (relocation as *const [usize; 2]).read();
                    let symbol = &*(address(SYMBOLS) as *const Elf64_Sym).add(info >> 32);
                    (
                        slot,
                        CStr::from_ptr((address(STRINGS) + symbol.st_name as usize) as *const _),
                    )
                };
                imports.extend(
                    name.to_str()
                        .ok()
                        .filter(|name| !name.is_empty())
                        .map(|name| (self.bias + slot, name)),
                );
            }
        }
        imports
    }
}
