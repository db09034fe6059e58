//! Finds, in the memory of a process, what it has not been asked to tell.

use std::fs;
use std::ops::Range;
use std::path::{Path, PathBuf};

use rsync_posix_formats::watch::{CurrentWait, Region, Wait, Waiting};

use crate::memory::Memory;
use crate::module::{Module, VDSO};
use crate::procfs::{self, Mapping, Pid};
use crate::recording::Recording;

const PAGE: u64 = 4096;
/// Room for a control block, and for the thread-local storage of most programs.
const NEAR: u64 = 4 * PAGE;

/// Reads the wait records by way of the threads' local storage; `None` if no thread has ever waited.
pub fn waits(memory: &Memory, maps: &[Mapping], threads: &[Pid]) -> Option<Vec<(Pid, Waiting)>> {
    let blocks: Vec<(Pid, u64)> = threads
        .iter()
        .filter_map(|&tid| Some((tid, procfs::control_block(tid)?)))
        .collect();
    // The distance is the same in all threads. Try a short search in each before a long one.
    let search = |limit: u64| {
        blocks.iter().find_map(|&(_, block)| {
            let mapping = maps
                .iter()
                .find(|mapping| mapping.addresses.contains(&block))?;
            let floor = mapping.addresses.start.max(block.saturating_sub(limit));
            Some(block - find_seal(memory, floor, block)?)
        })
    };
    let distance = search(NEAR).or_else(|| {
        let images = maps.iter().filter(|it| is_file_start(it));
        let storage = images.flat_map(|it| segments(memory, it.addresses.start, libc::PT_TLS));
        let size = storage.fold(0, |sum: u64, (_, size)| sum.saturating_add(size));
        (size > NEAR / 2).then(|| search(size.saturating_add(NEAR)))?
    })?;
    let read = |(tid, block): (Pid, u64)| {
        let address = block.checked_sub(distance)?;
        Some((tid, wait_at(memory, address)?))
    };
    Some(blocks.into_iter().filter_map(read).collect())
}

fn wait_at(memory: &Memory, address: u64) -> Option<Waiting> {
    let words = memory.words(address)?;
    if CurrentWait::begins_with(words[0], address) {
        return CurrentWait::decode(words, |record| memory.words(record));
    }
    is_first_format(words[0], address).then(|| Wait::decode(memory.words(address)?))?
}

/// Version 0.1 of the library keeps the whole record in thread-local storage.
fn is_first_format(first_word: u64, address: u64) -> bool {
    first_word == Wait::seal_at(address)
}

fn find_seal(memory: &Memory, floor: u64, block: u64) -> Option<u64> {
    (floor / PAGE..=block / PAGE).rev().find_map(|page| {
        let words: [u64; PAGE as usize / 8] = memory.words(page * PAGE)?;
        let mut places = (page * PAGE..block).step_by(8).zip(words);
        places
            .find(|&(address, word)| {
                CurrentWait::begins_with(word, address) || is_first_format(word, address)
            })
            .map(|found| found.0)
    })
}

/// A copy of the region of a process that is being watched. A child of `fork` also has its
/// parent's.
pub fn recording(memory: &Memory, maps: &[Mapping], pid: Pid) -> Option<Recording> {
    let name = format!("/memfd:{}", Region::FILE_NAME.to_str().ok()?);
    maps.iter()
        .filter(|mapping| mapping.offset == 0 && mapping.path == Path::new(&name))
        .filter_map(|mapping| Recording::copy(memory, mapping.addresses.start).ok())
        .find(|recording| recording.pid() == pid)
}

/// The ELF files that the process of thread `tid` has mapped.
pub fn modules(memory: &Memory, maps: &[Mapping], tid: Pid) -> Vec<Module> {
    let root = (!procfs::shares_namespace(tid, "mnt")).then(|| format!("/proc/{tid}/root"));
    let executable = PathBuf::from(format!("/proc/{tid}/exe"));
    let module = |mapping: &Mapping| {
        let (first, last) = loaded_span(memory, mapping.addresses.start)?;
        let bias = mapping.addresses.start.wrapping_sub(first);
        let contents = if mapping.path == Path::new(VDSO) {
            Some(mapping.path.clone())
        } else if mapping.deleted {
            // Whatever has its name now is another file.
            let target = fs::read_link(&executable)
                .unwrap_or_default()
                .into_os_string();
            let is_executable = target.as_encoded_bytes().strip_suffix(b" (deleted)")
                == Some(mapping.path.as_os_str().as_encoded_bytes());
            // Only a privileged reader may open the second.
            let Range { start, end } = mapping.addresses;
            Some(match is_executable {
                true => executable.clone(),
                false => format!("/proc/{tid}/map_files/{start:x}-{end:x}").into(),
            })
        } else if let Some(root) = &root {
            Some(Path::new(root).join(mapping.path.strip_prefix("/").ok()?))
        } else {
            Some(mapping.path.clone())
        };
        let addresses = mapping.addresses.start..bias.wrapping_add(last);
        Some(Module {
            addresses,
            bias,
            path: mapping.path.clone(),
            contents,
        })
    };
    maps.iter()
        .filter(|it| is_file_start(it) || it.path == Path::new(VDSO))
        .filter_map(module)
        .collect()
}

fn is_file_start(mapping: &Mapping) -> bool {
    mapping.offset == 0 && !mapping.shared && mapping.file.inode != 0
}

/// The range of addresses, as the file has them, of the ELF image that begins at `start`.
fn loaded_span(memory: &Memory, start: u64) -> Option<(u64, u64)> {
    segments(memory, start, libc::PT_LOAD)
        .map(|(address, size)| (address / PAGE * PAGE, address.saturating_add(size)))
        .reduce(|span, segment| (span.0.min(segment.0), span.1.max(segment.1)))
}

/// The address and size of each segment of a kind, if an ELF image begins at `start`.
fn segments(memory: &Memory, start: u64, kind: u32) -> impl Iterator<Item = (u64, u64)> {
    let header = memory
        .words::<8>(start)
        .filter(|header| header[0].to_le_bytes().starts_with(b"\x7fELF\x02"))
        .unwrap_or_default();
    let (table, count) = (start.wrapping_add(header[4]), u64::from(header[7] as u16));
    (0..count)
        .map_while(move |index| memory.words::<7>(table.checked_add(56 * index)?))
        .filter(move |segment| segment[0] as u32 == kind)
        .map(|[_, _, address, _, _, size, _]| (address, size))
}
