//! Starts workloads on a peer's library, limits their time, and leaves nothing of them behind.

use std::io::read_to_string;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus, Stdio};
use std::sync::atomic::{AtomicI32, Ordering::Relaxed};
use std::sync::mpsc::{RecvTimeoutError, channel};
use std::time::Duration;
use std::{env, thread};

use nix::sys::prctl::set_pdeathsig;
use nix::sys::signal::{SigHandler, Signal, killpg, raise, signal};
use nix::unistd::Pid;
use tempfile::TempDir;

use crate::suite::{Peer, Result};

/// The process group of the latest job, or 0. Relaxed: it publishes nothing.
static LATEST_GROUP: AtomicI32 = AtomicI32::new(0);

pub fn own_name() -> String {
    let path = PathBuf::from(env::args_os().next().unwrap_or_default());
    path.file_name()
        .unwrap_or_default()
        .to_string_lossy()
        .into()
}

/// A path from build/bench, where the driver is.
pub fn built(path: &str) -> PathBuf {
    env::current_exe().unwrap_or_default().with_file_name(path)
}

pub fn on_library(name: &'static str) -> Peer {
    Peer::new(name, Some(built("../lib/librsync.so")))
}

/// A job dies with the driver by itself, but its children need a signal to its group.
pub fn forward_signals() -> Result<()> {
    extern "C" fn on_signal(number: i32) {
        if let group @ 1.. = LATEST_GROUP.load(Relaxed) {
            let _ = killpg(Pid::from_raw(group), Signal::SIGKILL);
        }
        if let Ok(received) = Signal::try_from(number) {
            // SAFETY: the default action runs no code of ours.
            let _ = unsafe { signal(received, SigHandler::SigDfl) };
            let _ = raise(received);
        }
    }
    for ending in [Signal::SIGINT, Signal::SIGTERM] {
        // SAFETY: the handler makes only async-signal-safe calls.
        unsafe { signal(ending, SigHandler::Handler(on_signal)) }?;
    }
    Ok(())
}

/// A process in a group of its own, which is killed when this is dropped.
pub struct Job {
    pub child: Child,
}

impl Job {
    pub fn start(command: &mut Command, peer: &Peer) -> Result<Self> {
        command.env_remove("LD_PRELOAD").process_group(0);
        command.envs(peer.library.iter().map(|library| ("LD_PRELOAD", library)));
        if let Some(options) = &peer.options {
            command.env("LIBRSYNC_OPTIONS", options);
        }
        // SAFETY: prctl is async-signal-safe.
        unsafe { command.pre_exec(|| Ok(set_pdeathsig(Signal::SIGKILL)?)) };
        let child = command.spawn();
        let child =
            child.map_err(|error| format!("{}: {error}", command.get_program().display()))?;
        LATEST_GROUP.store(child.id() as i32, Relaxed);
        Ok(Self { child })
    }

    fn group(&self) -> Pid {
        Pid::from_raw(self.child.id() as i32)
    }

    /// Kills the job if `wait` takes longer than this.
    pub fn within<T>(
        &mut self,
        limit: Duration,
        wait: impl FnOnce(&mut Child) -> Result<T>,
    ) -> Result<T> {
        let group = self.group();
        let (finished, has_finished) = channel::<()>();
        let watchdog = thread::spawn(move || {
            has_finished.recv_timeout(limit) == Err(RecvTimeoutError::Timeout)
                && killpg(group, Signal::SIGKILL).is_ok()
        });
        let result = wait(&mut self.child);
        drop(finished);
        match watchdog.join() {
            Ok(false) => result,
            _ => Err(format!("the run hung for {} s", limit.as_secs()).into()),
        }
    }

    pub fn succeeds(&mut self, limit: Duration) -> Result<()> {
        self.within(limit, |child| check(child.wait()?))
    }
}

impl Drop for Job {
    fn drop(&mut self) {
        let _ = killpg(self.group(), Signal::SIGKILL);
        let _ = LATEST_GROUP.compare_exchange(self.group().as_raw(), 0, Relaxed, Relaxed);
        let _ = self.child.wait();
    }
}

fn check(status: ExitStatus) -> Result<()> {
    match status.success() {
        true => Ok(()),
        false => Err(format!("the run ended with {status}").into()),
    }
}

/// What a command prints, if it succeeds.
pub fn output(command: &mut Command, peer: &Peer, limit: Duration) -> Result<String> {
    Job::start(command.stdout(Stdio::piped()), peer)?.within(limit, |child| {
        let text = read_to_string(child.stdout.take().ok_or("no output")?)?;
        check(child.wait()?).map(|()| text)
    })
}

/// An empty directory, which is removed when this is dropped.
pub fn scratch(parent: &Path) -> Result<TempDir> {
    Ok(TempDir::with_prefix_in("rsync-bench.", parent)?)
}
