//! Where every thread of a family of processes is.

use std::io::ErrorKind;
use std::rc::Rc;

use rsync_posix_detector::describe::Describer;
use rsync_posix_detector::process::Process;
use rsync_posix_detector::procfs::{self, Status};
use rsync_posix_detector::scan::Scan;
use rsync_posix_detector::{Pid, Recording};

use crate::probe::Prober;
use crate::report::Inspection;
use crate::rights;
use crate::symbols::Files;

/// Of the processes as they are. `prober` must be that of `scan`.
pub fn now(scan: &Scan, prober: &Prober, symbols: &Files) -> Vec<Inspection> {
    prober.catch_running(scan);
    let describer = Describer { scan, symbols };
    let inspect = |pid| match scan.process(pid) {
        Some(process) => Some(describe(&describer, &process)),
        None => is_forbidden(pid).then(|| without_rights(pid)),
    };
    prober.family().into_iter().filter_map(inspect).collect()
}

/// Of a program that is being sent a signal. If that has been quicker than we are, as a terminal's
/// always is, a process is told as it was last seen.
pub fn at_a_signal(
    recordings: &[Rc<Recording>],
    prober: &Prober,
    memory: &Prober,
    symbols: &Files,
    has_arrived: bool,
) -> Vec<Inspection> {
    let remembered = memory.remembered();
    let mut all = Vec::new();
    if !has_arrived || remembered.is_empty() {
        let scan = Scan::new(recordings, Some(prober));
        prober.survey(&scan);
        all = now(&scan, prober, symbols);
        all.retain(|it| !is_dying(it.pid));
    }
    let scan = Scan::new(recordings, Some(memory));
    remembered.iter().for_each(|it| scan.recall(it.clone()));
    let describer = Describer {
        scan: &scan,
        symbols,
    };
    for (index, process) in remembered.iter().enumerate() {
        if !all.iter().any(|it| it.pid == process.pid) {
            let inspection = Inspection {
                is_last_seen: true,
                ..describe(&describer, process)
            };
            all.insert(index.min(all.len()), inspection);
        }
    }
    all
}

fn describe(describer: &Describer, process: &Process) -> Inspection {
    let pid = process.pid;
    let threads: Vec<(Pid, Pid)> = process.threads.iter().map(|&tid| (pid, tid)).collect();
    Inspection {
        pid,
        name: (describer.thread(Some(pid), pid, false).name).unwrap_or_default(),
        threads: threads.len(),
        traces: describer.traces(&threads),
        is_watched: process.recording.is_some(),
        is_last_seen: false,
        problem: None,
    }
}

fn without_rights(pid: Pid) -> Inspection {
    let traces = rights::public_traces(pid);
    Inspection {
        pid,
        name: procfs::thread_name(pid).unwrap_or_default(),
        threads: traces.len(),
        traces,
        is_watched: false,
        is_last_seen: false,
        problem: Some(format!(
            "may not read the memory of process {pid}: {}",
            rights::lacking(pid)
        )),
    }
}

/// A process that is ending cannot be read either.
pub fn is_forbidden(pid: Pid) -> bool {
    Process::open(pid, None).is_err_and(|error| error.kind() == ErrorKind::PermissionDenied)
        && procfs::stat(pid).is_some_and(|stat| stat.has_memory)
}

/// Whether a signal that calls for a report is waiting for us, and so may be ending the program.
pub fn is_signal_pending() -> bool {
    let pending = Status::of(std::process::id()).and_then(|it| it.bits("ShdPnd"));
    pending.is_some_and(|it| it & (1 << (libc::SIGINT - 1) | 1 << (libc::SIGTERM - 1)) != 0)
}

/// A fatal signal shows as `SIGKILL` in each thread until that has acted on it.
fn is_dying(pid: Pid) -> bool {
    procfs::live_threads(pid).first().is_none_or(|&tid| {
        let pending = Status::of(tid).and_then(|it| it.bits("SigPnd"));
        pending.is_none_or(|it| it & 1 << (libc::SIGKILL - 1) != 0)
            || procfs::stat(tid).is_none_or(|it| it.is_signalled() || !it.has_memory)
    })
}
