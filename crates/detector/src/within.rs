//! Detection from inside the process, for the library's watchdog.

use std::ffi::{CStr, CString, OsStr};
use std::io::Read;
use std::net::Shutdown;
use std::os::fd::AsRawFd;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::ptr::{null, null_mut};
use std::rc::Rc;

use rsync_posix_formats::watch::Region;

use crate::describe::Describer;
use crate::detector::Detector;
use crate::module::Module;
use crate::naming::Symbols;
use crate::procfs::{self, Pid};
use crate::recording::Recording;
use crate::report::Frame;
use crate::scan::Scan;
use crate::unwind::{Loader, Rule};

const NO_NAMES: &str = "  note: for names and lines install syncscope, or give the offsets to `addr2line -fie MODULE`\n";

/// Findings by module and offset.
pub struct Alarm {
    pub text: String,
    /// False if all are warnings.
    pub is_deadlock: bool,
}

/// Returns when `detector` finds something new, or `None` when the program has no thread left.
pub fn watch(
    region: &'static Region,
    loader: Option<Loader>,
    detector: &mut Detector,
) -> Option<Alarm> {
    let pid = region.header.pid.get();
    let is_ours = |tid: &Pid| {
        region
            .header
            .own_threads
            .iter()
            .any(|ours| ours.get() == *tid)
    };
    let recordings = [Rc::new(Recording::borrowed(region))];
    while !(procfs::has_ended(pid) && procfs::live_threads(pid).iter().all(is_ours)) {
        std::thread::sleep(Detector::INTERVAL);
        let slow = detector.slow_processes(&recordings);
        let scan = Scan::new(&recordings);
        let describer = Describer {
            scan: &scan,
            symbols: &Offsets(loader),
        };
        let deadlocks = detector.look(&scan, &slow);
        if !deadlocks.is_empty() {
            let findings = deadlocks
                .iter()
                .map(|it| describer.deadlock(it).to_string());
            return Some(Alarm {
                text: findings.collect::<Vec<_>>().join("\n"),
                is_deadlock: !deadlocks.iter().all(|it| it.is_warning()),
            });
        }
    }
    None
}

/// A report from `syncscope` in place of one from [`watch`], if the command is at hand.
pub fn with_names(report: String, loader: Option<Loader>) -> String {
    find_syncscope(loader)
        .and_then(|program| ask(&program))
        .unwrap_or_else(|| report + NO_NAMES)
}

/// Where it is installed with the library, or else on the path.
fn find_syncscope(loader: Option<Loader>) -> Option<PathBuf> {
    let beside =
        |_: &_, _, name: &[u8]| Some(Path::new(OsStr::from_bytes(name)).parent()?.join("../bin"));
    // SAFETY: the module is this one.
    let own =
        loader.and_then(|loader| unsafe { loader.with_module(NO_NAMES.as_ptr() as u64, beside) }?);
    let path = std::env::var_os("PATH").unwrap_or_default();
    let directories = own.into_iter().chain(std::env::split_paths(&path));
    directories
        .map(|it| it.join("syncscope"))
        .find(|it| it.is_absolute() && it.is_file())
}

fn ask(syncscope: &Path) -> Option<String> {
    let (mut ours, theirs) = UnixStream::pair().ok()?;
    let path = CString::new(syncscope.as_os_str().as_bytes()).ok()?;
    let pid = CString::new(std::process::id().to_string()).ok()?;
    let child = spawn([&path, c"inspect", c"--for-watchdog", &pid], theirs)?;
    // SAFETY: the call takes no pointers. Under Yama a child may not read its parent without it.
    unsafe { libc::prctl(libc::PR_SET_PTRACER, child as libc::c_ulong) };
    let mut report = String::new();
    let read = ours
        .shutdown(Shutdown::Write)
        .and_then(|()| ours.read_to_string(&mut report));
    // SAFETY: the status may be null. The program's SIGCHLD handler may have been quicker.
    unsafe { libc::waitpid(child, null_mut(), 0) };
    matches!(read, Ok(1..)).then_some(report)
}

/// With `socket` as input and output, and no environment that would preload us again.
/// `std::process::Command` would add 60 KB to the library.
fn spawn(arguments: [&CStr; 4], socket: UnixStream) -> Option<libc::pid_t> {
    let [path, first, second, third] = arguments.map(|argument| argument.as_ptr().cast_mut());
    let (arguments, environment) = ([path, first, second, third, null_mut()], [null_mut()]);
    let mut child = 0;
    // SAFETY: the actions are initialised before use, and both lists end in null.
    let error = unsafe {
        let mut actions = std::mem::zeroed();
        libc::posix_spawn_file_actions_init(&mut actions);
        for target in [libc::STDIN_FILENO, libc::STDOUT_FILENO] {
            libc::posix_spawn_file_actions_adddup2(&mut actions, socket.as_raw_fd(), target);
        }
        let error = libc::posix_spawn(
            &mut child,
            path,
            &actions,
            null(),
            arguments.as_ptr(),
            environment.as_ptr(),
        );
        libc::posix_spawn_file_actions_destroy(&mut actions);
        error
    };
    (error == 0).then_some(child)
}

/// Reads no symbols: that is the command's work, not to be done in the user's process.
struct Offsets(Option<Loader>);

impl Symbols for Offsets {
    fn frames(&self, _: &Module, _: u64) -> Vec<Frame> {
        Vec::new()
    }

    fn variable(&self, _: &Module, _: u64) -> Option<String> {
        None
    }

    /// Another process's module serves only if we have one in the same place.
    fn rule(&self, module: &Module, offset: u64) -> Rule {
        let pc = module.bias.wrapping_add(offset);
        // SAFETY: the frame belongs to a deadlocked thread, so its module stays loaded.
        let rule = |loader: Loader| unsafe {
            (loader.with_module(pc, |_, bias, _| bias)? == module.bias).then(|| loader.rule(pc))
        };
        self.0.and_then(rule).unwrap_or(Rule::STOP)
    }
}
