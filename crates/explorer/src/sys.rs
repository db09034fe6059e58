//! System calls that bypass our own hooks, and are no cancellation points.

use std::cell::UnsafeCell;
use std::sync::atomic::AtomicU32;

use libc::{c_int, c_long, pollfd, timespec};
use rsync_posix_explorer_protocol::NUDGE_SIGNAL;

use crate::slot::Slot;

pub const MILLISECOND: u64 = 1_000_000;
pub const SECOND: u64 = 1_000_000_000;
pub const PAGE: usize = 4096;

/// A static that only start-up and the thread with the turn change.
pub struct Global<T>(UnsafeCell<T>);

// SAFETY: handing the turn over orders all uses.
unsafe impl<T> Sync for Global<T> {}

impl<T> Global<T> {
    pub const fn new(value: T) -> Self {
        Self(UnsafeCell::new(value))
    }

    pub fn get(&self) -> *mut T {
        self.0.get()
    }
}

/// Makes a system call with up to six arguments, as `syscall` does.
macro_rules! raw {
    ($number:expr $(, $argument:expr)*) => {
        $crate::sys::call($number, &[$(($argument) as usize),*])
    };
}
pub(crate) use raw;

/// # Safety
/// The arguments must suit the call.
pub unsafe fn call(number: c_long, arguments: &[usize]) -> c_long {
    let [a, b, c, d, e, f] =
        std::array::from_fn(|index| arguments.get(index).copied().unwrap_or(0));
    static SYSCALL: Slot = Slot::new("syscall\0");
    // SAFETY: that is the function's type, and the rest is passed on to the caller.
    unsafe {
        std::mem::transmute::<usize, unsafe extern "C" fn(c_long, ...) -> c_long>(SYSCALL.address())(
            number, a, b, c, d, e, f,
        )
    }
}

pub fn errno() -> c_int {
    // SAFETY: every thread has its `errno`.
    unsafe { *libc::__errno_location() }
}

pub fn set_errno(value: c_int) {
    // SAFETY: every thread has its `errno`.
    unsafe { *libc::__errno_location() = value };
}

pub fn pid() -> c_int {
    std::process::id() as c_int
}

pub fn tid() -> c_int {
    // SAFETY: the call takes no arguments.
    unsafe { libc::gettid() }
}

/// Ends the process at once.
pub fn die() -> ! {
    loop {
        // SAFETY: the call takes no pointers.
        unsafe { raw!(libc::SYS_kill, pid(), libc::SIGKILL) };
    }
}

/// Maps fresh memory: at `address` unless that is 0, but never over anything else.
pub fn map(address: usize, size: usize, protection: c_int) -> Option<usize> {
    let fixed = if address == 0 {
        0
    } else {
        libc::MAP_FIXED_NOREPLACE
    };
    let flags = libc::MAP_PRIVATE | libc::MAP_ANONYMOUS | libc::MAP_NORESERVE | fixed;
    // SAFETY: no existing mapping is touched.
    let start = unsafe { libc::mmap(address as *mut _, size, protection, flags, -1, 0) };
    (start != libc::MAP_FAILED).then_some(start as usize)
}

/// Reads the program's memory, or fails where the program would fault.
pub fn peek(address: usize, into: &mut [u8]) -> bool {
    let (local, remote) = (
        [into.as_mut_ptr() as usize, into.len()],
        [address, into.len()],
    );
    // SAFETY: each pair is an `iovec`, and the kernel checks the remote one.
    let length = unsafe {
        raw!(
            libc::SYS_process_vm_readv,
            tid(),
            &raw const local,
            1,
            &raw const remote,
            1,
            0
        )
    };
    length == into.len() as c_long
}

pub fn peek_number(address: usize, size: usize) -> Option<u64> {
    let mut bytes = [0; 8];
    peek(address, bytes.get_mut(..size)?).then(|| u64::from_le_bytes(bytes))
}

pub fn poke_number(address: usize, size: usize, value: u64) {
    let (local, remote) = (
        [&raw const value as usize, size.min(8)],
        [address, size.min(8)],
    );
    // SAFETY: each pair is an `iovec`, and the kernel checks the remote one.
    unsafe {
        raw!(
            libc::SYS_process_vm_writev,
            tid(),
            &raw const local,
            1,
            &raw const remote,
            1,
            0
        )
    };
}

pub fn wait(word: &AtomicU32, expected: u32) {
    // SAFETY: the word is live.
    unsafe {
        raw!(
            libc::SYS_futex,
            word.as_ptr(),
            libc::FUTEX_WAIT | libc::FUTEX_PRIVATE_FLAG,
            expected
        )
    };
}

pub fn wake(word: &AtomicU32) {
    // SAFETY: the word is live.
    unsafe {
        raw!(
            libc::SYS_futex,
            word.as_ptr(),
            libc::FUTEX_WAKE | libc::FUTEX_PRIVATE_FLAG,
            1
        )
    };
}

/// Waits until the kernel has cleared `word`, as it does when it is done with a thread.
pub fn await_death(tid: c_int, word: usize) {
    // SAFETY: the kernel checks the address.
    unsafe {
        if word == 0 {
            while tid != pid() && raw!(libc::SYS_tgkill, pid(), tid, 0) == 0 {
                sleep(MILLISECOND / 50);
            }
        } else {
            while raw!(libc::SYS_futex, word, libc::FUTEX_WAIT, tid) == 0 || errno() == libc::EINTR
            {
            }
        }
    }
}

