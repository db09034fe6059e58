//! The program, and how it is started so that every run finds the same world.

use std::collections::BTreeMap;
use std::env;
use std::ffi::{OsString, c_int};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::atomic::{AtomicI32, Ordering::Relaxed};

use nix::sys::personality::{self, Persona};
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use rsync_posix_explorer_protocol::{FILE_NAME, VARIABLE};

use super::input::Input;
use super::run::Settings;
use crate::failure::{Failure, Result};
use crate::launch::{self, Program, Recipient, Signals};

/// The environment is padded to a multiple of this, so that the stack starts at one address.
const ENVIRONMENT_BYTES: usize = 1 << 15;

pub struct Target {
    pub program: Program,
    pub settings: Settings,
    pub input: Input,
    pub interruption: Interruption,
}

/// A signal that has asked us to end, for all jobs to see.
pub struct Interruption {
    pub signals: Signals,
    signal: AtomicI32,
}

impl Interruption {
    pub fn new(signals: Signals) -> Self {
        Self {
            signals,
            signal: AtomicI32::new(0),
        }
    }

    pub fn get(&self) -> Option<c_int> {
        if let Some(signal) = self.signals.forward(Recipient {
            pid: 0,
            is_reaped: true,
        }) {
            self.signal.store(signal, Relaxed);
        }
        Some(self.signal.load(Relaxed)).filter(|&signal| signal != 0)
    }

    /// Lets the runs that a report needs go ahead, until the next signal.
    pub fn defer(&self) {
        self.signal.store(0, Relaxed);
    }
}

/// The one that was built or installed with us, else one beside a library that the loader finds.
fn find_explorer() -> Result<PathBuf> {
    let prefix = env::current_exe()
        .ok()
        .and_then(|us| Some(us.parent()?.parent()?.to_owned()))
        .unwrap_or_default();
    let multiarch = format!("lib/{}-linux-gnu", env::consts::ARCH);
    let below = |prefix: &Path| ["lib", "lib64", &multiarch].map(|folder| prefix.join(folder));
    let searched = env::var_os("LD_LIBRARY_PATH").unwrap_or_default();
    let folders = (below(&prefix).into_iter())
        .chain(env::split_paths(&searched).filter(|folder| folder.is_absolute()))
        .chain(
            ["/usr/local", "/usr"]
                .iter()
                .flat_map(|prefix| below(prefix.as_ref())),
        );
    let mut paths = folders.flat_map(|folder| {
        [
            folder.join(FILE_NAME),
            folder.join("rsync-posix").join(FILE_NAME),
        ]
    });
    paths.find(|path| path.is_file()).ok_or_else(|| {
        Failure::new(format!(
            "cannot find {FILE_NAME} in {}/lib/rsync-posix; add its folder to LD_LIBRARY_PATH",
            prefix.display()
        ))
    })
}

pub fn command(program: &Program, region: &Path) -> Result<Command> {
    let mut command = launch::command(program);
    launch::preload_file(&mut command, find_explorer()?);
    command.env(VARIABLE, region);
    pad_environment(&mut command, program);
    let prepare = || {
        // Containers may forbid this. Schedules name no absolute address, and so still work.
        let _ = personality::get()
            .and_then(|persona| personality::set(persona | Persona::ADDR_NO_RANDOMIZE));
        // A limit of 1 also stops a core dump from being piped to a collector.
        let _ = getrlimit(Resource::RLIMIT_CORE)
            .and_then(|(_, most)| setrlimit(Resource::RLIMIT_CORE, most.min(1), most));
        Ok(())
    };
    // SAFETY: `prepare` makes only system calls.
    unsafe { command.pre_exec(prepare) };
    Ok(command)
}

fn pad_environment(command: &mut Command, program: &Program) {
    let (pad, parity) = ("SYNCSCOPE_PAD", "SYNCSCOPE_PAD2");
    command.env(pad, "").env_remove(parity);
    let sizes = |command: &Command| {
        let mut variables: BTreeMap<OsString, Option<OsString>> = env::vars_os()
            .map(|(name, value)| (name, Some(value)))
            .collect();
        variables.extend(
            command
                .get_envs()
                .map(|(name, value)| (name.into(), value.map(OsString::from))),
        );
        let variables = variables
            .into_iter()
            .filter_map(|(name, value)| Some(name.len() + 1 + value?.len()));
        variables
            .chain(program.arguments.iter().map(|argument| argument.len()))
            .collect::<Vec<_>>()
    };
    // The pointers to the strings are aligned apart from the strings, in pairs.
    if sizes(command).len() % 2 == 1 {
        command.env(parity, "");
    }
    let used = program.path.as_os_str().len()
        + sizes(command)
            .iter()
            .map(|size| size + 1 + size_of::<usize>())
            .sum::<usize>();
    command.env(
        pad,
        ".".repeat(used.next_multiple_of(ENVIRONMENT_BYTES) - used),
    );
}
