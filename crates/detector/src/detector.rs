//! Turns repeated looks into confirmed deadlocks.
//!
//! One look proves nothing, since its parts are read at different moments. But a thread whose wait
//! keeps its sequence number has released nothing in between, so a picture that holds from one
//! look to a later one, with every thread in it really asleep, was true all along.

use std::collections::BTreeMap;
use std::rc::Rc;
use std::time::{Duration, Instant};

use crate::procfs::Pid;
use crate::recording::Recording;
use crate::scan::Scan;
use crate::suspects::{self, Deadlock};

const CONFIRMATION: Duration = Duration::from_millis(600);
/// How long a doubtful deadlock must last.
const DOUBTFUL_CONFIRMATION: Duration = Duration::from_secs(10);

#[derive(Default)]
pub struct Detector {
    is_second_opinion: bool,
    earlier_waits: BTreeMap<Pid, u64>,
    suspected_since: BTreeMap<Deadlock, Instant>,
    reported: Vec<Deadlock>,
}

impl Detector {
    /// How often to look.
    pub const INTERVAL: Duration = Duration::from_millis(200);

    /// For a process in which another detector has already confirmed a deadlock: one look is enough.
    pub fn second_opinion() -> Self {
        Self {
            is_second_opinion: true,
            ..Self::default()
        }
    }

    /// The processes in which an untimed wait has lasted since the last call. Only they are worth
    /// the cost of a look.
    pub fn slow_processes(&mut self, live: &[Rc<Recording>]) -> Vec<Pid> {
        let earlier = std::mem::take(&mut self.earlier_waits);
        let mut pids = Vec::new();
        for recording in live {
            for thread in recording.threads() {
                if let Some(wait) = thread.wait.read().filter(|wait| !wait.timed) {
                    let tid = thread.who.tid.get();
                    self.earlier_waits.insert(tid, wait.sequence);
                    pids.extend(
                        (earlier.get(&tid) == Some(&wait.sequence)).then(|| recording.pid()),
                    );
                }
            }
        }
        pids.dedup();
        pids
    }

    /// Whether something looks like a deadlock and will soon be confirmed or cleared.
    pub fn has_suspicion(&self) -> bool {
        let is_open = |(deadlock, since): (&Deadlock, &Instant)| {
            !deadlock.is_doubtful
                && !self.reported.contains(deadlock)
                && since.elapsed() < 5 * CONFIRMATION
        };
        self.suspected_since.iter().any(is_open)
    }

    /// Looks at the processes `pids` and those that they wait for. Returns each deadlock once.
    pub fn look(&mut self, scan: &Scan, pids: &[Pid]) -> Vec<Deadlock> {
        let earlier = std::mem::take(&mut self.suspected_since);
        let mut confirmed = Vec::new();
        for deadlock in suspects::find(scan, pids) {
            let timeout = if deadlock.is_doubtful {
                DOUBTFUL_CONFIRMATION
            } else {
                CONFIRMATION
            };
            let since = earlier.get(&deadlock).copied().unwrap_or_else(Instant::now);
            let is_due = self.is_second_opinion || since.elapsed() >= timeout;
            if is_due && !self.reported.contains(&deadlock) && holds(scan, &deadlock) {
                let is_same_lock = |other: &Deadlock| other.abandoned == deadlock.abandoned;
                if deadlock.abandoned.is_none() || !self.reported.iter().any(is_same_lock) {
                    confirmed.push(deadlock.clone());
                }
                self.reported.push(deadlock.clone());
            }
            self.suspected_since.insert(deadlock, since);
        }
        confirmed
    }
}

/// Checks that the members sleep and then, afresh, that none has moved meanwhile: one that woke
/// another before falling asleep would have a new sequence number.
fn holds(scan: &Scan, deadlock: &Deadlock) -> bool {
    [scan, &Scan::new(scan.recordings)].iter().all(|scan| {
        deadlock
            .members
            .iter()
            .all(|member| member.is_still_blocked(scan))
    })
}
