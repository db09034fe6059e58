//! What watching needs from the processor and the kernel. Nothing here allocates or sets `errno`.

use super::raw::syscall;
use super::{Errno, Result};
use core::arch::asm;
use core::ffi::{CStr, c_int};
use core::ptr::NonNull;
use rsync_posix_formats::watch::Registers;

/// The registers of the calling frame.
#[inline(always)]
pub fn registers() -> Registers {
    let (pc, sp, bp);
    // SAFETY: only reads registers.
    unsafe {
        asm!("lea {}, [rip]", "mov {}, rsp", "mov {}, rbp", out(reg) pc, out(reg) sp, out(reg) bp,
             options(nomem, nostack, preserves_flags));
    }
    Registers { pc, sp, bp }
}

/// The time-stamp counter: cheaper than any clock, and `syncscope` knows its rate.
#[inline(always)]
pub fn ticks() -> u64 {
    // SAFETY: every x86-64 processor has the instruction.
    unsafe { core::arch::x86_64::_rdtsc() }
}

/// Differs from `thread::id` in a child of `vfork`, which borrows its parent's descriptor.
pub fn kernel_thread_id() -> u32 {
    // SAFETY: the call takes no arguments.
    unsafe { syscall(libc::SYS_gettid, []) }.unwrap_or(0) as u32
}

/// Asks by a call that lock paths make anyway, and so seccomp filters allow.
pub fn has_thread_ended(tid: u32) -> bool {
    let mut priority: c_int = 0;
    // SAFETY: the kernel writes one integer.
    (unsafe {
        syscall(
            libc::SYS_sched_getparam,
            [tid as usize, &raw mut priority as usize],
        )
    }) == Err(Errno::ESRCH)
}

pub fn thread_name() -> [u8; 16] {
    let mut name = [0; 16];
    // SAFETY: the kernel writes at most 16 bytes.
    let _ = unsafe {
        syscall(
            libc::SYS_prctl,
            [libc::PR_GET_NAME as usize, name.as_mut_ptr() as usize],
        )
    };
    name
}

pub fn nap() {
    let time = libc::timespec {
        tv_sec: 0,
        tv_nsec: 100_000,
    };
    // SAFETY: the kernel reads `time`.
    let _ = unsafe { syscall(libc::SYS_nanosleep, [&raw const time as usize, 0]) };
}

/// The target of a link, or as much of it as fits.
pub fn read_link<'a>(path: &CStr, buffer: &'a mut [u8]) -> &'a [u8] {
    let arguments = [
        path.as_ptr() as usize,
        buffer.as_mut_ptr() as usize,
        buffer.len(),
    ];
    // SAFETY: the path is a C string, and the kernel writes within the buffer.
    let length = unsafe { syscall(libc::SYS_readlink, arguments) };
    &buffer[..length.unwrap_or(0)]
}

pub struct Descriptor(usize);

impl Drop for Descriptor {
    fn drop(&mut self) {
        // SAFETY: the descriptor is ours.
        let _ = unsafe { syscall(libc::SYS_close, [self.0]) };
    }
}

/// Maps a new memory file of zeroes, which a reader can rely on never to shrink.
pub fn map_memory_file(name: &CStr, size: usize) -> Result<(Descriptor, NonNull<u8>)> {
    let flags = libc::MFD_CLOEXEC | libc::MFD_ALLOW_SEALING;
    let protection = (libc::PROT_READ | libc::PROT_WRITE) as usize;
    // SAFETY: the one pointer is to a C string, and a new mapping disturbs nothing.
    unsafe {
        let file = Descriptor(syscall(
            libc::SYS_memfd_create,
            [name.as_ptr() as usize, flags as usize],
        )?);
        super::signals::within_file_size_limit(|| syscall(libc::SYS_ftruncate, [file.0, size]))?;
        syscall(
            libc::SYS_fcntl,
            [
                file.0,
                libc::F_ADD_SEALS as usize,
                libc::F_SEAL_SHRINK as usize,
            ],
        )?;
        let start = syscall(
            libc::SYS_mmap,
            [0, size, protection, libc::MAP_SHARED as usize, file.0, 0],
        )?;
        // A core dump would give every page of it memory.
        let _ = syscall(
            libc::SYS_madvise,
            [start, size, libc::MADV_DONTDUMP as usize],
        );
        Ok((file, NonNull::new(start as *mut u8).ok_or(Errno::EINVAL)?))
    }
}

