//! `snapshot`: asks a running `profile` for its report so far.
//!
//! A request is the format's number and the number of rows, as two 32-bit words. The answer is
//! `+` and the report, or `-` and the reason why there is none.

use std::io::{Read, Write};
use std::os::unix::net::UnixStream;
use std::time::Duration;

use rsync_posix_detector::Pid;
use rsync_posix_detector::procfs;

use crate::failure::{Context, Failure, Result};
use crate::listener;
use crate::output::{Destination, Format, Stream};
use crate::report::Report;

pub fn run(pid: Pid, destination: &Destination) -> Result<u8> {
    let mut ancestry = std::iter::successors(Some(pid), |&pid| Some(procfs::stat(pid)?.parent));
    let command = ancestry
        .find(|&pid| listener::connect(pid).is_some())
        .ok_or_else(|| {
            Failure::new(format!(
                "process {pid} is not running under `syncscope profile`"
            ))
        })?;
    destination
        .open(Stream::Output)?
        .write_with(|format| ask(command, format, destination.top))?;
    Ok(0)
}

fn ask(command: Pid, format: Format, top: u32) -> Result<String> {
    let refused = || {
        Failure::new(format!(
            "syncscope ({command}) gave no answer: it has ended, or is another user's"
        ))
    };
    let mut stream = listener::connect(command).ok_or_else(refused)?;
    let mut answer = String::new();
    stream
        .write_all([format as u32, top].map(u32::to_ne_bytes).as_flattened())
        .and_then(|()| stream.read_to_string(&mut answer))
        .cannot("take a snapshot")?;
    match answer.split_at_checked(1) {
        Some(("+", report)) => Ok(report.into()),
        Some(("-", reason)) => Err(Failure::new(reason)),
        _ => Err(refused()),
    }
}

pub fn answer(request: [u8; 8], mut stream: UnixStream, report: &Report) {
    let word = |start: usize| u32::from_ne_bytes(std::array::from_fn(|byte| request[start + byte]));
    let answer = match Format::ALL
        .into_iter()
        .find(|&format| format as u32 == word(0))
    {
        _ if report.profile.is_none() => {
            "-the program is watched, but not by `syncscope profile`".into()
        }
        Some(format) => format!("+{}", format.render(report, word(4))),
        None => "-the program runs under another version of syncscope".into(),
    };
    // A client that has gone or does not read loses only its own snapshot.
    let _ = stream
        .set_write_timeout(Some(Duration::from_secs(2)))
        .and_then(|()| stream.write_all(answer.as_bytes()));
}
