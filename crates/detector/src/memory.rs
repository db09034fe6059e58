//! Reads a process's memory without stopping it.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;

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
                let iov_len = bytes.len();
                let [from, to] = [address as *mut libc::c_void, bytes.as_mut_ptr().cast()]
                    .map(|iov_base| libc::iovec { iov_base, iov_len });
                // SAFETY: the kernel writes within `bytes`, and checks `address`.
                unsafe { libc::process_vm_readv(reader as i32, &to, 1, &from, 1, 0) }.max(0)
                    as usize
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
