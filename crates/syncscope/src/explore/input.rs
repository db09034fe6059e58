//! Gives every run of every job the same standard input, as a file.
//!
//! A pipe or a terminal may never end, and most programs never read it. So unless data is there
//! at once, runs get an empty file, until its access time shows that one has tried to read.

use std::fs::{File, FileTimes};
use std::io::{self, IsTerminal, Read, Seek, SeekFrom, Write};
use std::os::fd::AsFd;
use std::os::unix::fs::MetadataExt;
use std::time::{Duration, SystemTime};

use nix::poll::{PollFd, PollFlags};

use super::region::{memory_file, path_of};
use crate::failure::say;
use crate::sys;

/// What is collected before any run has asked for it.
const EAGER_BYTES: u64 = 16 << 20;
const MAX_BYTES: u64 = 1 << 30;

pub struct Input {
    file: File,
    start: u64,
    /// What has yet to be copied into `file`.
    source: Option<File>,
}

fn is_readable(source: &File, timeout: Duration) -> bool {
    let mut set = [PollFd::new(source.as_fd(), PollFlags::POLLIN)];
    sys::poll(&mut set, Some(timeout));
    set[0].any() == Some(true)
}

impl Input {
    pub fn new() -> io::Result<Self> {
        let mut source = File::from(io::stdin().as_fd().try_clone_to_owned()?);
        if let Ok(start) = source.stream_position()
            && !source.is_terminal()
            && File::open(path_of(&source)).is_ok()
        {
            return Ok(Self {
                file: source,
                start,
                source: None,
            });
        }
        let file = memory_file("syncscope-input")?;
        file.set_times(FileTimes::new().set_accessed(SystemTime::UNIX_EPOCH))?;
        Ok(Self {
            file,
            start: 0,
            source: Some(source),
        })
    }

    /// With a position of its own.
    pub fn open(&self) -> io::Result<File> {
        File::open(path_of(&self.file))
    }

    pub fn rewind(&self, mut opened: &File) -> io::Result<()> {
        opened.seek(SeekFrom::Start(self.start)).map(drop)
    }

    /// Whether a pipe has data already, so that a run with no input would be wasted.
    pub fn is_on_offer(&self) -> bool {
        self.source.as_ref().is_some_and(|source| {
            !source.is_terminal() && is_readable(source, Duration::from_millis(20))
        })
    }

    pub fn is_missed(&self) -> bool {
        self.source.is_some() && self.file.metadata().is_ok_and(|file| file.atime() != 0)
    }

    /// Reads to the end. With `timeout` it stops early, or at a longer pause, and may be called again.
    pub fn collect(
        &mut self,
        timeout: Option<Duration>,
        is_interrupted: impl Fn() -> bool,
    ) -> io::Result<()> {
        let Some(mut source) = self.source.as_ref() else {
            return Ok(());
        };
        let (mut buffer, mut pauses) = (vec![0; 1 << 16], 0);
        while !is_interrupted() {
            if !is_readable(source, timeout.unwrap_or(Duration::from_millis(100))) {
                if timeout.is_some() {
                    return Ok(());
                }
                pauses += 1;
                match source.is_terminal() {
                    true if pauses == 1 => {
                        say("the program reads its input: type all of it, and end with Ctrl-D")
                    }
                    false if pauses == 20 => {
                        say("the program reads its input, so waiting for the end of that")
                    }
                    _ => {}
                }
                continue;
            }
            let length = source.read(&mut buffer)?;
            if length == 0 {
                self.source = None;
                break;
            }
            self.file.write_all(&buffer[..length])?;
            let size = self.file.stream_position()?;
            if timeout.is_some() && size > EAGER_BYTES {
                break;
            }
            if size > MAX_BYTES {
                return Err(io::Error::other(
                    "it is longer than 1 GiB; give it as a file",
                ));
            }
        }
        Ok(())
    }
}
