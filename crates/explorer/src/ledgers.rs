//! What a run keeps for `races`, `spin` and `trace`, which have the methods.

use rsync_posix_explorer_protocol::Event;
use rustc_hash::FxHashMap;

#[derive(Default)]
pub struct Races {
    /// By the address of eight bytes.
    pub uses: FxHashMap<usize, Vec<Use>>,
    pub states: FxHashMap<usize, State>,
    pub counts: FxHashMap<(usize, usize), u64>,
    /// Disarmed in this run, without having been found racy.
    pub retired: Vec<usize>,
    pub revivals: u32,
    pub traps: u64,
    /// The plan stops at a pass that only a deep run counts.
    pub names_late_pass: bool,
}

#[derive(Default)]
pub struct State {
    pub passes: u32,
    /// Passes have gone uncounted, so a schedule cannot name one.
    pub has_gaps: bool,
    /// The plan needs it until its cursor is beyond this.
    pub needed_until: u32,
}

#[derive(Clone, Copy)]
pub struct Use {
    pub site: usize,
    pub thread: usize,
    pub step: u64,
    pub bytes: u8,
    pub is_write: bool,
    /// A bit for each lock held.
    pub locks: u64,
}

/// One thread's.
#[derive(Default)]
pub struct Spin {
    /// With the value that the site was about to use, from the second time on.
    pub states: FxHashMap<u64, Option<u64>>,
    /// Since any thread last made progress, which was `epoch`.
    pub repeats: u64,
    pub epoch: u64,
    pub is_repeating: bool,
    pub may_write: bool,
    /// The thread's state when it last paused, and how many sites it has passed since.
    pub round: Option<(u64, u32)>,
}

#[derive(Default)]
pub struct Spins {
    pub epoch: u64,
    /// How many segments there were at the last progress.
    pub segments: usize,
    pub is_examining: bool,
    pub examinations: u32,
    /// How long hopeless spinners have waited for the outside since the last progress.
    pub waited: u64,
}

#[derive(Default)]
pub struct Trace {
    pub is_on: bool,
    /// Where the segment's events start in the record.
    pub segment_start: usize,
    pub unwound: usize,
    /// The last event is a write that has yet to happen.
    pub awaits_value: bool,
    /// What each thread last waited or spun for.
    pub waits: FxHashMap<usize, Event>,
}
