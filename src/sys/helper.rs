//! A short-lived process in the caller's memory, for opening files when no descriptor is free.
//!
//! It is made as `posix_spawn` makes one, and the caller stands still meanwhile. Its descriptors are
//! copies, so closing them drops none of the program's locks. It ends without a SIGCHLD, and `wait`
//! does not see it.

use super::errno::through_glibc;
use super::file::{self, File};
use super::memory::Mapping;
use super::signals::undisturbed;
use super::thread::uncancellable;
use super::{Errno, Result, keeping_errno, process};
use core::ffi::{c_int, c_void};
use nix::sys::resource::{Resource::RLIMIT_NOFILE, getrlimit, setrlimit};
use nix::sys::wait::{WaitPidFlag, waitpid};
use nix::unistd::Pid;

const STACK_BYTES: usize = 64 * 1024;

unsafe extern "C" {
    /// `clone`, by the name that sanitizers do not take for a `fork`.
    fn __clone(
        start: unsafe extern "C" fn(*mut c_void) -> c_int,
        stack: *mut c_void,
        flags: c_int,
        argument: *mut c_void,
        ...
    ) -> c_int;
}

struct Job<'a> {
    body: &'a mut dyn FnMut() -> Result,
    result: Result,
}

/// Runs `body`, and after `EMFILE` runs it again where it can have two descriptors open at once.
/// They do not outlast it there, but mappings do. It must take no lock, as it keeps the caller's
/// thread id.
#[inline(always)]
pub fn despite_descriptor_limit(body: &mut dyn FnMut() -> Result) -> Result {
    match body() {
        Err(Errno::EMFILE) => with_spare_descriptors(body),
        result => result,
    }
}

#[cold]
#[inline(never)]
fn with_spare_descriptors(body: &mut dyn FnMut() -> Result) -> Result {
    // The first child after an `unshare` is the init of its namespace, which would end with it.
    if file::status_of(c"/proc/thread-self/ns/pid_for_children")?.st_ino != process::pid_namespace()
    {
        return Err(Errno::EMFILE);
    }
    let stack = Mapping::private(STACK_BYTES)?;
    let mut job = Job {
        body,
        result: Err(Errno::EMFILE),
    };
    let top = (stack.address() + STACK_BYTES) as *mut c_void;
    let flags = libc::CLONE_VM | libc::CLONE_VFORK;
    undisturbed(|| {
        // SAFETY: the stack and the job outlive the child, as `CLONE_VFORK` returns when it has ended.
        let child = keeping_errno(|| unsafe { __clone(run, top, flags, (&raw mut job).cast()) });
        let reap = || waitpid(Pid::from_raw(child), Some(WaitPidFlag::__WCLONE));
        while child > 0 && uncancellable(|| through_glibc(reap)) == Err(Errno::EINTR) {}
    });
    job.result
}

unsafe extern "C" fn run(job: *mut c_void) -> c_int {
    let _ = getrlimit(RLIMIT_NOFILE).and_then(|(_, hard)| setrlimit(RLIMIT_NOFILE, hard, hard));
    // SAFETY: the descriptors are copies. The job is this process's while its parent waits.
    let job = unsafe {
        drop([File::adopt(0), File::adopt(1)]);
        &mut *job.cast::<Job>()
    };
    job.result = (job.body)();
    0
}
