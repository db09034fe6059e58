//! Cancellation points.
//!
//! glibc cancels a thread by unwinding its stack, through our frames. Rust does not promise that
//! this works. It does under these rules, which the C tests check in debug and release builds:
//! - every entry point that can block is `extern "C-unwind"`, and the crate unwinds on panic;
//! - no value with a destructor is alive in a frame above a blocking call; clean-up goes through
//!   [`with_cleanup`];
//! - asynchronous cancellation is on only inside [`issue_asynchronously`].

use super::Deadline;
use crate::sys::elf::Object;
use crate::sys::futex::{self, InheritingQueue, Queues, Scope, Sleep, Wake, Word};
use crate::sys::hint::likely;
#[cfg(loom)]
use crate::sys::model;
use crate::sys::raw::{Request, decode};
use crate::sys::{Errno, Result, sandbox, thread};
use core::cell::Cell;
use core::ffi::{CStr, c_int};
use std::sync::OnceLock;

#[cfg(not(loom))]
pub use crate::sys::cleanup::with_cleanup;
// Modelled threads share one real thread, and so its list of handlers.
#[cfg(loom)]
pub use crate::sys::model::with_cleanup;

const ASYNCHRONOUS: c_int = 1;

unsafe extern "C-unwind" {
    safe fn pthread_testcancel();
    fn pthread_setcanceltype(kind: c_int, previous: *mut c_int) -> c_int;
}

/// Acts on a pending cancellation.
#[inline]
pub fn test() {
    if may_be_pending() {
        pthread_testcancel();
    }
}

/// False if [`test`] would certainly do nothing.
#[inline(always)]
pub fn may_be_pending() -> bool {
    !likely(thread::is_plainly_uncancelled())
}

/// [`Deadline::sleep`] as a cancellation point. A cancelled sleeper may have used up a wake, which
/// its clean-up must pass on.
pub fn sleep(
    deadline: &Deadline,
    word: &impl Word,
    expected: u32,
    scope: Scope,
    queues: Queues,
    longest: Option<u64>,
) -> Wake {
    if cfg!(loom) {
        return deadline.sleep(word, expected, scope, queues, longest);
    }
    let address = word.address();
    deadline.limited(longest, |timeout| {
        let sleep = Sleep::UntilWoken(scope, queues);
        futex::wait_through(issue_cancellably, address, expected, sleep, timeout)
    })
}

/// Like [`sleep`], but ready to be moved to `queue`. None if the process or the kernel will not have it.
pub fn sleep_until_moved(
    deadline: &Deadline,
    word: &impl Word,
    expected: u32,
    queue: InheritingQueue,
) -> Option<Wake> {
    #[cfg(loom)]
    let sleep = || model::inheriting::wait_until_moved(word, expected, queue, deadline.timeout());
    // The limit also rescues a sleeper whom the kernel refuses to move, as into a deadlock.
    #[cfg(not(loom))]
    let sleep = || {
        deadline.limited(Some(sandbox::LONGEST_OPTIONAL_SLEEP), |timeout| {
            let sleep = Sleep::UntilMoved(queue);
            futex::wait_through(issue_cancellably, word.address(), expected, sleep, timeout)
        })
    };
    let wake = sandbox::begin_optional_sleep()
        .then(|| with_cleanup(sandbox::end_optional_sleep, sleep))?;
    sandbox::end_optional_sleep();
    Some(wake).filter(|wake| !matches!(wake, Wake::Failed(_)))
}

/// An `fcntl` that is a cancellation point.
///
/// A cancellation that comes with the grant of a lock would unwind a caller that does not know what it
/// holds. Only glibc's own system calls can tell the two apart, and only from 2.41 on.
///
/// # Safety
/// `argument` must be what `command` takes.
pub unsafe fn fcntl(fd: c_int, command: c_int, argument: usize) -> Result<usize> {
    let Some(exact_fcntl) = EXACT_FCNTL.get() else {
        let request = Request::fcntl(fd, command, argument);
        // SAFETY: the caller's promise.
        return decode(unsafe { issue_cancellably(&request) });
    };
    // SAFETY: the caller's promise, and the thread's `errno` outlives the call.
    unsafe {
        let errno = *libc::__errno_location();
        let result = usize::try_from(exact_fcntl(fd, command, argument)).map_err(|_| Errno::last());
        *libc::__errno_location() = errno;
        result
    }
}

type Fcntl = unsafe extern "C-unwind" fn(c_int, c_int, ...) -> c_int;

static EXACT_FCNTL: OnceLock<Fcntl> = OnceLock::new();

/// Called when the library is loaded.
pub fn find_exact_fcntl() {
    // SAFETY: glibc gives a constant C string.
    let version = unsafe { CStr::from_ptr(libc::gnu_get_libc_version()) };
    let mut numbers = version.to_bytes().split(|&byte| byte == b'.');
    let mut next = || str::from_utf8(numbers.next()?).ok()?.parse::<u32>().ok();
    // The public names may lead back to us.
    if (next(), next()) >= (Some(2), Some(41))
        && let Some(address) = Object::glibc().and_then(|it| it.address_of(b"__libc_fcntl64"))
    {
        // SAFETY: that is `fcntl64` by another name.
        let _ = EXACT_FCNTL.set(unsafe { core::mem::transmute::<usize, Fcntl>(address) });
    }
}

/// Leaves the thread's cancellation type as it was, even if a signal handler jumps or throws.
#[inline(never)]
unsafe fn issue_cancellably(request: &Request) -> isize {
    // glibc reports the type before it changes it, so it is still unchanged while this stands.
    const UNREPORTED: c_int = -1;
    let previous = Cell::new(UNREPORTED);
    let restore = || {
        if previous.get() != UNREPORTED {
            // SAFETY: the second argument is writable.
            unsafe { pthread_setcanceltype(previous.get(), &mut 0) };
        }
    };
    // SAFETY: `previous` is writable, and the caller vouches for the request.
    with_cleanup(restore, || unsafe {
        issue_asynchronously(request, previous.as_ptr())
    })
}

/// Unwinding can start at any instruction here, which aborts in a frame that has landing pads. So
/// this is neither generic nor inlined.
#[inline(never)]
unsafe fn issue_asynchronously(request: &Request, previous: *mut c_int) -> isize {
    let mut unused = 0;
    // SAFETY: the caller's promises.
    unsafe {
        pthread_setcanceltype(ASYNCHRONOUS, previous);
        let answer = request.issue();
        pthread_setcanceltype(*previous, &raw mut unused);
        answer
    }
}
