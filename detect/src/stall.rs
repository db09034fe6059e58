//! Whether a whole process is blocked for good.

use libc::c_int;
use rsync_posix_formats::watch::Kind;

use crate::process::{Place, Process};
use crate::procfs::Status;

const fn mask(mut signals: &[c_int]) -> u64 {
    let mut mask = 0;
    while let [signal, rest @ ..] = signals {
        mask |= 1 << (*signal - 1);
        signals = rest;
    }
    mask
}

/// Signals that only a running thread causes. 32 and 33 are glibc's own.
const SELF_INFLICTED: u64 = {
    use libc::*;
    mask(&[
        SIGILL, SIGTRAP, SIGABRT, SIGBUS, SIGFPE, SIGSEGV, SIGPIPE, SIGXCPU, SIGXFSZ,
    ]) | mask(&[SIGVTALRM, SIGPROF, SIGSYS, 32, 33])
};

/// Signals by which a person ends or controls a program. They are no source of work.
const FROM_OPERATOR: u64 = {
    use libc::*;
    mask(&[
        SIGHUP, SIGINT, SIGQUIT, SIGTERM, SIGTSTP, SIGCONT, SIGTTIN, SIGTTOU, SIGWINCH,
    ])
};

/// Whether every thread waits, without a deadline, for something that only another of them could
/// provide.
pub fn is_stalled(process: &Process) -> bool {
    let waits_for_ever = process
        .waits
        .values()
        .all(|wait| !wait.timed && is_passive(wait.kind));
    let joins = |tid| process.joined_by(tid).is_some();
    let is_private = |address| matches!(process.place_of(address), Place::Private { .. });
    waits_for_ever
        && process.waits.keys().next().is_some()
        && process
            .threads
            .iter()
            .all(|tid| process.waits.contains_key(tid) || joins(*tid))
        && process.waits.values().all(|wait| is_private(wait.address))
        && !handler_could_help(process)
}

/// The other kinds can end without any thread's help, by a timer or a process's death.
fn is_passive(kind: Kind) -> bool {
    !matches!(kind, Kind::RecordLock | Kind::SemaphoreSet | Kind::Waitable)
}

/// Posting a semaphore is how a handler is meant to wake a program, whatever the signal.
fn handler_could_help(process: &Process) -> bool {
    let awaits_post = process
        .waits
        .values()
        .any(|wait| wait.kind == Kind::Semaphore);
    let idle = SELF_INFLICTED | if awaits_post { 0 } else { FROM_OPERATOR };
    process.threads.iter().any(|&tid| {
        let handled = Status::of(tid).and_then(|status| status.handled_signals());
        handled.is_none_or(|signals| signals & !idle != 0)
    })
}
