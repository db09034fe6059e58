//! Why a process may not be read, and what can be told of it all the same.

use std::fs;
use std::os::unix::fs::MetadataExt;

use nix::unistd::{getegid, geteuid};
use rsync_posix_detector::Pid;
use rsync_posix_detector::procfs::{self, Status};
use rsync_posix_detector::report::{Position, State, Thread, Trace};

const CAP_SYS_PTRACE: u64 = 1 << 19;

/// What stands between us and the memory of process `pid`.
pub fn lacking(pid: Pid) -> String {
    let (ours, theirs) = (Status::of(std::process::id()), Status::of(pid));
    let set =
        |status: &Option<Status>, field| status.as_ref().and_then(|it| it.bits(field)).unwrap_or(0);
    let differs = |field, own: u32| {
        let ids = theirs
            .as_ref()
            .and_then(|it| it.field(field))
            .unwrap_or_default();
        ids.split_whitespace()
            .take(3)
            .any(|id| id.parse() != Ok(own))
    };
    let scope = fs::read_to_string("/proc/sys/kernel/yama/ptrace_scope").unwrap_or_default();
    let is_root_owned = fs::metadata(format!("/proc/{pid}/mem")).is_ok_and(|it| it.uid() == 0);
    let is_privileged = set(&ours, "CapEff") & CAP_SYS_PTRACE != 0;
    let remedy = if geteuid().is_root() {
        "we lack CAP_SYS_PTRACE, which a container gets from --cap-add=SYS_PTRACE"
    } else {
        "run syncscope as root or with CAP_SYS_PTRACE"
    };
    match scope.trim() {
        "3" => "kernel.yama.ptrace_scope is 3, which forbids it until the next boot".into(),
        _ if is_privileged => {
            "a security module, a container's profile or a user namespace forbids it".into()
        }
        _ if differs("Uid", geteuid().as_raw()) => format!("it is another user's; {remedy}"),
        _ if differs("Gid", getegid().as_raw()) => format!("it has another group; {remedy}"),
        _ if set(&theirs, "CapPrm") & !set(&ours, "CapEff") != 0 => {
            format!("it has capabilities that we have not; {remedy}")
        }
        _ if is_root_owned && !geteuid().is_root() => {
            format!("it is not dumpable, as after a change of user; {remedy}")
        }
        scope @ ("1" | "2") => {
            format!(
                "kernel.yama.ptrace_scope is {scope}; set it to 0, use `syncscope run`, or {remedy}"
            )
        }
        _ => format!("it is not dumpable, or a security module or container forbids it; {remedy}"),
    }
}

/// Each thread's state, and where it sleeps in the kernel if that is not hidden too.
pub fn public_traces(pid: Pid) -> Vec<Trace> {
    let trace = |tid| {
        let stat = procfs::stat(tid)?;
        let status = Status::of(tid)?;
        let (state, doing) = match status.field("State")? {
            _ if stat.is_asleep() => (State::Sleeping, "is asleep"),
            _ if stat.is_stopped() => (State::Stopped, "is stopped"),
            state if state.starts_with('R') => (State::Running, "is running"),
            _ => (State::Uninterruptible, "waits uninterruptibly"),
        };
        let place = procfs::read(tid, "wchan").filter(|it| it.len() > 1);
        let thread = Thread {
            pid: Some(pid),
            tid,
            name: procfs::thread_name(tid),
            ended: false,
        };
        Some(Trace {
            position: Some(Position {
                state,
                call: None,
                activity: place.map_or(doing.into(), |it| format!("{doing} in the kernel's {it}")),
                through: None,
                stack: Vec::new(),
            }),
            ..Trace::new(thread, Vec::new())
        })
    };
    procfs::live_threads(pid)
        .into_iter()
        .filter_map(trace)
        .collect()
}
