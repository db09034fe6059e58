//! Signal masks, and the identities that signals are sent to.

use super::clock::to_timespec;
use super::syscall::syscall;
use super::{Errno, Result, process, thread};
use core::ffi::c_int;
use core::mem::MaybeUninit;
use core::time::Duration;

const MASK_BYTES: usize = size_of::<u64>();

const fn bit(signal: c_int) -> u64 {
    1 << (signal - 1)
}

/// Faults, which kill when they are blocked, and glibc's signals for cancellation and `setuid`.
const NEVER_BLOCKED: u64 = bit(libc::SIGBUS)
    | bit(libc::SIGSEGV)
    | bit(libc::SIGSYS)
    | bit(libc::SIGTRAP)
    | bit(32)
    | bit(33);

/// The signal mask that the calling thread had before [`Mask::block_all`].
#[derive(Clone, Copy)]
pub struct Mask(u64);

impl Mask {
    pub fn block_all() -> Self {
        Self::change(!NEVER_BLOCKED)
    }

    pub fn restore(self) {
        Self::change(self.0);
    }

    fn change(new: u64) -> Self {
        Self::change_by(libc::SIG_SETMASK, new)
    }

    fn change_by(how: c_int, new: u64) -> Self {
        let mut old = 0_u64;
        let arguments = [
            how as usize,
            &raw const new as usize,
            &raw mut old as usize,
            MASK_BYTES,
        ];
        // SAFETY: both masks have the size given.
        let _ = unsafe { syscall(libc::SYS_rt_sigprocmask, arguments) };
        Self(old)
    }

    fn admitted(self) -> u64 {
        !(self.0 | NEVER_BLOCKED)
    }

    /// Whether this mask lets through a signal whose handler lacks `SA_RESTART`.
    pub fn admits_interruptions(self) -> bool {
        any_interrupts(self.admitted())
    }

    /// Sleeps until a signal comes that this mask lets through, and leaves it pending. The kernel
    /// routes signals meanwhile as if this mask were in force, though the thread blocks them.
    /// Says whether one came.
    pub fn await_pending(self, nanoseconds: u64) -> bool {
        let awaited = self.admitted();
        let timeout = to_timespec(Duration::from_nanos(nanoseconds));
        let mut details = MaybeUninit::<libc::siginfo_t>::zeroed();
        let details = details.as_mut_ptr() as usize;
        let arguments = [
            &raw const awaited as usize,
            details,
            &raw const timeout as usize,
            MASK_BYTES,
        ];
        // SAFETY: the mask has the size given, and `details` is a whole `siginfo_t`.
        unsafe {
            syscall(libc::SYS_rt_sigtimedwait, arguments).is_ok_and(|signal| {
                let arguments = [
                    process::id() as usize,
                    thread::id() as usize,
                    signal,
                    details,
                ];
                syscall(libc::SYS_rt_tgsigqueueinfo, arguments).is_ok()
            })
        }
    }

    /// Lets pending signals through this mask for a moment. `EINTR` if that ran a handler which
    /// was installed without `SA_RESTART`.
    pub fn deliver_pending(self) -> Result {
        let due = pending()? & !self.0;
        if due == 0 {
            return Ok(());
        }
        // Asked first, because delivery can reset the action.
        let interrupts = any_interrupts(due);
        let mut no_time = to_timespec(Duration::ZERO);
        let arguments = [
            0,
            0,
            &raw mut no_time as usize,
            &raw const self.0 as usize,
            MASK_BYTES,
        ];
        // SAFETY: the time is writable and the mask has the size given.
        match unsafe { syscall(libc::SYS_ppoll, arguments) } {
            Err(Errno::EINTR) if interrupts => Err(Errno::EINTR),
            _ => Ok(()),
        }
    }
}

fn pending() -> Result<u64> {
    let mut pending = 0_u64;
    let arguments = [&raw mut pending as usize, MASK_BYTES];
    // SAFETY: the mask has the size given.
    unsafe { syscall(libc::SYS_rt_sigpending, arguments) }.map(|_| pending)
}

fn any_interrupts(signals: u64) -> bool {
    (1..=64).any(|signal| signals & bit(signal) != 0 && interrupts(signal))
}

fn interrupts(signal: c_int) -> bool {
    let mut action = [0_usize; 4];
    let arguments = [signal as usize, 0, &raw mut action as usize, MASK_BYTES];
    // SAFETY: the kernel's `struct sigaction` is four words.
    let _ = unsafe { syscall(libc::SYS_rt_sigaction, arguments) };
    let [handler, flags, ..] = action;
    ![libc::SIG_DFL, libc::SIG_IGN].contains(&handler) && flags & libc::SA_RESTART as usize == 0
}

/// Runs `body` with signals blocked.
pub fn undisturbed<R>(body: impl FnOnce() -> R) -> R {
    let mask = Mask::block_all();
    let result = body();
    mask.restore();
    result
}

/// Makes a call that writes to a file or lengthens it. Beyond the process's limit on file sizes the
/// kernel gives `EFBIG`, and sends this thread a SIGXFSZ, which is discarded here. Asking for the
/// limit first would race with whoever changes it.
pub fn within_file_size_limit(call: impl FnOnce() -> Result<usize>) -> Result<usize> {
    let signal = bit(libc::SIGXFSZ);
    let mask = Mask::change_by(libc::SIG_BLOCK, signal);
    // One that the program already has coming is the program's.
    let was_pending = mask.0 & signal != 0 && pending().is_ok_and(|set| set & signal != 0);
    let result = call();
    if result == Err(Errno::EFBIG) && !was_pending {
        let no_time = to_timespec(Duration::ZERO);
        let (set, timeout) = (&raw const signal as usize, &raw const no_time as usize);
        // SAFETY: the kernel only reads the mask, which has the size given, and the time.
        let _ = unsafe { syscall(libc::SYS_rt_sigtimedwait, [set, 0, timeout, MASK_BYTES]) };
    }
    if mask.0 & signal == 0 {
        Mask::change_by(libc::SIG_UNBLOCK, signal);
    }
    result
}

pub fn effective_user() -> u32 {
    // SAFETY: no arguments.
    unsafe { syscall(libc::SYS_geteuid, []) }.map_or(u32::MAX, |user| user as u32)
}

/// Whether some thread or process has this id. One that has ended but not been reaped counts.
pub fn task_exists(id: u32) -> bool {
    // SAFETY: no pointers, and signal 0 is not sent.
    (id as c_int) > 0 && unsafe { syscall(libc::SYS_kill, [id as usize, 0]) } != Err(Errno::ESRCH)
}
