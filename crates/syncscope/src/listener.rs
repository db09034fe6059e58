//! The socket on which watched processes hand in their regions and snapshots are asked for.

use std::fs::File;
use std::io::{self, Read};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, FromRawFd};
use std::os::linux::net::SocketAddrExt;
use std::os::unix::fs::MetadataExt;
use std::os::unix::net::{SocketAddr, UnixListener, UnixStream};
use std::time::Duration;

use rsync_posix_detector::Pid;
use rsync_posix_formats::watch::{Mode, Session};

/// Connections that have said nothing yet. Beyond this, the oldest is dropped.
const MAX_SILENT: usize = 256;

pub struct Listener {
    pub session: Session,
    socket: UnixListener,
    silent: Vec<UnixStream>,
}

pub enum Visitor {
    Process {
        region: File,
    },
    /// Our own user or root, with the eight bytes that it has sent.
    Snapshot {
        request: [u8; 8],
        reply: UnixStream,
    },
}

fn namespace() -> io::Result<u64> {
    Ok(std::fs::metadata("/proc/self/ns/pid")?.ino())
}

fn address(pid: Pid) -> io::Result<SocketAddr> {
    SocketAddr::from_abstract_name(Session::socket_name(pid, namespace()?))
}

/// Connects to the command whose process id is `pid`.
pub fn connect(pid: Pid) -> Option<UnixStream> {
    let stream = UnixStream::connect_addr(&address(pid).ok()?).ok()?;
    (peer(&stream)?.pid as Pid == pid).then_some(stream)
}

impl Listener {
    pub fn open(mode: Mode) -> io::Result<Self> {
        let pid = std::process::id();
        let mut token = [0; 8];
        File::open("/dev/urandom")?.read_exact(&mut token)?;
        let socket = UnixListener::bind_addr(&address(pid)?)?;
        socket.set_nonblocking(true)?;
        let session = Session {
            mode,
            pid,
            namespace: namespace()?,
            token: u64::from_ne_bytes(token),
        };
        Ok(Self {
            session,
            socket,
            silent: Vec::new(),
        })
    }

    /// Sleeps until a visitor speaks, `other` is readable or `timeout` has passed.
    pub fn wait(&self, other: BorrowedFd, timeout: Duration) {
        let descriptors = [other, self.socket.as_fd()]
            .into_iter()
            .chain(self.silent.iter().map(AsFd::as_fd));
        let readable = |fd: BorrowedFd| libc::pollfd {
            fd: fd.as_raw_fd(),
            events: libc::POLLIN,
            revents: 0,
        };
        let mut set: Vec<libc::pollfd> = descriptors.map(readable).collect();
        // SAFETY: the pointer and the length are those of `set`.
        unsafe {
            libc::poll(
                set.as_mut_ptr(),
                set.len() as libc::nfds_t,
                timeout.as_millis() as i32 + 1,
            )
        };
    }

    /// The next visitor who has spoken, in order of arrival.
    pub fn next_visitor(&mut self) -> Option<Visitor> {
        let mut index = 0;
        loop {
            if index == self.silent.len() {
                if index == MAX_SILENT {
                    self.silent.remove(0);
                    index -= 1;
                }
                self.silent.push(self.socket.accept().ok()?.0);
            }
            match receive(&self.silent[index]) {
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => index += 1,
                message => {
                    let stream = self.silent.remove(index);
                    if let Some(visitor) =
                        message.ok().and_then(|message| self.admit(stream, message))
                    {
                        return Some(visitor);
                    }
                }
            }
        }
    }

    fn admit(&self, stream: UnixStream, (bytes, file): ([u8; 8], Option<File>)) -> Option<Visitor> {
        if let Some(region) = file {
            return (u64::from_ne_bytes(bytes) == self.session.token)
                .then_some(Visitor::Process { region });
        }
        // SAFETY: `geteuid` has no preconditions.
        let is_trusted = [0, unsafe { libc::geteuid() }].contains(&peer(&stream)?.uid);
        is_trusted.then_some(Visitor::Snapshot {
            request: bytes,
            reply: stream,
        })
    }
}

fn peer(stream: &UnixStream) -> Option<libc::ucred> {
    let mut peer = libc::ucred {
        pid: 0,
        uid: 0,
        gid: 0,
    };
    let mut size = size_of_val(&peer) as libc::socklen_t;
    // SAFETY: the pointers are to a live `ucred` and its size.
    let result = unsafe {
        libc::getsockopt(
            stream.as_raw_fd(),
            libc::SOL_SOCKET,
            libc::SO_PEERCRED,
            (&raw mut peer).cast(),
            &mut size,
        )
    };
    (result == 0).then_some(peer)
}

/// Eight bytes, and the descriptor that came with them.
fn receive(stream: &UnixStream) -> io::Result<([u8; 8], Option<File>)> {
    #[repr(C)]
    struct Control {
        header: libc::cmsghdr,
        descriptor: libc::c_int,
    }
    let mut bytes = [0; 8];
    let mut buffer = libc::iovec {
        iov_base: bytes.as_mut_ptr().cast(),
        iov_len: bytes.len(),
    };
    // SAFETY: zeroes are valid for both structures, and the message points at live buffers. The
    // control buffer has room for one descriptor, which becomes ours.
    let (length, file) = unsafe {
        let (mut control, mut message): (Control, libc::msghdr) = std::mem::zeroed();
        message.msg_iov = &raw mut buffer;
        message.msg_iovlen = 1;
        message.msg_control = (&raw mut control).cast();
        message.msg_controllen = size_of::<libc::cmsghdr>() + size_of::<libc::c_int>();
        let length = libc::recvmsg(
            stream.as_raw_fd(),
            &mut message,
            libc::MSG_DONTWAIT | libc::MSG_CMSG_CLOEXEC,
        );
        let has_file = control.header.cmsg_type == libc::SCM_RIGHTS;
        (
            length,
            has_file.then(|| File::from_raw_fd(control.descriptor)),
        )
    };
    match length {
        8 => Ok((bytes, file)),
        -1 => Err(io::Error::last_os_error()),
        _ => Err(io::ErrorKind::UnexpectedEof.into()),
    }
}
