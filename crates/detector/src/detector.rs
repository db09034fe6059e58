//! Turns repeated looks into confirmed deadlocks.
//!
//! One look proves nothing, since its parts are read at different moments. But a thread whose wait
//! keeps its stamp has released nothing in between, so a picture that holds from one
//! look to a later one, with every thread in it really asleep, was true all along.

use std::collections::BTreeMap;
use std::rc::Rc;
use std::time::{Duration, Instant};

use crate::procfs::Pid;
use crate::recording::Recording;
use crate::scan::Probe;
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
            (!deadlock.is_doubtful || deadlock.is_telling)
                && !self.has_reported(deadlock)
                && since.elapsed() < 5 * CONFIRMATION
        };
        self.suspected_since.iter().any(is_open)
    }

    fn has_reported(&self, deadlock: &Deadlock) -> bool {
        self.reported.iter().any(|it| it.is_same_as(deadlock))
    }

    /// Looks at the processes `pids` and those that they wait for. Returns each deadlock once.
    pub fn look(&mut self, scan: &Scan, pids: &[Pid]) -> Vec<Deadlock> {
        let earlier = std::mem::take(&mut self.suspected_since);
        let mut confirmed = Vec::new();
        for deadlock in suspects::find(scan, pids) {
            let timeout = if deadlock.is_doubtful && !deadlock.is_telling {
                DOUBTFUL_CONFIRMATION
            } else {
                CONFIRMATION
            };
            let since = earlier.get(&deadlock).copied().unwrap_or_else(Instant::now);
            let is_due = self.is_second_opinion || since.elapsed() >= timeout;
            if is_due && !self.has_reported(&deadlock) && holds(scan, pids, &deadlock) {
                confirmed.push(deadlock.clone());
                self.reported.push(deadlock.clone());
            }
            self.suspected_since.insert(deadlock, since);
        }
        confirmed
    }
}

/// Checks that the witnesses sleep and then, afresh, that none has moved meanwhile: one that woke
/// another before falling asleep would have a new stamp. In between, a search of the whole system
/// must find nobody else who could help.
fn holds(scan: &Scan, pids: &[Pid], deadlock: &Deadlock) -> bool {
    let all_sleep = |scan: &Scan| {
        // Asking about each brings the probe up to date with all.
        let witnesses = deadlock.witnesses.iter();
        witnesses.filter(|it| !it.is_still_blocked(scan)).count() == 0
    };
    let nobody_helps = |probe: &dyn Probe| {
        probe.look_everywhere();
        suspects::find(&scan.again(), pids).contains(deadlock)
    };
    all_sleep(scan) && scan.probe.is_none_or(nobody_helps) && all_sleep(&scan.again())
}
