//! What std and nix leave to us, and every direct call to libc, each with its reason.
//!
//! nix's `Signal` cannot name a real-time signal, which the program may be sent or die of. So
//! signals are plain numbers here.

use std::ffi::{CStr, c_int};
use std::fs::File;
use std::io::{self, Read, Seek};
use std::mem::zeroed;
use std::os::unix::process::ExitStatusExt;
use std::path::Path;
use std::process::ExitStatus;
use std::ptr::null_mut;
use std::time::Duration;

use nix::NixPath;
use nix::errno::Errno;
use nix::poll::{PollFd, PollTimeout};
use nix::sys::prctl;
use rsync_posix_detector::Pid;

/// At most `limit` bytes from the start of `file`.
pub fn read_start(mut file: &File, limit: usize) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    file.rewind()?;
    file.take(limit as u64).read_to_end(&mut bytes)?;
    Ok(bytes)
}

/// Sleeps until an event in `set`, or a little longer than `limit`. Callers look again anyway, so
/// a failure only ends the sleep.
pub fn poll(set: &mut [PollFd], limit: Option<Duration>) {
    let rounded_up = |limit: Duration| {
        (limit.as_millis() + 1)
            .try_into()
            .unwrap_or(PollTimeout::MAX)
    };
    let _ = nix::poll::poll(set, limit.map_or(PollTimeout::NONE, rounded_up));
}

pub fn kill(pid: Pid, signal: c_int) -> nix::Result<()> {
    // SAFETY: the call takes no pointers.
    Errno::result(unsafe { libc::kill(pid as libc::pid_t, signal) }).map(drop)
}

pub fn kill_thread(pid: Pid, tid: Pid, signal: c_int) {
    // SAFETY: the call takes no pointers.
    unsafe { libc::syscall(libc::SYS_tgkill, pid, tid, signal) };
}

/// A child that has ended. nix's `waitpid` would lose one that a real-time signal has killed.
pub fn reap_any_child() -> Option<(Pid, ExitStatus)> {
    let mut status = 0;
    // Not what another thread of ours is tracing.
    let flags = libc::WNOHANG | libc::__WNOTHREAD;
    // SAFETY: the pointer is to a live integer.
    let pid = unsafe { libc::waitpid(-1, &raw mut status, flags) };
    (pid > 0).then(|| (pid as Pid, ExitStatus::from_raw(status)))
}

/// Ends as the program did, without a core file of our own. Returns a shell's status for that
/// if we are a container's first process, which cannot.
pub fn die_of(signal: c_int) -> u8 {
    let _ = prctl::set_dumpable(false);
    // SAFETY: zeroes are an empty set, and the pointers are to it.
    unsafe {
        libc::signal(signal, libc::SIG_DFL);
        let mut only = zeroed();
        libc::sigaddset(&mut only, signal);
        libc::sigprocmask(libc::SIG_UNBLOCK, &only, null_mut());
        libc::raise(signal);
    }
    128 + signal as u8
}

/// nix cannot read an action without setting one.
pub fn is_ignored(signal: c_int) -> bool {
    // SAFETY: zeroes are a valid action, and the call only fills it in.
    unsafe {
        let mut action: libc::sigaction = zeroed();
        libc::sigaction(signal, null_mut(), &raw mut action);
        action.sa_sigaction == libc::SIG_IGN
    }
}

/// Whether two descriptors, each of a thread, share an open file.
pub fn is_same_open_file(first: (Pid, c_int), second: (Pid, c_int)) -> Option<bool> {
    const KCMP_FILE: i64 = 0;
    is_same(KCMP_FILE, first, second)
}

pub fn is_same_address_space(first: Pid, second: Pid) -> Option<bool> {
    const KCMP_VM: i64 = 1;
    is_same(KCMP_VM, (first, 0), (second, 0))
}

/// Neither glibc nor nix has `kcmp`, nor has every kernel.
fn is_same(kind: i64, first: (Pid, c_int), second: (Pid, c_int)) -> Option<bool> {
    let [first, second] = [first, second].map(|(tid, it)| [i64::from(tid), i64::from(it)]);
    // SAFETY: the call takes no pointers.
    let order = unsafe {
        libc::syscall(
            libc::SYS_kcmp,
            first[0],
            second[0],
            kind,
            first[1],
            second[1],
        )
    };
    (order >= 0).then_some(order == 0)
}

/// nix has no extended attributes.
pub fn has_attribute(path: &Path, name: &CStr) -> bool {
    // SAFETY: both names are C strings, and a size of 0 asks only for the length.
    let length =
        |path: &CStr| unsafe { libc::getxattr(path.as_ptr(), name.as_ptr(), null_mut(), 0) };
    path.with_nix_path(length).is_ok_and(|length| length > 0)
}
