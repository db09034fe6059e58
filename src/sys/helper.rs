//! A short-lived process in the caller's memory, for opening files when no descriptor is free.
//!
//! It is made as `posix_spawn` makes one, and the caller stands still meanwhile. Its descriptors are
//! copies, so closing them drops none of the program's locks. It ends without a SIGCHLD, and `wait`
//! does not see it.

use super::file::{self, Fd};
use super::memory::Pages;
use super::signals::undisturbed;
use super::syscall::syscall;
use super::{Errno, Result, process};
use core::ffi::{c_int, c_void};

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
    let stack = Pages::private(STACK_BYTES)?;
    let mut job = Job {
        body,
        result: Err(Errno::EMFILE),
    };
    // SAFETY: the stack and the job outlive the child, as `CLONE_VFORK` returns when it has ended.
    // `errno` is this thread's.
    undisturbed(|| unsafe {
        let errno = *libc::__errno_location();
        let top = (stack.start() + STACK_BYTES) as *mut c_void;
        let flags = libc::CLONE_VM | libc::CLONE_VFORK;
        let child = __clone(run, top, flags, (&raw mut job).cast());
        *libc::__errno_location() = errno;
        let arguments = [child as usize, 0, libc::__WCLONE as u32 as usize];
        while child > 0 && syscall(libc::SYS_wait4, arguments) == Err(Errno::EINTR) {}
    });
    job.result
}

unsafe extern "C" fn run(job: *mut c_void) -> c_int {
    let mut limit = [0_u64; 2];
    let resource = libc::RLIMIT_NOFILE as usize;
    // SAFETY: a limit is two words, soft and hard. The job is this process's while its parent waits.
    let job = unsafe {
        if syscall(
            libc::SYS_prlimit64,
            [0, resource, 0, &raw mut limit as usize],
        )
        .is_ok()
        {
            limit[0] = limit[1];
            let _ = syscall(
                libc::SYS_prlimit64,
                [0, resource, &raw const limit as usize],
            );
        }
        &mut *job.cast::<Job>()
    };
    Fd(0).close();
    Fd(1).close();
    job.result = (job.body)();
    0
}
