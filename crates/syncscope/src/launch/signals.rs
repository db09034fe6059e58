//! Passes signals on to the program.

use std::fs::File;
use std::io::{self, Read};
use std::mem::{offset_of, zeroed};
use std::os::fd::{AsFd, BorrowedFd, FromRawFd};
use std::ptr::null_mut;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use libc::{c_int, signalfd_siginfo, sigset_t};
use rsync_posix_detector::Pid;

use super::Child;

/// Rust's runtime ignores SIGPIPE before `main`, so look earlier than that.
static SIGPIPE_WAS_IGNORED: AtomicBool = AtomicBool::new(false);

#[used]
#[unsafe(link_section = ".init_array")]
static BEFORE_MAIN: extern "C" fn() = {
    extern "C" fn remember() {
        // SAFETY: no handler exists yet that this could displace.
        let earlier = unsafe { libc::signal(libc::SIGPIPE, libc::SIG_IGN) };
        SIGPIPE_WAS_IGNORED.store(earlier == libc::SIG_IGN, Relaxed);
    }
    remember
};

/// The signal settings that we started with, which are meant for the program.
#[derive(Clone, Copy)]
pub struct Inherited {
    mask: sigset_t,
    on_child: libc::sighandler_t,
}

impl Inherited {
    pub fn restore(&self) {
        let on_pipe = if SIGPIPE_WAS_IGNORED.load(Relaxed) {
            libc::SIG_IGN
        } else {
            libc::SIG_DFL
        };
        // SAFETY: the actions are "ignore" or "default", and the mask is initialised.
        unsafe {
            libc::signal(libc::SIGPIPE, on_pipe);
            libc::signal(libc::SIGCHLD, self.on_child);
            libc::sigprocmask(libc::SIG_SETMASK, &self.mask, null_mut());
        }
    }
}

/// Receives every signal but those that stop a job, which must stop us too.
pub struct Signals {
    queue: File,
    pub inherited: Inherited,
}

impl Signals {
    pub fn catch() -> io::Result<Self> {
        // SAFETY: zeroes are a valid set, the pointers are to live ones, and the new descriptor is
        // ours alone.
        unsafe {
            let (mut caught, mut mask) = (zeroed(), zeroed());
            libc::sigfillset(&mut caught);
            for signal in [libc::SIGTSTP, libc::SIGTTIN, libc::SIGTTOU] {
                libc::sigdelset(&mut caught, signal);
            }
            libc::sigprocmask(libc::SIG_BLOCK, &caught, &mut mask);
            let on_child = libc::signal(libc::SIGCHLD, libc::SIG_DFL);
            match libc::signalfd(-1, &caught, libc::SFD_CLOEXEC | libc::SFD_NONBLOCK) {
                -1 => Err(io::Error::last_os_error()),
                queue => Ok(Self {
                    queue: File::from_raw_fd(queue),
                    inherited: Inherited { mask, on_child },
                }),
            }
        }
    }

    /// Sends `program` the signals that others have sent us. Those from the terminal have reached
    /// it already, and so have those that it sent to its own process group.
    /// Gives one that asks us to end, if there was any.
    pub fn forward(&self, program: &Child) -> Option<c_int> {
        let mut request_to_end = None;
        let mut record = [0; size_of::<signalfd_siginfo>()];
        while (&self.queue).read_exact(&mut record).is_ok() {
            let field = |offset: usize| {
                c_int::from_ne_bytes(std::array::from_fn(|byte| record[offset + byte]))
            };
            let signal = field(offset_of!(signalfd_siginfo, ssi_signo));
            let sender = field(offset_of!(signalfd_siginfo, ssi_pid)) as Pid;
            let code = field(offset_of!(signalfd_siginfo, ssi_code));
            let is_from_outside =
                code <= 0 && sender != program.pid && sender != std::process::id();
            let is_from_kernel = code == libc::SI_KERNEL;
            if (is_from_outside || is_from_kernel) && asks_to_end(signal) {
                request_to_end = Some(signal);
            }
            let is_news = is_from_outside || (is_from_kernel && is_only_for_us(signal));
            if is_news && program.status.is_none() {
                // SAFETY: the call takes no pointers, and the program has not been reaped.
                unsafe { libc::kill(program.pid as libc::pid_t, signal) };
            }
        }
        request_to_end
    }
}

/// Not if we were started with it ignored, as by `nohup`.
fn asks_to_end(signal: c_int) -> bool {
    [libc::SIGHUP, libc::SIGINT, libc::SIGQUIT, libc::SIGTERM].contains(&signal) && {
        // SAFETY: zeroes are a valid action, and the call only fills it in.
        let action = unsafe {
            let mut action: libc::sigaction = zeroed();
            libc::sigaction(signal, null_mut(), &raw mut action);
            action
        };
        action.sa_sigaction != libc::SIG_IGN
    }
}

/// An inherited alarm, or the hang-up that a terminal sends to the leader of its session.
fn is_only_for_us(signal: c_int) -> bool {
    // SAFETY: the calls take no pointers.
    signal == libc::SIGALRM
        || (signal == libc::SIGHUP && unsafe { libc::getsid(0) == libc::getpid() })
}

impl AsFd for Signals {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.queue.as_fd()
    }
}

/// Ends as the program did, without a core file of our own. Returns a shell's status for that
/// if we are a container's first process, which cannot.
pub fn die_of(signal: c_int) -> u8 {
    // SAFETY: zeroes are a valid set, and the pointers are to it.
    unsafe {
        libc::prctl(libc::PR_SET_DUMPABLE, 0);
        libc::signal(signal, libc::SIG_DFL);
        let mut only = zeroed();
        libc::sigaddset(&mut only, signal);
        libc::sigprocmask(libc::SIG_UNBLOCK, &only, null_mut());
        libc::raise(signal);
    }
    128 + signal as u8
}
