//! The socket on which watched processes hand in their regions and snapshots are asked for.

use std::fs::File;
use std::io::{self, IoSliceMut, Read};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, FromRawFd, RawFd};
use std::os::linux::net::SocketAddrExt;
use std::os::unix::fs::MetadataExt;
use std::os::unix::net::{SocketAddr, UnixListener, UnixStream};
use std::time::Duration;

use nix::poll::{PollFd, PollFlags};
use nix::sys::socket::{
    ControlMessageOwned, MsgFlags, UnixCredentials, getsockopt, recvmsg, sockopt,
};
use nix::unistd::geteuid;
use rsync_posix_detector::Pid;
use rsync_posix_formats::watch::{Mode, Session};

use crate::sys;

/// Connections that have said nothing yet. Beyond this, the oldest is dropped.
const MAX_SILENT: usize = 256;

pub struct Listener {
    pub session: Session,
    socket: UnixListener,
    silent: Vec<UnixStream>,
}

pub enum Client {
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
    (peer(&stream)?.pid() as Pid == pid).then_some(stream)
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

    /// Sleeps until a client speaks, `other` is readable or `timeout` has passed.
    pub fn wait(&self, other: BorrowedFd, timeout: Duration) {
        let descriptors = [other, self.socket.as_fd()]
            .into_iter()
            .chain(self.silent.iter().map(AsFd::as_fd));
        let readable = |fd| PollFd::new(fd, PollFlags::POLLIN);
        sys::poll(
            &mut Vec::from_iter(descriptors.map(readable)),
            Some(timeout),
        );
    }

    /// The next client that has spoken, in order of arrival.
    pub fn next_client(&mut self) -> Option<Client> {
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
                    if let Some(client) =
                        message.ok().and_then(|message| self.admit(stream, message))
                    {
                        return Some(client);
                    }
                }
            }
        }
    }

    fn admit(&self, stream: UnixStream, (bytes, file): ([u8; 8], Option<File>)) -> Option<Client> {
        if let Some(region) = file {
            return (u64::from_ne_bytes(bytes) == self.session.token)
                .then_some(Client::Process { region });
        }
        let is_trusted = [0, geteuid().as_raw()].contains(&peer(&stream)?.uid());
        is_trusted.then_some(Client::Snapshot {
            request: bytes,
            reply: stream,
        })
    }
}

fn peer(stream: &UnixStream) -> Option<UnixCredentials> {
    getsockopt(stream, sockopt::PeerCredentials).ok()
}

/// Eight bytes, and the descriptor that came with them.
fn receive(stream: &UnixStream) -> io::Result<([u8; 8], Option<File>)> {
    let mut bytes = [0; 8];
    let mut buffers = [IoSliceMut::new(&mut bytes)];
    // Room for all that a message can carry: nix would not show those of a truncated one.
    let mut control = nix::cmsg_space!([RawFd; 253]);
    let flags = MsgFlags::MSG_DONTWAIT | MsgFlags::MSG_CMSG_CLOEXEC;
    let message = recvmsg::<()>(stream.as_raw_fd(), &mut buffers, Some(&mut control), flags)?;
    let mut file = None;
    for part in message.cmsgs()? {
        if let ControlMessageOwned::ScmRights(descriptors) = part {
            for descriptor in descriptors {
                // SAFETY: the kernel has just opened it for us.
                file.get_or_insert(unsafe { File::from_raw_fd(descriptor) });
            }
        }
    }
    match message.bytes {
        8 => Ok((bytes, file)),
        _ => Err(io::ErrorKind::UnexpectedEof.into()),
    }
}
