//! Gives every run the same standard input.

use std::fs::File;
use std::io::{self, ErrorKind, IsTerminal, PipeWriter, Read, Seek, SeekFrom, Write};
use std::os::fd::AsFd;
use std::process::Stdio;

use nix::fcntl::{FcntlArg, OFlag, fcntl};
use nix::poll::{PollFd, PollFlags};

pub enum Input {
    /// A terminal: nobody would type the same twice.
    Nothing,
    File {
        file: File,
        start: u64,
    },
    Stream(Replay),
}

/// A stream is read only as fast as a run takes it, since it may never end, and kept for the next.
pub struct Replay {
    /// `None` at its end.
    source: Option<File>,
    bytes: Vec<u8>,
    pipe: Option<PipeWriter>,
    sent: usize,
}

impl Input {
    pub fn new() -> io::Result<Self> {
        let mut file = File::from(io::stdin().as_fd().try_clone_to_owned()?);
        Ok(match file.stream_position() {
            _ if file.is_terminal() => Self::Nothing,
            Ok(start) => Self::File { file, start },
            Err(_) => Self::Stream(Replay {
                source: Some(file),
                bytes: Vec::new(),
                pipe: None,
                sent: 0,
            }),
        })
    }

    pub fn restart(&mut self) -> io::Result<Stdio> {
        match self {
            Self::Nothing => Ok(Stdio::null()),
            Self::File { file, start } => {
                file.seek(SeekFrom::Start(*start))?;
                Ok(file.try_clone()?.into())
            }
            Self::Stream(replay) => replay.restart(),
        }
    }

    /// The event after which [`Self::feed`] can go on.
    pub fn awaited(&self) -> Option<PollFd<'_>> {
        let Self::Stream(replay) = self else {
            return None;
        };
        let pipe = replay.pipe.as_ref()?;
        Some(match &replay.source {
            Some(source) if replay.sent == replay.bytes.len() => {
                PollFd::new(source.as_fd(), PollFlags::POLLIN)
            }
            _ => PollFd::new(pipe.as_fd(), PollFlags::POLLOUT),
        })
    }

    pub fn feed(&mut self) -> io::Result<()> {
        match self {
            Self::Stream(replay) => match replay.step() {
                Err(error) if error.kind() == ErrorKind::WouldBlock => Ok(()),
                result => result,
            },
            _ => Ok(()),
        }
    }
}

impl Replay {
    fn restart(&mut self) -> io::Result<Stdio> {
        let (reader, writer) = io::pipe()?;
        fcntl(&writer, FcntlArg::F_SETFL(OFlag::O_NONBLOCK))?;
        (self.pipe, self.sent) = (Some(writer), 0);
        Ok(reader.into())
    }

    fn step(&mut self) -> io::Result<()> {
        match (&mut self.pipe, &mut self.source) {
            (Some(pipe), _) if self.sent < self.bytes.len() => {
                match pipe.write(&self.bytes[self.sent..]) {
                    Err(error) if error.kind() == ErrorKind::BrokenPipe => self.pipe = None,
                    written => self.sent += written?,
                }
            }
            (Some(_), Some(source)) => {
                let mut buffer = [0; 1 << 16];
                let length = source.read(&mut buffer)?;
                self.bytes.try_reserve(length)?;
                self.bytes.extend(&buffer[..length]);
                if length == 0 {
                    self.source = None;
                }
            }
            _ => self.pipe = None,
        }
        Ok(())
    }
}
