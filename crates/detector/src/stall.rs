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

#[derive(Clone, Copy, PartialEq)]
pub enum Stall {
    ForGood,
    /// A handler, as for Ctrl-C, could post one of the semaphores.
    UntilInterrupted,
}

/// Whether every thread waits, without a deadline, for something that only another of them could
/// provide.
pub fn of(process: &Process) -> Option<Stall> {
    let waits_for_ever = process
        .waits
        .values()
        .all(|wait| !wait.timed && is_passive(wait.kind));
    let joins = |tid| process.joined_by(tid).is_some();
    let is_private = |address| matches!(process.place_of(address), Place::Private { .. });
    let is_blocked = waits_for_ever
        && process.waits.keys().next().is_some()
        && process
            .threads
            .iter()
            .all(|tid| process.waits.contains_key(tid) || joins(*tid))
        && process.waits.values().all(|wait| is_private(wait.address));
    if !is_blocked {
        return None;
    }
    // Posting a semaphore is how a handler is meant to wake a program, whatever the signal.
    let awaits_post = process
        .waits
        .values()
        .any(|wait| wait.kind == Kind::Semaphore);
    match handled_signals(process)? & !SELF_INFLICTED {
        handled if handled & !FROM_OPERATOR != 0 => None,
        1.. if awaits_post => Some(Stall::UntilInterrupted),
        _ => Some(Stall::ForGood),
    }
}

/// The other kinds can end without any thread's help, by a timer or a process's death.
fn is_passive(kind: Kind) -> bool {
    !matches!(
        kind,
        Kind::RecordLock | Kind::SemaphoreSet | Kind::Waitable | Kind::Allocator
    )
}

fn handled_signals(process: &Process) -> Option<u64> {
    let add = |all, &tid| Some(all | Status::of(tid)?.handled_signals()?);
    process.threads.iter().try_fold(0, add)
}
