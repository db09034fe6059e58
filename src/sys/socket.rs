//! The Unix socket on which a watched process hands its region to syncscope.

use super::file::{Descriptor, File};
use super::{Errno, Result, raw};
use core::ffi::c_int;
use std::os::fd::AsFd;

/// Connects to the abstract socket `name`, provided that process `listener` has made it.
pub fn connect(name: &[u8], listener: u32) -> Result<File> {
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
    let socket = raw::socket(libc::AF_UNIX, libc::SOCK_STREAM | libc::SOCK_CLOEXEC)?;
    // SAFETY: the descriptor is new.
    let socket = unsafe { File::adopt(socket as c_int) };
    raw::connect(socket.as_fd(), &address, length)?;
    raw::peer_credentials(socket.as_fd(), &mut peer)?;
    (peer.pid as u32 == listener)
        .then_some(socket)
        .ok_or(Errno::EPERM)
}

pub fn send_with_file(socket: &File, mut bytes: [u8; 8], file: &File) -> Result {
    #[repr(C)]
    struct Control(libc::cmsghdr, c_int);
    let cmsg_len = size_of::<libc::cmsghdr>() + size_of::<c_int>();
    let header = libc::cmsghdr {
        cmsg_len,
        cmsg_level: libc::SOL_SOCKET,
        cmsg_type: libc::SCM_RIGHTS,
    };
    let mut control = Control(header, file.number());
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
    unsafe { raw::sendmsg(socket.as_fd(), &message, libc::MSG_NOSIGNAL) }.map(drop)
}
