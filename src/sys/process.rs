//! Which process this is, and what has become of others.

use super::file::{Fd, OpenFd, ShortPath};
use super::memory::ProcessLocal;
use super::sandbox;
use super::signals::task_exists;
use super::syscall::syscall;
use super::{Errno, thread};
use core::fmt::Display;
use core::sync::atomic::{AtomicU32, AtomicU64, Ordering::Relaxed};
use rsync_posix_formats::toolkit::Process;
use std::io::Write;

/// Each is 0 until known. Relaxed: threads that race learn the same.
struct Known {
    pid: AtomicU32,
    process: AtomicU64,
}

// SAFETY: atomics may be zero.
static KNOWN: ProcessLocal<Known> = unsafe { ProcessLocal::new() };

/// Where to remember what the caller has learnt. A child of `vfork` has only its parent's memory.
fn memo() -> Option<&'static Known> {
    // SAFETY: no arguments.
    let caller = unsafe { syscall(libc::SYS_gettid, []) };
    (caller == Ok(thread::id() as usize)).then(|| KNOWN.get_or_map().ok())?
}

#[inline]
pub fn id() -> u32 {
    #[cold]
    fn learn() -> u32 {
        // SAFETY: no arguments.
        let pid = unsafe { syscall(libc::SYS_getpid, []) }.unwrap_or(0) as u32;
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
    let status = Status::read("self").filter(|status| status.id == pid);
    Process::new(pid, status.map_or(0, |status| status.start_time))
}

/// Errs only towards "no": without `/proc`, a zombie or a reused id passes for the process.
pub fn has_ended(process: Process) -> bool {
    match Status::of(process.pid()) {
        Some(status) => {
            let is_another = !process.may_be(Process::new(process.pid(), status.start_time));
            // The first thread is a zombie from its own exit on, while others may still run.
            is_another || (b"ZX".contains(&status.state) && status.threads == 1)
        }
        // SAFETY: signal 0 is only a question.
        None => (unsafe { syscall(libc::SYS_kill, [process.pid() as usize, 0]) })
            .is_err_and(|error| error == Errno::ESRCH),
    }
}

/// Whether a thread is known to be stopped or asleep.
pub fn is_suspended(thread: u32) -> bool {
    Status::of(thread).is_some_and(|status| b"STt".contains(&status.state))
}

/// Whether the kernel may be part way through a thread's robust list. Errs only towards "yes".
pub fn may_be_exiting(thread: u32) -> bool {
    const PF_EXITING: u64 = 4;
    let ask = || match Status::of(thread) {
        Some(status) => status.flags & PF_EXITING != 0 && !b"ZX".contains(&status.state),
        None => task_exists(thread),
    };
    sandbox::optional(ask).unwrap_or(true)
}

/// Whether a thread exists and can write to any shared memory. Errs only towards "yes".
pub fn may_share_memory(thread: u32) -> bool {
    const PERMISSIONS: u32 = u32::from_be_bytes(*b"rw-s");
    let has_mapping = || {
        let path = ShortPath::new(format_args!("/proc/{thread}/maps"));
        let maps = OpenFd::new(&path, libc::O_RDONLY).ok()?;
        let (mut text, mut offset, mut last_four) = ([0; 512], 0, 0_u32);
        loop {
            let length = maps.read_at(offset, &mut text).ok()?;
            let is_found = text[..length].iter().any(|&byte| {
                last_four = last_four << 8 | u32::from(byte);
                last_four == PERMISSIONS
            });
            if is_found || length == 0 {
                return Some(is_found);
            }
            offset += length;
        }
    };
    let ask =
        || task_exists(thread) && (Status::of(thread).is_none() || has_mapping() != Some(false));
    sandbox::optional(ask).unwrap_or(true)
}

/// Whether process `pid` has a thread with this id. Errs only towards "yes".
pub fn has_thread(pid: u32, thread: u32) -> bool {
    // SAFETY: signal 0 is only a question.
    let ask = || unsafe { syscall(libc::SYS_tgkill, [pid as usize, thread as usize, 0]) };
    !matches!(
        sandbox::optional(ask),
        Some(Err(Errno::ESRCH | Errno::EINVAL))
    )
}

/// The inode of this process's PID namespace, or 0 if it cannot be told.
pub fn pid_namespace() -> u64 {
    // SAFETY: `stat` is plain integers, and the path ends in a NUL.
    unsafe {
        let mut status: libc::stat = core::mem::zeroed();
        let path = c"/proc/self/ns/pid".as_ptr() as usize;
        let found = syscall(libc::SYS_stat, [path, &raw mut status as usize]);
        found.map_or(0, |_| status.st_ino)
    }
}

/// Five fields of `/proc/ID/stat`.
#[derive(Debug, PartialEq, Eq)]
struct Status {
    id: u32,
    state: u8,
    flags: u64,
    threads: u64,
    start_time: u64,
}

impl Status {
    fn of(id: u32) -> Option<Self> {
        let is_proc_ours = current().start_time() != 0;
        is_proc_ours.then(|| Self::read(id))?
    }

    fn read(id: impl Display) -> Option<Self> {
        if cfg!(loom) {
            return None;
        }
        let mut path = [0; 32];
        write!(&mut path[..], "/proc/{id}/stat").ok()?;
        let flags = (libc::O_RDONLY | libc::O_CLOEXEC) as usize;
        let arguments = [libc::AT_FDCWD as usize, path.as_ptr() as usize, flags];
        // SAFETY: the path ends in a NUL.
        let descriptor = unsafe { syscall(libc::SYS_openat, arguments) }.ok()?;
        let mut line = [0; 1024];
        let length = Fd(descriptor as i32).read_at(0, &mut line);
        // SAFETY: the descriptor is ours.
        let _ = unsafe { syscall(libc::SYS_close, [descriptor]) };
        Self::parse(&line[..length.ok()?])
    }

    fn parse(line: &[u8]) -> Option<Self> {
        // The second field is a name in brackets, which may itself hold brackets and spaces.
        let name_end = line.iter().rposition(|&byte| byte == b')')?;
        let rest = str::from_utf8(&line[name_end + 1..]).ok()?;
        let field = |number: usize| rest.split_ascii_whitespace().nth(number - 3);
        let id = line.split(|&byte| byte == b' ').next()?;
        Some(Self {
            id: str::from_utf8(id).ok()?.parse().ok()?,
            state: field(3)?.bytes().next()?,
            flags: field(9)?.parse().ok()?,
            threads: field(20)?.parse().ok()?,
            start_time: field(22)?.parse().ok()?,
        })
    }
}

#[cfg(all(test, not(loom)))]
mod tests {
    use super::*;

    #[test]
    fn a_name_cannot_forge_the_fields_after_it() {
        let line = b"7 (a) Z 1 \xff) S 1 7 7 0 -1 4 0 0 0 0 0 0 0 0 20 0 3 0 4242 9 9\n";
        let expected = Status {
            id: 7,
            state: b'S',
            flags: 4,
            threads: 3,
            start_time: 4242,
        };
        assert_eq!(Status::parse(line), Some(expected));
    }

    #[test]
    fn a_reused_id_is_another_process() {
        let own = current();
        assert!(!has_ended(own));
        assert!(has_ended(Process::new(own.pid(), own.start_time() + 1)));
    }
}
