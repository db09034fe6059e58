//! Starts the program with the library preloaded, and stands in for it towards our own parent.

mod program;
mod signals;

use std::env;
use std::ffi::{OsStr, OsString};
use std::io::Read;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Command, ExitStatus, Stdio};

use nix::sys::prctl;
use nix::sys::signal::Signal;
use rsync_posix_detector::Pid;
use rsync_posix_detector::procfs;
use rsync_posix_formats::watch::Session;

use crate::failure::{Failure, Result};
use crate::probe::Family;
use crate::sys;
pub use program::{Program, cannot_run};
pub use signals::{Recipient, Signals};

pub const SONAME: &str = "librsync-posix.so.1";

pub struct Child {
    pub pid: Pid,
    status: Option<ExitStatus>,
}

impl Child {
    pub fn spawn(program: &Program, session: Session, signals: &Signals) -> Result<Self> {
        let mut command = command(program);
        command.env(
            "LIBRSYNC_OPTIONS",
            joined(
                env::var_os("LIBRSYNC_OPTIONS"),
                ",",
                Some(format!("watch={session}").into()),
            ),
        );
        preload(&mut command);
        Self::start(command, program, signals)
    }

    pub fn start(mut command: Command, program: &Program, signals: &Signals) -> Result<Self> {
        let inherited = signals.inherited;
        let prepare = move || {
            inherited.restore();
            // This passes on the one signal that we cannot.
            let _ = prctl::set_pdeathsig(Signal::SIGKILL);
            Ok(())
        };
        // SAFETY: `prepare` makes only system calls.
        unsafe { command.pre_exec(prepare) };
        // Adopting orphans keeps daemons among our descendants, whose memory we may read.
        let _ = prctl::set_child_subreaper(true);
        let child = command
            .spawn()
            .map_err(|error| program::cannot_run(&program.path, &error))?;
        Ok(Self {
            pid: child.id(),
            status: None,
        })
    }

    /// Collects the children that have ended, adopted ones too. Gives the program's status once it
    /// has one.
    pub fn reap(&mut self) -> Option<ExitStatus> {
        while let Some((pid, status)) = sys::reap_any_child() {
            if pid == self.pid {
                self.status = Some(status);
            }
        }
        self.status
    }

    pub fn recipient(&self) -> Recipient {
        Recipient {
            pid: self.pid,
            is_reaped: self.status.is_some(),
        }
    }

    /// Kills the program and all that it has started.
    pub fn kill_all(&mut self) {
        // One may fork between the listing and its death, so go on until none is left.
        loop {
            let kill = |&pid: &Pid| sys::kill(pid, libc::SIGKILL).is_ok();
            if descendants().into_iter().filter(kill).count() == 0 {
                break;
            }
            std::thread::sleep(std::time::Duration::from_millis(5));
        }
        self.reap();
    }
}

pub fn command(program: &Program) -> Command {
    let mut command = Command::new(&program.path);
    command
        .arg0(&program.arguments[0])
        .args(&program.arguments[1..]);
    // AddressSanitizer would refuse to start behind us, for fear of another `malloc`.
    let any_order = Some("verify_asan_link_order=0".into());
    command.env(
        "ASAN_OPTIONS",
        joined(any_order, ":", env::var_os("ASAN_OPTIONS")),
    );
    command
}

/// Has the loader list what `command` would load, in place of running it.
pub fn loads_library(program: &Program, mut command: Command) -> Result<bool> {
    command.env("LD_TRACE_LOADED_OBJECTS", "1");
    command
        .stdin(Stdio::null())
        .stderr(Stdio::null())
        .stdout(Stdio::piped());
    let cannot_run = |error| program::cannot_run(&program.path, &error);
    let mut loader = command.spawn().map_err(cannot_run)?;
    let mut listing = Vec::new();
    let read = loader
        .stdout
        .take()
        .map_or(Ok(0), |mut it| it.read_to_end(&mut listing));
    // The status says nothing, and there is none if SIGCHLD is ignored.
    let _ = loader.wait();
    read.map_err(cannot_run)?;
    Ok(listing.split(u8::is_ascii_whitespace).any(is_library))
}

fn is_library(path: &[u8]) -> bool {
    let name = Path::new(OsStr::from_bytes(path)).file_name();
    name.is_some_and(|name| name == SONAME || name == "librsync.so")
}

/// What our own `LD_PRELOAD` names besides the library.
fn other_preloads() -> OsString {
    let all = env::var_os("LD_PRELOAD").unwrap_or_default();
    let entries = all.as_bytes().split(|byte| b": ".contains(byte));
    let others = entries.filter(|entry| !entry.is_empty() && !is_library(entry));
    let others: Vec<&OsStr> = others.map(OsStr::from_bytes).collect();
    others.join(":".as_ref())
}

pub fn preload_only_others(command: &mut Command) {
    match other_preloads() {
        others if others.is_empty() => command.env_remove("LD_PRELOAD"),
        others => command.env("LD_PRELOAD", others),
    };
}

fn descendants() -> Vec<Pid> {
    let mut found = Family::searched(std::process::id()).members;
    found.retain(|&pid| !procfs::live_threads(pid).is_empty());
    found
}

fn joined(first: Option<OsString>, separator: &str, second: Option<OsString>) -> OsString {
    let parts: Vec<OsString> = [first, second]
        .into_iter()
        .flatten()
        .filter(|part| !part.is_empty())
        .collect();
    parts.join(separator.as_ref())
}

/// Uses the library that was built or installed with us, else the one that the loader finds.
pub fn preload(command: &mut Command) {
    let beside_us = || {
        Some(
            env::current_exe()
                .ok()?
                .parent()?
                .parent()?
                .join("lib")
                .join(SONAME),
        )
    };
    let library = beside_us().filter(|path| path.exists());
    preload_file(command, library.unwrap_or_else(|| SONAME.into()));
}

pub fn preload_file(command: &mut Command, mut library: PathBuf) {
    // The loader splits LD_PRELOAD at spaces, and knows no way to quote them.
    if library.as_os_str().as_encoded_bytes().contains(&b' ') {
        let directory = library.parent().map(Path::as_os_str).map(OsString::from);
        command.env(
            "LD_LIBRARY_PATH",
            joined(directory, ":", env::var_os("LD_LIBRARY_PATH")),
        );
        library = library.file_name().unwrap_or_default().into();
    }
    command.env(
        "LD_PRELOAD",
        joined(Some(library.into()), ":", env::var_os("LD_PRELOAD")),
    );
}

/// For a program that ran to its end without a word from the library.
pub fn never_loaded(program: &Program) -> Failure {
    let path = program.path.display();
    Failure::new(format!(
        "{path} did not load {SONAME}, so nothing was watched"
    ))
}
