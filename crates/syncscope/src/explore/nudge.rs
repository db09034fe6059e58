//! Watches the thread that has the turn, and interrupts it if it keeps that for long: it may be
//! asleep in the kernel, or in a loop without a switch point.

use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use rsync_posix_detector::procfs;
use rsync_posix_explorer_protocol::{NUDGE_SIGNAL, Pulse, RUNNING};

use crate::sys;

pub struct Nudger {
    beat: u64,
    since: Instant,
}

impl Nudger {
    pub fn new() -> Self {
        Self {
            beat: 0,
            since: Instant::now(),
        }
    }

    /// To be called every millisecond or so.
    pub fn look(&mut self, pulse: &Pulse) {
        let beat = pulse.beat.load(Relaxed);
        if std::mem::replace(&mut self.beat, beat) != beat {
            self.since = Instant::now();
            return;
        }
        let (pid, tid) = (
            pulse.pid.load(Relaxed) as u32,
            pulse.tid.load(Relaxed) as u32,
        );
        let grace = Duration::from_millis(pulse.grace_ms.load(Relaxed).into());
        if tid == 0 || pulse.nudged_beat.load(Relaxed) == beat || self.since.elapsed() < grace {
            return;
        }
        // A faulty program may have overwritten the numbers.
        let Some(stat) = procfs::stat(tid).filter(|stat| !stat.is_stopped() && is_ours(pid)) else {
            return;
        };
        let call = || {
            std::fs::read_to_string(format!("/proc/{pid}/task/{tid}/syscall"))
                .ok()?
                .split(' ')
                .next()?
                .parse()
                .ok()
        };
        let number = if stat.is_asleep() {
            call()
        } else {
            Some(RUNNING)
        };
        if let Some(number) = number.filter(|_| pulse.beat.load(Relaxed) == beat) {
            pulse.syscall.store(number, Relaxed);
            pulse.nudged_beat.store(beat, Relaxed);
            sys::kill_thread(pid, tid, NUDGE_SIGNAL);
        }
    }
}

/// A run is the child of a server or of gdb, which is ours.
fn is_ours(pid: u32) -> bool {
    let parent = |pid| procfs::stat(pid).map(|stat| stat.parent);
    parent(pid).and_then(parent) == Some(std::process::id())
}