/// # Safety
/// The range is a mapping that nothing uses any more.
pub unsafe fn unmap(start: usize, size: usize) {
    // SAFETY: the caller's promise.
    let _ = unsafe { syscall(libc::SYS_munmap, [start, size]) };
}

/// Connects to the abstract socket `name`, provided that process `listener` has made it.
pub fn connect(name: &[u8], listener: u32) -> Result<Descriptor> {
    let mut address = libc::sockaddr_un {
        sun_family: libc::AF_UNIX as u16,
        sun_path: [0; 108],
    };
    for (place, &byte) in address.sun_path[1..].iter_mut().zip(name) {
        *place = byte as _;
    }
    let length = size_of_val(&address.sun_family) + 1 + name.len();
    let mut peer = libc::ucred {
        pid: 0,
        uid: 0,
        gid: 0,
    };
    let mut peer_size = size_of_val(&peer) as libc::socklen_t;
    let kind = libc::SOCK_STREAM | libc::SOCK_CLOEXEC;
    // SAFETY: the pointers are to the locals above, with their sizes.
    unsafe {
        let socket = Descriptor(syscall(
            libc::SYS_socket,
            [libc::AF_UNIX as usize, kind as usize, 0],
        )?);
        syscall(
            libc::SYS_connect,
            [socket.0, &raw const address as usize, length],
        )?;
        let (level, option) = (libc::SOL_SOCKET as usize, libc::SO_PEERCRED as usize);
        syscall(
            libc::SYS_getsockopt,
            [
                socket.0,
                level,
                option,
                &raw mut peer as usize,
                &raw mut peer_size as usize,
            ],
        )?;
        if peer.pid as u32 == listener {
            Ok(socket)
        } else {
            Err(Errno::EPERM)
        }
    }
}

pub fn send_with_file(socket: &Descriptor, mut bytes: [u8; 8], file: &Descriptor) -> Result {
    #[repr(C)]
    struct Control(libc::cmsghdr, c_int);
    let cmsg_len = size_of::<libc::cmsghdr>() + size_of::<c_int>();
    let header = libc::cmsghdr {
        cmsg_len,
        cmsg_level: libc::SOL_SOCKET,
        cmsg_type: libc::SCM_RIGHTS,
    };
    let mut control = Control(header, file.0 as c_int);
    let mut buffer = libc::iovec {
        iov_base: bytes.as_mut_ptr().cast(),
        iov_len: bytes.len(),
    };
    let message = libc::msghdr {
        msg_name: core::ptr::null_mut(),
        msg_namelen: 0,
        msg_iov: &raw mut buffer,
        msg_iovlen: 1,
        msg_control: (&raw mut control).cast(),
        msg_controllen: size_of::<Control>(),
        msg_flags: 0,
    };
    // SAFETY: the message points at the locals above.
    unsafe {
        syscall(
            libc::SYS_sendmsg,
            [
                socket.0,
                &raw const message as usize,
                libc::MSG_NOSIGNAL as usize,
            ],
        )
    }
    .map(drop)
}

/// Gives the calling thread an empty descriptor table of its own, if the kernel can.
pub fn leave_descriptor_table() {
    let arguments = [0, u32::MAX as usize, libc::CLOSE_RANGE_UNSHARE as usize];
    // SAFETY: the other threads' descriptors stay as they are.
    let _ = unsafe { syscall(libc::SYS_close_range, arguments) };
}

/// Runs `body` with all signals blocked, which a thread that it starts inherits.
pub fn without_signals<R>(body: impl FnOnce() -> R) -> R {
    // SAFETY: zeroes are a valid set, and the pointers are to live ones.
    unsafe {
        let (mut all, mut earlier) = core::mem::zeroed();
        libc::sigfillset(&mut all);
        libc::pthread_sigmask(libc::SIG_BLOCK, &all, &mut earlier);
        let result = body();
        libc::pthread_sigmask(libc::SIG_SETMASK, &earlier, core::ptr::null_mut());
        result
    }
}
