//! `deadlock=report` and `deadlock=abort`: the library looks for deadlocks itself.
//!
//! It takes two threads. The one that looks opens files all the time, so it has a descriptor table
//! of its own: in the program's, it would race with `dup2` and drop record locks by closing. The
//! other keeps the program's table, for its standard error.

use super::attach;
use super::watcher::Watcher;
use crate::options::OnDeadlock;
use crate::sys::{observe, thread};
use rsync_posix_detect::describe::Describer;
use rsync_posix_detect::naming::{Module, Symbols};
use rsync_posix_detect::report::Frame;
use rsync_posix_detect::survey::Survey;
use rsync_posix_detect::unwind::Rule;
use rsync_posix_detect::{Detector, Recording, procfs};
use rsync_posix_formats::watch::Region;
use std::ffi::OsStr;
use std::fs::File;
use std::io::{Read, Write};
use std::mem::ManuallyDrop;
use std::os::fd::FromRawFd;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::rc::Rc;
use std::sync::{OnceLock, mpsc};

const NO_NAMES: &str = "  note: for names and lines install syncscope, or give the offsets to `addr2line -fie MODULE`\n";

static RESPONSE: OnceLock<OnDeadlock> = OnceLock::new();

pub fn start(response: OnDeadlock) {
    extern "C" fn start_thread() {
        observe::without_signals(|| spawn("rsync-report", report_deadlocks));
    }
    RESPONSE.get_or_init(|| response);
    // In this order, an allocator registers its fork handler first, and is ready when ours runs.
    start_thread();
    // SAFETY: the library is never unloaded.
    unsafe { libc::pthread_atfork(None, None, Some(start_thread)) };
}

/// A program that may have no more threads runs on unwatched.
fn spawn(name: &str, body: impl FnOnce() + Send + 'static) {
    let _ = std::thread::Builder::new()
        .name(name.into())
        .stack_size(512 << 10)
        .spawn(|| {
            Watcher::ignore_this_thread();
            body();
        });
}

fn report_deadlocks() {
    // Most children of `fork` have called `exec` by then.
    std::thread::sleep(Detector::INTERVAL);
    let Some(region) = attach::region() else {
        return;
    };
    region.header.own_threads[0].set(thread::id());
    let (sender, reports) = mpsc::channel();
    spawn("rsync-watch", move || find_deadlocks(region, &sender));
    for without_names in reports {
        let report =
            ask_syncscope(region.header.pid.get()).unwrap_or_else(|| without_names + NO_NAMES);
        // SAFETY: descriptor 2 is only written to, and not closed.
        let _ = ManuallyDrop::new(unsafe { File::from_raw_fd(2) }).write_all(report.as_bytes());
        if RESPONSE.get() == Some(&OnDeadlock::Abort) {
            std::process::abort();
        }
    }
}

/// Returns when the program has no thread left, so that the process can end.
fn find_deadlocks(region: &'static Region, reports: &mpsc::Sender<String>) {
    region.header.own_threads[1].set(thread::id());
    observe::leave_descriptor_table();
    let pid = region.header.pid.get();
    let is_ours = |tid: &u32| {
        region
            .header
            .own_threads
            .iter()
            .any(|ours| ours.get() == *tid)
    };
    let recordings = [Rc::new(Recording::borrowed(region))];
    let mut detector = Detector::default();
    while !(procfs::has_ended(pid) && procfs::live_threads(pid).iter().all(is_ours)) {
        let slow = detector.slow_processes(&recordings);
        let survey = Survey::new(&recordings);
        let describer = Describer {
            survey: &survey,
            symbols: &Offsets,
        };
        let findings: Vec<String> = detector
            .look(&survey, &slow)
            .iter()
            .map(|it| describer.deadlock(it).to_string())
            .collect();
        if !findings.is_empty() {
            let _ = reports.send(findings.join("\n"));
        }
        std::thread::sleep(Detector::INTERVAL);
    }
}

/// Has the command that is installed beside the library, or else on the path, write the report.
fn ask_syncscope(pid: u32) -> Option<String> {
    let beside_library = |_: &_, _, name: &[u8]| {
        Path::new(OsStr::from_bytes(name))
            .parent()
            .map(|it| it.join("../bin"))
    };
    // SAFETY: the module is this one.
    let own = unsafe {
        attach::settings()?
            .unwinder
            .loader?
            .with_module(observe::registers().pc, beside_library)
    };
    let path = std::env::var_os("PATH").unwrap_or_default();
    let directories = own
        .flatten()
        .into_iter()
        .chain(std::env::split_paths(&path));
    let program: PathBuf = directories
        .map(|it| it.join("syncscope"))
        .find(|it| it.is_absolute() && it.is_file())?;
    let mut child = Command::new(program)
        .args(["inspect", "--for-watchdog", &pid.to_string()])
        .env_clear()
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .stderr(Stdio::null())
        .spawn()
        .ok()?;
    observe::allow_reader(child.id());
    drop(child.stdin.take());
    let mut report = String::new();
    let read = child.stdout.take()?.read_to_string(&mut report);
    // The program's own SIGCHLD handler may have collected it.
    let _ = child.wait();
    read.is_ok_and(|length| length > 0).then_some(report)
}

/// Reads no symbols: that is the command's work, not to be done in the user's process.
struct Offsets;

impl Symbols for Offsets {
    fn frames(&self, _: &Module, _: u64) -> Vec<Frame> {
        Vec::new()
    }

    fn variable(&self, _: &Module, _: u64) -> Option<String> {
        None
    }

    /// Another process's module serves only if we have the same one in the same place.
    fn rule(&self, module: &Module, offset: u64) -> Rule {
        let pc = module.bias.wrapping_add(offset);
        let rule = || {
            let loader = attach::settings()?.unwinder.loader?;
            // SAFETY: the frame belongs to a deadlocked thread, so its module stays loaded.
            unsafe {
                (loader.with_module(pc, |_, bias, _| bias)? == module.bias).then(|| loader.rule(pc))
            }
        };
        rule().unwrap_or(Rule::STOP)
    }
}
