//! Passes signals on to the program.

use std::ffi::c_int;
use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use nix::sys::signal::{SigHandler, SigSet, SigmaskHow, Signal, signal};
use nix::sys::signalfd::{SfdFlags, SignalFd};
use nix::unistd::{getpid, getsid};
use rsync_posix_detector::Pid;

use crate::sys;

/// Rust's runtime ignores SIGPIPE before `main`, so look earlier than that.
static SIGPIPE_WAS_IGNORED: AtomicBool = AtomicBool::new(false);

#[used]
#[unsafe(link_section = ".init_array")]
static BEFORE_MAIN: extern "C" fn() = {
    extern "C" fn remember() {
        SIGPIPE_WAS_IGNORED.store(sys::is_ignored(libc::SIGPIPE), Relaxed);
    }
    remember
};

fn set_ignored(which: Signal, is_ignored: bool) {
    let action = if is_ignored {
        SigHandler::SigIgn
    } else {
        SigHandler::SigDfl
    };
    // SAFETY: neither action runs a handler.
    let _ = unsafe { signal(which, action) };
}

/// The signal settings that we started with, which are meant for the program.
#[derive(Clone, Copy)]
pub struct Inherited {
    mask: SigSet,
    ignores_children: bool,
}

impl Inherited {
    pub fn restore(&self) {
        set_ignored(Signal::SIGPIPE, SIGPIPE_WAS_IGNORED.load(Relaxed));
        set_ignored(Signal::SIGCHLD, self.ignores_children);
        let _ = self.mask.thread_set_mask();
    }
}

/// The program that signals are passed on to.
pub struct Recipient {
    pub pid: Pid,
    /// Then its id may be another's.
    pub is_reaped: bool,
}

/// Receives every signal but those that stop a job, which must stop us too.
pub struct Signals {
    queue: SignalFd,
    pub inherited: Inherited,
}

impl Signals {
    pub fn catch() -> io::Result<Self> {
        let mut caught = SigSet::all();
        for signal in [Signal::SIGTSTP, Signal::SIGTTIN, Signal::SIGTTOU] {
            caught.remove(signal);
        }
        let inherited = Inherited {
            mask: caught.thread_swap_mask(SigmaskHow::SIG_BLOCK)?,
            ignores_children: sys::is_ignored(libc::SIGCHLD),
        };
        set_ignored(Signal::SIGCHLD, false);
        let queue = SignalFd::with_flags(&caught, SfdFlags::SFD_CLOEXEC | SfdFlags::SFD_NONBLOCK)?;
        Ok(Self { queue, inherited })
    }

    /// Sends `program` the signals that others have sent us. Those from the terminal have reached
    /// it already, and so have those that it sent to its own process group.
    /// Gives one that asks us to end, if there was any.
    pub fn forward(&self, program: Recipient) -> Option<c_int> {
        let mut request_to_end = None;
        self.forward_after(program, |signal, _| request_to_end = Some(signal));
        request_to_end
    }

    /// The same, but first tells `before` of each signal that asks us to end, and whether the
    /// program is known to have it already.
    pub fn forward_after(&self, program: Recipient, mut before: impl FnMut(c_int, bool)) {
        while let Ok(Some(info)) = self.queue.read_signal() {
            let (signal, sender) = (info.ssi_signo as c_int, info.ssi_pid);
            let is_from_outside =
                info.ssi_code <= 0 && sender != program.pid && sender != std::process::id();
            let is_from_kernel = info.ssi_code == libc::SI_KERNEL;
            if (is_from_outside || is_from_kernel) && asks_to_end(signal) {
                before(signal, is_from_kernel);
            }
            let is_news = is_from_outside || (is_from_kernel && is_only_for_us(signal));
            if is_news && !program.is_reaped {
                let _ = sys::kill(program.pid, signal);
            }
        }
    }
}

/// Not if we were started with it ignored, as by `nohup`.
fn asks_to_end(signal: c_int) -> bool {
    [libc::SIGHUP, libc::SIGINT, libc::SIGQUIT, libc::SIGTERM].contains(&signal)
        && !sys::is_ignored(signal)
}

/// An inherited alarm, or the hang-up that a terminal sends to the leader of its session.
fn is_only_for_us(signal: c_int) -> bool {
    signal == libc::SIGALRM || (signal == libc::SIGHUP && getsid(None) == Ok(getpid()))
}

impl AsFd for Signals {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.queue.as_fd()
    }
}
