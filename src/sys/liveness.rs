//! What has become of other threads and processes.
//!
//! [`Task::has_ended`] is the one judge, and sees more the more it may ask: `/proc` shows a zombie and
//! a reused id, which `kill` alone does not. The standard lock calls may use neither, since a sandbox
//! could kill them for it, and have [`exists_by_scheduler`].

use super::file::{Descriptor, File, ShortPath};
use super::process::stat;
use super::{Errno, raw, sandbox};
use rsync_posix_formats::toolkit::Process;
use rsync_posix_task::Task;

/// Errs only towards "no": without `/proc`, a zombie or a reused id passes for the process.
pub fn has_ended(process: Process) -> bool {
    let pid = process.pid();
    match stat(pid) {
        Some(stat) if !process.may_be(Process::new(pid, stat.start_time)) => true,
        stat => Task::Process(pid).has_ended(stat.as_ref()),
    }
}

/// Whether some thread or process has this id. One that has ended but not been reaped counts.
pub fn exists(id: u32) -> bool {
    id.cast_signed() > 0 && !Task::Thread(id).has_ended(None)
}

/// The same, by a call that lock paths make anyway.
pub fn exists_by_scheduler(id: u32) -> bool {
    raw::sched_getparam(id, &mut 0) != Err(Errno::ESRCH)
}

/// Whether process `pid` has a thread with this id. Errs only towards "yes".
pub fn has_thread(pid: u32, thread: u32) -> bool {
    let answer = sandbox::optional(|| raw::tgkill(pid, thread, 0));
    !matches!(answer, Some(Err(Errno::ESRCH | Errno::EINVAL)))
}

/// Whether a thread is known to be stopped or asleep.
pub fn is_suspended(thread: u32) -> bool {
    stat(thread).is_some_and(|stat| stat.is_asleep() || stat.is_stopped())
}

/// Whether the kernel may be part way through a thread's robust list. Errs only towards "yes".
pub fn may_be_exiting(thread: u32) -> bool {
    let ask = || stat(thread).map_or_else(|| exists(thread), |stat| stat.is_exiting());
    sandbox::optional(ask).unwrap_or(true)
}

/// Whether a thread exists and can write to any shared memory. Errs only towards "yes".
pub fn may_share_memory(thread: u32) -> bool {
    const PERMISSIONS: u32 = u32::from_be_bytes(*b"rw-s");
    let has_mapping = || {
        let path = ShortPath::new(format_args!("/proc/{thread}/maps"));
        let maps = File::open(&path, libc::O_RDONLY).ok()?;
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
    let ask = || exists(thread) && (stat(thread).is_none() || has_mapping() != Some(false));
    sandbox::optional(ask).unwrap_or(true)
}

#[cfg(all(test, not(loom)))]
mod tests {
    use super::*;

    #[test]
    fn a_reused_id_is_another_process() {
        let own = crate::sys::process::current();
        assert!(!has_ended(own));
        assert!(has_ended(Process::new(own.pid(), own.start_time() + 1)));
    }
}
