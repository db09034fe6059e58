//! Reads a process's memory without stopping it.

use std::fs::File;
use std::io::{self, IoSliceMut};
use std::os::unix::fs::FileExt;

use nix::sys::uio::{RemoteIoVec, process_vm_readv};

use crate::procfs::Pid;

pub enum Memory {
    File(File),
    /// Our own, through this thread. A process that has changed its user may not open its `mem`.
    Own(Pid),
}

impl Memory {
    /// `reader` is a live thread of process `pid`.
    pub fn open(pid: Pid, reader: Pid) -> io::Result<Self> {
        match File::open(format!("/proc/{reader}/mem")) {
            Err(_) if pid == std::process::id() => Ok(Self::Own(reader)),
            file => file.map(Self::File),
        }
    }

    /// Stops where the readable memory does, and returns the number of bytes read.
    pub fn read_some(&self, bytes: &mut [u8], address: u64) -> usize {
        match self {
            Self::File(file) => file.read_at(bytes, address).unwrap_or(0),
            &Self::Own(reader) => {
                let from = RemoteIoVec {
                    base: address as usize,
                    len: bytes.len(),
                };
                let reader = nix::unistd::Pid::from_raw(reader as i32);
                process_vm_readv(reader, &mut [IoSliceMut::new(bytes)], &[from]).unwrap_or(0)
            }
        }
    }

    pub fn read(&self, bytes: &mut [u8], address: u64) -> Option<()> {
        (self.read_some(bytes, address) == bytes.len()).then_some(())
    }

    pub fn words<const N: usize>(&self, address: u64) -> Option<[u64; N]> {
        let mut words = [[0; 8]; N];
        self.read(words.as_flattened_mut(), address)?;
        Some(words.map(u64::from_ne_bytes))
    }
}