/// The word for [`await_death`], or 0 if the kernel does not tell.
pub fn death_word() -> usize {
    let mut word = 0_usize;
    // SAFETY: the call writes one pointer.
    unsafe { libc::prctl(libc::PR_GET_TID_ADDRESS, &raw mut word) };
    word
}

pub fn to_timespec(ns: u64) -> timespec {
    timespec {
        tv_sec: (ns / SECOND) as _,
        tv_nsec: (ns % SECOND) as _,
    }
}

/// `None` if it is malformed. A negative time counts as 0.
pub fn from_timespec(time: &timespec) -> Option<u64> {
    let fraction = u64::try_from(time.tv_nsec).ok().filter(|&ns| ns < SECOND)?;
    Some(u64::try_from(time.tv_sec).map_or(0, |seconds| {
        seconds.saturating_mul(SECOND).saturating_add(fraction)
    }))
}

pub fn now(clock: libc::clockid_t) -> u64 {
    let mut time = to_timespec(0);
    // SAFETY: the pointer is to a live `timespec`.
    unsafe { raw!(libc::SYS_clock_gettime, clock, &raw mut time) };
    from_timespec(&time).unwrap_or(0)
}

pub fn sleep(ns: u64) {
    poll(&mut [], Some(ns));
}

pub fn poll(descriptors: &mut [pollfd], ns: Option<u64>) -> c_long {
    let mut limit = ns.map(to_timespec);
    let limit = limit
        .as_mut()
        .map_or(std::ptr::null_mut(), std::ptr::from_mut);
    // SAFETY: the pointers and the length are those of live values.
    unsafe {
        raw!(
            libc::SYS_ppoll,
            descriptors.as_mut_ptr(),
            descriptors.len(),
            limit
        )
    }
}

pub fn watch(fd: c_int, events: i16) -> pollfd {
    pollfd {
        fd,
        events,
        revents: 0,
    }
}

/// Whether `waitid` would return at once; `None` if there is no such child.
pub fn child_has_news(kind: libc::idtype_t, id: u32, options: c_int) -> Option<bool> {
    // SAFETY: zeroes are a valid `siginfo_t`, which the call fills in.
    unsafe {
        let mut info: libc::siginfo_t = std::mem::zeroed();
        let result = raw!(
            libc::SYS_waitid,
            kind,
            id,
            &raw mut info,
            options | libc::WNOHANG | libc::WNOWAIT
        );
        (result == 0).then(|| info.si_pid() != 0)
    }
}

pub fn read_file(path: &std::ffi::CStr) -> Vec<u8> {
    let (mut contents, mut buffer) = (Vec::new(), [0_u8; 1024]);
    // SAFETY: the path is a C string, and the buffer has the length given.
    unsafe {
        let fd = raw!(
            libc::SYS_openat,
            libc::AT_FDCWD,
            path.as_ptr(),
            libc::O_RDONLY
        );
        while let length @ 1.. = raw!(libc::SYS_read, fd, buffer.as_mut_ptr(), buffer.len()) {
            contents.extend(&buffer[..length as usize]);
        }
        raw!(libc::SYS_close, fd);
    }
    contents
}

/// A set of signals, as the kernel has it.
pub type Signals = u64;

pub const fn signal_bit(signal: c_int) -> Signals {
    if signal >= 1 && signal <= 64 {
        1 << (signal - 1)
    } else {
        0
    }
}

/// What a parked thread blocks: all but glibc's own two and our traps.
pub const PARKED: Signals = !(signal_bit(32)
    | signal_bit(33)
    | signal_bit(libc::SIGTRAP)
    | signal_bit(libc::SIGILL)
    | signal_bit(NUDGE_SIGNAL));

/// Gives the mask as it was.
pub fn change_mask(how: c_int, signals: Signals) -> Signals {
    let mut earlier: Signals = 0;
    // SAFETY: both sets have the size given.
    unsafe {
        raw!(
            libc::SYS_rt_sigprocmask,
            how,
            &raw const signals,
            &raw mut earlier,
            8
        )
    };
    earlier
}

/// Those that are blocked and wait for this thread or for the process.
pub fn pending_signals() -> Signals {
    let mut pending: Signals = 0;
    // SAFETY: the set has the size given.
    unsafe { raw!(libc::SYS_rt_sigpending, &raw mut pending, 8) };
    pending
}

pub fn each_signal(signals: Signals) -> impl Iterator<Item = c_int> {
    (1..=64).filter(move |&signal| signals & signal_bit(signal) != 0)
}

/// The flags of the signal's handler, if it has one.
pub fn handler_flags(signal: c_int) -> Option<c_int> {
    let mut action = [0_usize; 4];
    // SAFETY: the kernel's `sigaction` is four words, of which the handler and flags come first.
    unsafe { raw!(libc::SYS_rt_sigaction, signal, 0, &raw mut action, 8) };
    (action[0] > libc::SIG_IGN).then_some(action[1] as c_int)
}

pub fn digest(value: impl std::hash::Hash) -> u64 {
    std::hash::BuildHasher::hash_one(&rustc_hash::FxBuildHasher, value)
}
