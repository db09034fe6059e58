//! Which signals could end a wait. In a set, bit 0 is signal 1.

use libc::*;

use crate::process::Process;
use crate::procfs::Status;

const fn set(mut signals: &[c_int]) -> u64 {
    let mut set = 0;
    while let [signal, rest @ ..] = signals {
        set |= 1 << (*signal - 1);
        signals = rest;
    }
    set
}

/// Only a running thread causes these. 32 and 33 are glibc's own.
const SELF_INFLICTED: u64 = set(&[
    SIGILL, SIGTRAP, SIGABRT, SIGBUS, SIGFPE, SIGSEGV, SIGPIPE, SIGXCPU, SIGXFSZ, SIGVTALRM,
    SIGPROF, SIGSYS, 32, 33,
]);

/// A service may have nothing to do but wait for these.
pub const TO_A_SERVICE: u64 = set(&[SIGHUP, SIGTERM]);

/// By these a person ends or controls a program.
pub const FROM_OPERATOR: u64 = TO_A_SERVICE
    | set(&[
        SIGINT, SIGQUIT, SIGTSTP, SIGCONT, SIGTTIN, SIGTTOU, SIGWINCH,
    ]);

/// The rest, which may bring a program work or a timeout.
pub const WORK: u64 = !(SELF_INFLICTED | FROM_OPERATOR);

pub const FROM_A_CHILD: u64 = set(&[SIGCHLD]);

/// Those of `wanted` that would run a handler in some thread.
pub fn handled(process: &Process, wanted: u64) -> Option<u64> {
    let mut handled = 0;
    for &tid in &process.threads {
        let status = Status::of(tid)?;
        let caught = status.bits("SigCgt")? & wanted;
        handled |= caught & !status.bits("SigBlk")?;
        if handled == caught {
            break;
        }
    }
    Some(handled)
}
