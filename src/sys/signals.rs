//! Signal masks, and signals that are held back or taken.

use super::clock::to_timespec;
use super::{Errno, Result, raw, thread};
use core::ffi::c_int;
use core::time::Duration;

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
        // SAFETY: both are masks.
        let _ = unsafe { raw::sigprocmask(how, &raw const new as usize, &raw mut old as usize) };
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
        let timeout = to_timespec(Duration::from_nanos(nanoseconds));
        // SAFETY: `siginfo_t` is plain data.
        let mut details = unsafe { core::mem::zeroed() };
        raw::sigtimedwait(&self.admitted(), Some(&mut details), &timeout)
            .and_then(|signal| raw::tgsigqueueinfo(raw::getpid()?, thread::id(), signal, &details))
            .is_ok()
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
        match raw::ppoll(&mut to_timespec(Duration::ZERO), &self.0) {
            Err(Errno::EINTR) if interrupts => Err(Errno::EINTR),
            _ => Ok(()),
        }
    }
}

fn pending() -> Result<u64> {
    let mut pending = 0;
    raw::sigpending(&mut pending).map(|_| pending)
}

fn any_interrupts(signals: u64) -> bool {
    (1..=64).any(|signal| signals & bit(signal) != 0 && interrupts(signal))
}

fn interrupts(signal: c_int) -> bool {
    let mut action = [0; 4];
    let _ = raw::current_sigaction(signal, &mut action);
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

/// The same, but a fault's signal that the program has blocked stays blocked.
pub fn holding_back<R>(body: impl FnOnce() -> R) -> R {
    let mask = Mask::change_by(libc::SIG_BLOCK, !NEVER_BLOCKED);
    let result = body();
    mask.restore();
    result
}

/// Makes a call that writes to a file or lengthens it. Beyond the process's limit on file sizes the
/// kernel gives `EFBIG`, and sends this thread a SIGXFSZ, which is discarded here. Asking for the
/// limit first would race with whoever changes it.
pub fn within_file_size_limit<T>(call: impl FnOnce() -> Result<T>) -> Result<T> {
    let signal = bit(libc::SIGXFSZ);
    let mask = Mask::change_by(libc::SIG_BLOCK, signal);
    // One that the program already has coming is the program's.
    let was_pending = mask.0 & signal != 0 && pending().is_ok_and(|set| set & signal != 0);
    let result = call();
    if matches!(result, Err(Errno::EFBIG)) && !was_pending {
        let _ = raw::sigtimedwait(&signal, None, &to_timespec(Duration::ZERO));
    }
    if mask.0 & signal == 0 {
        Mask::change_by(libc::SIG_UNBLOCK, signal);
    }
    result
}
