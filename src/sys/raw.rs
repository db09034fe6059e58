//! Every system call that the library makes past glibc, with the reason. All others go through nix,
//! inside [`through_glibc`](super::errno::through_glibc).
//!
//! These leave `errno` alone, are no cancellation points, and meet no other library's wrapper.

use super::{Errno, Result};
use core::arch::asm;
use core::ffi::{CStr, c_int, c_long, c_void};
use core::mem::MaybeUninit;
use libc::{AT_FDCWD, siginfo_t, timespec};
use std::os::fd::{AsRawFd, BorrowedFd};

/// Defines a function for each row. One without `unsafe` passes only numbers, and references that
/// cover all that the kernel touches.
macro_rules! calls {
    ($($(#[$doc:meta])* $($head:ident)+ ($($parameters:tt)*) = $number:ident($($argument:expr),*);)*) => {$(
        $(#[$doc])*
        #[inline(always)]
        pub $($head)+($($parameters)*) -> Result<usize> {
            // SAFETY: by the types of the parameters, or else the caller's promise. It is one
            // expression, so that a temporary among the arguments outlives the call.
            decode(unsafe { Request::new(libc::$number, [$(Argument::word($argument)),*]).issue() })
        }
    )*};
}

// Made inside the standard lock calls. Those can come from `malloc`, from a wrapper of the very call,
// or before any constructor, and a sandbox lets only some exact calls through.
calls! {
    fn clock_gettime(clock: libc::clockid_t, time: &mut timespec) = SYS_clock_gettime(clock, time);
    fn getpid() = SYS_getpid();
    fn gettid() = SYS_gettid();
    fn sched_yield() = SYS_sched_yield();
    /// `MAP_FIXED` replaces what is at `address`.
    unsafe fn mmap(address: usize, length: usize, protection: c_int, flags: c_int, fd: c_int)
        = SYS_mmap(address, length, protection, flags, fd);
    /// Nothing may use the range any more.
    unsafe fn munmap(address: usize, length: usize) = SYS_munmap(address, length);
    /// The pages must keep the rights that their users need.
    unsafe fn mprotect(address: usize, length: usize, protection: c_int)
        = SYS_mprotect(address, length, protection);
    fn write(fd: c_int, bytes: &[u8]) = SYS_write(fd, bytes.as_ptr(), bytes.len());
}

// A watched child of `fork` connects to syncscope inside its first lock call, and the wrappers of
// these, as in proxychains and socket_wrapper, take locks.
calls! {
    fn socket(domain: c_int, kind: c_int) = SYS_socket(domain, kind);
    fn connect(socket: BorrowedFd, address: &libc::sockaddr_un, length: usize)
        = SYS_connect(socket, address, length.min(size_of_val(address)));
    fn peer_credentials(socket: BorrowedFd, peer: &mut libc::ucred)
        = SYS_getsockopt(socket, libc::SOL_SOCKET, libc::SO_PEERCRED, peer, &mut (size_of::<libc::ucred>() as u32));
    /// The kernel follows the pointers in `message`.
    unsafe fn sendmsg(socket: BorrowedFd, message: &libc::msghdr, flags: c_int)
        = SYS_sendmsg(socket, message, flags);
}

// Record locks and shared objects make these while they hold a lock of their own, in a signal
// handler, or in the process of `helper`, which has other descriptors than a wrapper believes.
calls! {
    /// A new file gets mode 0600.
    fn openat(directory: BorrowedFd, path: &CStr, flags: c_int) = SYS_openat(directory, path, flags, 0o600);
    /// The caller must own `fd`.
    unsafe fn close(fd: c_int) = SYS_close(fd);
    fn pread(fd: BorrowedFd, buffer: &mut [u8], offset: usize)
        = SYS_pread64(fd, buffer.as_mut_ptr(), buffer.len(), offset);
    /// The library is the process's `fcntl`. `argument` must be what `command` takes.
    unsafe fn fcntl(fd: c_int, command: c_int, argument: usize) = SYS_fcntl(fd, command, argument);
}

// Whom a record-lock table trusts and admits rests on these, and fakeroot makes up their answers.
calls! {
    fn geteuid() = SYS_geteuid();
    fn stat(path: &CStr, status: &mut libc::stat) = SYS_newfstatat(AT_FDCWD, path, status);
    fn fstat(fd: BorrowedFd, status: &mut libc::stat) = SYS_fstat(fd, status);
    fn fchown(fd: BorrowedFd, user: u32, group: u32) = SYS_fchown(fd, user, group);
    fn fchmod(fd: BorrowedFd, mode: u32) = SYS_fchmod(fd, mode);
    fn getxattr(path: &CStr, name: &CStr) = SYS_getxattr(path, name);
    fn fgetxattr(fd: BorrowedFd, name: &CStr, value: &mut [u8])
        = SYS_fgetxattr(fd, name, value.as_mut_ptr(), value.len());
    fn fsetxattr(fd: BorrowedFd, name: &CStr, value: &[u8])
        = SYS_fsetxattr(fd, name, value.as_ptr(), value.len());
}

// nix has no real-time signals, and its sets would take 128 bytes of a handler's stack for our 8.
calls! {
    /// `new` and `old` are the addresses of masks, or 0.
    unsafe fn sigprocmask(how: c_int, new: usize, old: usize) = SYS_rt_sigprocmask(how, new, old, 8);
    fn sigpending(signals: &mut u64) = SYS_rt_sigpending(signals, 8);
    /// Gives the handler and the flags first.
    fn current_sigaction(signal: c_int, action: &mut [usize; 4]) = SYS_rt_sigaction(signal, 0, action, 8);
    fn sigtimedwait(signals: &u64, details: Option<&mut siginfo_t>, timeout: &timespec)
        = SYS_rt_sigtimedwait(signals, details, timeout, 8);
    fn tgsigqueueinfo(process: usize, thread: u32, signal: usize, details: &siginfo_t)
        = SYS_rt_tgsigqueueinfo(process, thread, signal, details);
    /// On no descriptors.
    fn ppoll(timeout: &mut timespec, mask: &u64) = SYS_ppoll(0, 0, timeout, mask, 8);
}

// nix lacks these, or allocates for them. Its `Flock` unlocks on drop, and ours must outlive that.
calls! {
    fn futex_waitv(entries: *const c_void, count: usize, timeout: Option<&timespec>, clock: libc::clockid_t)
        = SYS_futex_waitv(entries, count, 0, timeout, clock);
    fn get_robust_list(head: &mut usize, length: &mut usize) = SYS_get_robust_list(0, head, length);
    fn sched_getscheduler() = SYS_sched_getscheduler(0);
    fn sched_getparam(thread: u32, priority: &mut c_int) = SYS_sched_getparam(thread, priority);
    fn sched_setparam(priority: &c_int) = SYS_sched_setparam(0, priority);
    fn tgkill(process: u32, thread: u32, signal: c_int) = SYS_tgkill(process, thread, signal);
    fn thread_name(name: &mut [u8; 16]) = SYS_prctl(libc::PR_GET_NAME, name);
    /// The calling thread must have no further use for the descriptors.
    unsafe fn close_range(first: u32, last: u32, flags: u32) = SYS_close_range(first, last, flags);
    fn flock(fd: BorrowedFd, operation: c_int) = SYS_flock(fd, operation);
    fn getdents(fd: BorrowedFd, buffer: &mut [u8]) = SYS_getdents64(fd, buffer.as_mut_ptr(), buffer.len());
    fn readlink(path: &CStr, buffer: &mut [u8])
        = SYS_readlinkat(AT_FDCWD, path, buffer.as_mut_ptr(), buffer.len());
    fn statx(fd: BorrowedFd, path: Option<&CStr>, flags: c_int, fields: u32, status: &mut MaybeUninit<libc::statx>)
        = SYS_statx(fd, path, flags, fields, status);
}

/// # Safety
/// The arguments must be valid for the operation.
#[inline(always)]
pub unsafe fn futex<const N: usize>(arguments: [usize; N]) -> Result<usize> {
    // SAFETY: the caller's promise.
    decode(unsafe { Request::futex(arguments).issue() })
}

/// Sleeps by the one call that every sandbox allows. A signal ends it early.
pub fn sleep(nanoseconds: u32) {
    let time = timespec {
        tv_sec: 0,
        tv_nsec: nanoseconds.into(),
    };
    let operation = libc::FUTEX_WAIT | libc::FUTEX_PRIVATE_FLAG;
    // SAFETY: the kernel only reads the word and the time.
    let _ = unsafe { futex([(&0_u32).word(), operation.word(), 0, (&time).word()]) };
}

/// What fits in a register.
trait Argument {
    fn word(self) -> usize;
}

macro_rules! arguments {
    ($([$($generics:tt)*] $type:ty => $word:expr;)*) => {$(
        impl<$($generics)*> Argument for $type {
            #[inline(always)]
            fn word(self) -> usize {
                ($word as fn(Self) -> usize)(self)
            }
        }
    )*};
}

arguments! {
    [] usize => |number| number;
    [] u32 => |number| number as usize;
    [] c_int => |number| number as usize;
    [] BorrowedFd<'_> => |fd| fd.as_raw_fd() as usize;
    [T] *const T => |pointer| pointer as usize;
    [T] *mut T => |pointer| pointer as usize;
    [] &CStr => |text| text.as_ptr() as usize;
    [T] &T => |it| core::ptr::from_ref(it) as usize;
    [T] &mut T => |it| core::ptr::from_mut(it) as usize;
    [T: Argument] Option<T> => |it| it.map_or(0, T::word);
}

const LARGEST_ERRNO: isize = 4095;

/// A system call and its arguments, ready to be made.
#[derive(Clone, Copy)]
pub struct Request {
    number: c_long,
    arguments: [usize; 6],
}

impl Request {
    #[inline(always)]
    fn new<const N: usize>(number: c_long, given: [usize; N]) -> Self {
        let mut arguments = [0; 6];
        arguments[..N].copy_from_slice(&given);
        Self { number, arguments }
    }

    #[inline(always)]
    pub fn futex<const N: usize>(arguments: [usize; N]) -> Self {
        Self::new(libc::SYS_futex, arguments)
    }

    #[inline(always)]
    pub fn fcntl(fd: c_int, command: c_int, argument: usize) -> Self {
        Self::new(libc::SYS_fcntl, [fd as usize, command as usize, argument])
    }

    /// Returns the kernel's raw answer, for [`decode`].
    ///
    /// # Safety
    /// The arguments must be valid for the call.
    #[inline(always)]
    pub unsafe fn issue(&self) -> isize {
        let answer;
        // SAFETY: the kernel's x86-64 calling convention; the caller vouches for the arguments.
        unsafe {
            asm!(
                "syscall",
                inlateout("rax") self.number as isize => answer,
                in("rdi") self.arguments[0],
                in("rsi") self.arguments[1],
                in("rdx") self.arguments[2],
                in("r10") self.arguments[3],
                in("r8") self.arguments[4],
                in("r9") self.arguments[5],
                lateout("rcx") _,
                lateout("r11") _,
                options(nostack),
            );
        }
        answer
    }
}

#[inline]
pub fn decode(answer: isize) -> Result<usize> {
    if (-LARGEST_ERRNO..0).contains(&answer) {
        Err(Errno::new(-answer as i32))
    } else {
        Ok(answer as usize)
    }
}
