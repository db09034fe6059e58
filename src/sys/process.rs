//! Which process this is.

use super::file::{self, Descriptor, File, ShortPath};
use super::memory::ProcessLocal;
use super::{raw, thread};
use core::fmt::Display;
use core::sync::atomic::{AtomicU32, AtomicU64, Ordering::Relaxed};
use rsync_posix_formats::toolkit::Process;
use rsync_posix_task::Stat;

/// Each is 0 until known. Relaxed: threads that race learn the same.
struct Known {
    pid: AtomicU32,
    process: AtomicU64,
}

// SAFETY: atomics may be zero.
static KNOWN: ProcessLocal<Known> = unsafe { ProcessLocal::new() };

/// Where to remember what the caller has learnt. A child of `vfork` has only its parent's memory.
fn memo() -> Option<&'static Known> {
    (raw::gettid() == Ok(thread::id() as usize)).then(|| KNOWN.get_or_map().ok())?
}

#[inline]
pub fn id() -> u32 {
    #[cold]
    fn learn() -> u32 {
        let pid = raw::getpid().unwrap_or(0) as u32;
        memo().inspect(|known| known.pid.store(pid, Relaxed));
        pid
    }
    let known = KNOWN.get().map(|known| known.pid.load(Relaxed));
    known.filter(|&pid| pid != 0).unwrap_or_else(learn)
}

#[inline]
pub fn current() -> Process {
    #[cold]
    fn learn() -> u64 {
        let process = identify(id()).0;
        // All threads must go by one answer, even if `/proc` could be read for only some.
        let settle = |known: &Known| known.process.compare_exchange(0, process, Relaxed, Relaxed);
        memo()
            .and_then(|known| settle(known).err())
            .unwrap_or(process)
    }
    let known = KNOWN.get().map(|known| known.process.load(Relaxed));
    Process(known.filter(|&process| process != 0).unwrap_or_else(learn))
}

#[cold]
fn identify(pid: u32) -> Process {
    // A `/proc` that knows this process by another id belongs to another PID namespace.
    let stat = read_stat(&"self").filter(|stat| stat.id == pid);
    Process::new(pid, stat.map_or(0, |stat| stat.start_time))
}

/// `None` if the task is gone or hidden, or if `/proc` is another PID namespace's.
pub(super) fn stat(id: u32) -> Option<Stat> {
    let is_proc_ours = current().start_time() != 0;
    is_proc_ours.then(|| read_stat(&id))?
}

fn read_stat(id: &dyn Display) -> Option<Stat> {
    if cfg!(loom) {
        return None;
    }
    let file = File::open(
        &ShortPath::new(format_args!("/proc/{id}/stat")),
        libc::O_RDONLY,
    )
    .ok()?;
    let mut line = [0; 1024];
    let length = file.read_at(0, &mut line).ok()?;
    Stat::parse(&line[..length])
}

/// The inode of this process's PID namespace, or 0 if it cannot be told.
pub fn pid_namespace() -> u64 {
    file::status_of(c"/proc/self/ns/pid").map_or(0, |status| status.st_ino)
}

pub fn effective_user() -> u32 {
    raw::geteuid().map_or(u32::MAX, |user| user as u32)
}
