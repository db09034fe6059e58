//! Start-up. The first process stays where it is, and forks once for each run.

use std::ffi::{CStr, CString};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use libc::c_int;
use rsync_posix_explorer_protocol::{READY, START, VARIABLE};

use crate::sys::{self, raw};
use crate::{calls, region, sites, traps, turn};

unsafe extern "C" {
    static stdin: *mut libc::FILE;
    static stdout: *mut libc::FILE;
}

/// Returns in a run, or in a process that is not to be controlled. Another library's constructor
/// may need this before our own has had its turn.
pub fn start() {
    static HAS_STARTED: AtomicBool = AtomicBool::new(false);
    if HAS_STARTED.swap(true, Relaxed) {
        return;
    }
    let errno = sys::errno();
    if region_path().is_some_and(region::attach) {
        let is_first = region::pulse().is_claimed.swap(1, Relaxed) == 0;
        // A run stays one when it calls `exec`, as wrappers such as `env` do.
        if is_first || region::pulse().pid.load(Relaxed) == sys::pid() {
            prepare();
            if is_first && region::setup().socket >= 0 {
                serve(region::setup().socket);
            }
            calls::threads::adopt_main(&mut turn::begin_run());
        }
    }
    sys::set_errno(errno);
}

fn region_path() -> Option<&'static CStr> {
    let name = CString::new(VARIABLE).ok()?;
    // SAFETY: the name is a C string, and so is any result.
    unsafe {
        libc::getenv(name.as_ptr())
            .as_ref()
            .map(|path| CStr::from_ptr(path))
    }
}

/// It would see none of the waits that we stand in for, and report races that there are not.
fn refuse_thread_sanitizer() {
    const MESSAGE: &str = "it is built with ThreadSanitizer, which cannot follow a chosen schedule; use a build without\n";
    // SAFETY: the name is a C string, and the pointer and the length are those of the message.
    unsafe {
        if !libc::dlsym(libc::RTLD_DEFAULT, c"__tsan_init".as_ptr()).is_null() {
            raw!(libc::SYS_write, 2, MESSAGE.as_ptr(), MESSAGE.len());
            sys::die();
        }
        // Or the program would find our error.
        libc::dlerror();
    }
}

/// Does once what every run would otherwise do.
fn prepare() {
    refuse_thread_sanitizer();
    calls::prepare();
    sites::prepare();
    traps::prepare();
    std::panic::set_hook(Box::new(turn::report_panic));
    // Lines appear as on a terminal, so a crash loses none. glibc's own buffers would differ in
    // size under gdb, and so move the rest of the heap.
    let buffer = || vec![0; sys::PAGE].leak().as_mut_ptr();
    // SAFETY: the streams are glibc's, and the buffers are never freed.
    unsafe {
        libc::setvbuf(stdin, buffer(), libc::_IOFBF, sys::PAGE);
        libc::setvbuf(stdout, buffer(), libc::_IOLBF, sys::PAGE);
    }
}

/// Returns only in a child.
fn serve(socket: c_int) {
    let mask = sys::change_mask(libc::SIG_SETMASK, !0);
    let child_signal = sys::signal_bit(libc::SIGCHLD);
    let server = sys::pid();
    // SAFETY: the pointers are to live values of the sizes given, and the process has one thread.
    unsafe {
        // From here the end of the socket tells of the command's death, and leaves time to tidy up.
        libc::prctl(libc::PR_SET_PDEATHSIG, 0);
        libc::prctl(libc::PR_SET_CHILD_SUBREAPER, 1);
        let on_child = libc::signal(libc::SIGCHLD, libc::SIG_DFL);
        let children = raw!(
            libc::SYS_signalfd4,
            -1_i32,
            &raw const child_signal,
            8,
            libc::SFD_NONBLOCK
        ) as c_int;
        send(socket, &[READY]);
        while let Some(request) = receive(socket) {
            if request != START {
                continue;
            }
            sites::arm();
            let run = libc::fork();
            if run == 0 {
                libc::prctl(libc::PR_SET_PDEATHSIG, libc::SIGKILL);
                if libc::getppid() != server {
                    sys::die();
                }
                libc::setpgid(0, 0);
                libc::close(socket);
                libc::close(children);
                libc::signal(libc::SIGCHLD, on_child);
                sys::change_mask(libc::SIG_SETMASK, mask);
                return;
            }
            if run < 0 {
                break;
            }
            let status = await_end(run, socket, children);
            kill_descendants(run);
            send(socket, &status.to_ne_bytes());
        }
    }
    sys::die();
}

fn send(socket: c_int, bytes: &[u8]) {
    // SAFETY: the pointer and the length are those of `bytes`.
    unsafe {
        raw!(
            libc::SYS_sendto,
            socket,
            bytes.as_ptr(),
            bytes.len(),
            libc::MSG_NOSIGNAL
        )
    };
}

fn receive(socket: c_int) -> Option<u8> {
    let mut byte = 0;
    // SAFETY: there is room for the one byte.
    (unsafe { raw!(libc::SYS_read, socket, &raw mut byte, 1) } == 1).then_some(byte)
}

/// Any word from the command, or its death, cuts the run short.
fn await_end(run: c_int, socket: c_int, children: c_int) -> c_int {
    let mut status: c_int = 0;
    let mut notice = [0_u8; size_of::<libc::signalfd_siginfo>()];
    loop {
        let mut sources = [socket, children].map(|fd| sys::watch(fd, libc::POLLIN));
        sys::poll(&mut sources, None);
        // SAFETY: the pointers are to live values of the sizes given.
        unsafe {
            raw!(libc::SYS_read, children, notice.as_mut_ptr(), notice.len());
            let is_stopped = sources[0].revents != 0;
            if is_stopped {
                raw!(libc::SYS_kill, run, libc::SIGKILL);
            }
            let options = if is_stopped { 0 } else { libc::WNOHANG };
            if raw!(libc::SYS_wait4, run, &raw mut status, options) != 0 {
                return status;
            }
        }
    }
}

/// Orphans become our children, so this reaches every generation.
fn kill_descendants(group: c_int) {
    while sys::child_has_news(libc::P_ALL, 0, libc::WEXITED | libc::__WALL).is_some() {
        let children = sys::read_file(c"/proc/thread-self/children");
        let children = String::from_utf8_lossy(&children);
        // SAFETY: the calls are given no pointers.
        unsafe {
            raw!(libc::SYS_kill, -group, libc::SIGKILL);
            for child in children
                .split_whitespace()
                .filter_map(|pid| pid.parse::<c_int>().ok())
            {
                raw!(libc::SYS_kill, child, libc::SIGKILL);
            }
            raw!(libc::SYS_wait4, -1_i32, 0, libc::__WALL);
        }
    }
}
