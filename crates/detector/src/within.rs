//! Detection from inside the process, for the library's watchdog.

use std::ffi::{OsStr, c_void};
use std::fs::File;
use std::io::{Read, Write};
use std::mem::ManuallyDrop;
use std::net::Shutdown;
use std::os::fd::{FromRawFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::process::Command;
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

/// The release and the revision of [`Host`], padded with NULs. Both sides must have the same.
pub const VERSION: [u8; 32] = {
    let text = concat!(env!("CARGO_PKG_VERSION"), "/1").as_bytes();
    let mut version = [0; 32];
    version.split_at_mut(text.len()).0.copy_from_slice(text);
    version
};

/// What the detector's shared object exports. `version` stays first in every release.
#[repr(C)]
pub struct Interface {
    pub version: [u8; 32],
    pub run: extern "C" fn(&Host),
}

pub type ThreadBody = extern "C" fn(*mut c_void);

/// What the library lends to the detector.
#[repr(C)]
pub struct Host {
    pub region: &'static Region,
    pub loader: Option<Loader>,
    pub aborts: bool,
    /// Calls the body with the argument on a thread with a descriptor table of its own, and joins it.
    pub run_on_thread: extern "C" fn(ThreadBody, *mut c_void),
}

/// Findings by module and offset.
struct Alarm {
    text: String,
    /// False if all are warnings.
    is_deadlock: bool,
}

/// Reports deadlocks until the program has no thread left.
pub extern "C" fn run(host: &Host) {
    type State<'a> = (&'a Host, Detector, Option<Alarm>);
    extern "C" fn body(state: *mut c_void) {
        // SAFETY: `run` leaves its state alone until this thread has been joined.
        let (host, detector, alarm) = unsafe { &mut *state.cast::<State>() };
        *alarm = watch(host.region, host.loader, detector);
    }
    let mut state: State = (host, Detector::default(), None);
    loop {
        (host.run_on_thread)(body, (&raw mut state).cast());
        let Some(alarm) = state.2.take() else { return };
        let with_names = find_syncscope(host).and_then(|program| ask(&program));
        let text = with_names.unwrap_or_else(|| alarm.text + NO_NAMES);
        // SAFETY: descriptor 2 is only written to, and not closed.
        let _ = ManuallyDrop::new(unsafe { File::from_raw_fd(2) }).write_all(text.as_bytes());
        if alarm.is_deadlock && host.aborts {
            std::process::abort();
        }
    }
}

/// Returns when `detector` finds something new, or `None` when the program has no thread left.
fn watch(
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
        let scan = Scan::new(&recordings, None);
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

/// Where it is installed with the library or the detector, or else on the path.
fn find_syncscope(host: &Host) -> Option<PathBuf> {
    let beside = |(address, bin): (usize, &str)| {
        let join =
            |_: &_, _, name: &[u8]| Some(Path::new(OsStr::from_bytes(name)).parent()?.join(bin));
        // SAFETY: neither the library nor the detector is ever unloaded.
        unsafe { host.loader?.with_module(address as u64, join) }?
    };
    let (library, detector) = (host.run_on_thread as usize, NO_NAMES.as_ptr().addr());
    let own = [(library, "../bin"), (detector, "../../bin")].map(beside);
    let path = std::env::var_os("PATH").unwrap_or_default();
    let directories = own
        .into_iter()
        .flatten()
        .chain(std::env::split_paths(&path));
    directories
        .map(|it| it.join("syncscope"))
        .find(|it| it.is_absolute() && it.is_file())
}

/// The same report with names. The command gets no environment, which would preload us again.
fn ask(syncscope: &Path) -> Option<String> {
    let (mut ours, theirs) = UnixStream::pair().ok()?;
    let mut child = Command::new(syncscope)
        .args(["inspect", "--for-watchdog", &std::process::id().to_string()])
        .env_clear()
        .stdin(OwnedFd::from(theirs.try_clone().ok()?))
        .stdout(OwnedFd::from(theirs))
        .spawn()
        .ok()?;
    // SAFETY: the call takes no pointers. Under Yama a child may not read its parent without it,
    // and nix lacks it.
    unsafe { libc::prctl(libc::PR_SET_PTRACER, libc::c_ulong::from(child.id())) };
    let mut report = String::new();
    let read = ours
        .shutdown(Shutdown::Write)
        .and_then(|()| ours.read_to_string(&mut report));
    // The program's SIGCHLD handler may have been quicker.
    let _ = child.wait();
    matches!(read, Ok(1..)).then_some(report)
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
