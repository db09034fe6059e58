//! What a suite gives the driver: its peers, its cells, and a way to run one cell once.

use std::collections::BTreeMap;
use std::path::PathBuf;

use crate::host::{Host, Setting};

pub type Result<T> = std::result::Result<T, Box<dyn std::error::Error>>;

/// Metrics, by their names in the JSON and in the workloads' output. Only of `RATE` is more better.
pub mod metric {
    pub const RATE: &str = "ops_per_second";
    pub const TIME: &str = "ns_per_op";
    pub const CPU_PER_OP: &str = "cpu_ns_per_op";
    pub const WORST_WAIT: &str = "worst_wait_ns";
    pub const LATENCY: &str = "median_latency_ns";
    pub const SWITCHES: &str = "switches_per_op";
    pub const CPUS_USED: &str = "cpus_used";
    /// The slowest thread's operations; 1 is an even share.
    pub const LEAST_SHARE: &str = "least_share";
    pub const GREATEST_SHARE: &str = "greatest_share";
    pub const MEMORY: &str = "peak_bytes";
}

/// One run of one cell on one peer.
#[derive(Clone, Default)]
pub struct Sample {
    pub metrics: BTreeMap<String, f64>,
    /// Each thread's fraction of the operations.
    pub shares: Vec<f64>,
}

impl Sample {
    pub fn new(metrics: &[(&str, f64)]) -> Self {
        let metrics = metrics
            .iter()
            .map(|&(name, value)| (name.into(), value))
            .collect();
        Self {
            metrics,
            shares: Vec::new(),
        }
    }

    /// NaN if it was not measured.
    pub fn get(&self, metric: &str) -> f64 {
        self.metrics.get(metric).copied().unwrap_or(f64::NAN)
    }
}

#[derive(Clone, Default)]
pub struct Peer {
    pub name: String,
    /// The name of the built-in peer that this is, or that `--with` copied.
    pub kind: &'static str,
    /// To preload.
    pub library: Option<PathBuf>,
    /// `LIBRSYNC_OPTIONS`, which is otherwise inherited.
    pub options: Option<String>,
    pub most_rounds: Option<usize>,
}

impl Peer {
    pub fn new(name: &'static str, library: Option<PathBuf>) -> Self {
        Self {
            name: name.into(),
            kind: name,
            library,
            ..Self::default()
        }
    }
}

#[derive(Clone, Default)]
pub struct Cell {
    pub name: String,
    pub description: String,
    pub setting: Setting,
    pub threads: usize,
    /// The one that is judged.
    pub metric: String,
    /// Ratios to the baseline, by peer: a floor for a rate, and otherwise a ceiling.
    pub targets: Vec<(&'static str, f64)>,
    /// A target is missed only if the whole interval misses it.
    pub noise_excuses: bool,
    /// The kinds of peer that cannot run it.
    pub absent: Vec<String>,
    pub charted: bool,
    /// Roughly how long a run takes, in multiples of `--ms`.
    pub length: f64,
    pub most_rounds: Option<usize>,
}

impl Cell {
    /// Its name without the thread count.
    pub fn workload(&self) -> &str {
        self.name.split('/').next().unwrap_or_default()
    }

    pub fn admits(&self, peer: &Peer) -> bool {
        !self.absent.iter().any(|kind| kind == peer.kind)
    }
}

/// The name of the peer that the others are compared with for being "ahead".
pub const OURS: &str = "rsync";

pub struct Spec {
    pub name: &'static str,
    /// Every ratio is to the first.
    pub peers: Vec<Peer>,
    /// The kinds of peer that `--with` copies.
    pub copied: &'static [&'static str],
    pub settings: &'static [Setting],
    pub rounds: usize,
    pub milliseconds: u64,
    /// What arguments other than options mean, if there may be any.
    pub arguments: Option<&'static str>,
    /// A suite with a chart prints a row for a cell, and one without it a line for each peer.
    pub chart_title: Option<&'static str>,
    /// If set, rows give the work for a CPU second, and a summary counts the cells that reach it.
    pub notable_ratio: Option<f64>,
}

impl Spec {
    pub fn new(name: &'static str, peers: &[Peer], rounds: usize, milliseconds: u64) -> Self {
        Self {
            name,
            peers: peers.into(),
            copied: &[OURS],
            settings: &Setting::ALL,
            rounds,
            milliseconds,
            arguments: None,
            chart_title: None,
            notable_ratio: None,
        }
    }
}

#[derive(Clone, Copy)]
pub struct Run<'a> {
    pub cell: &'a Cell,
    pub peer: &'a Peer,
    pub milliseconds: u64,
    /// The run is for a profiler.
    pub once: bool,
}

pub trait Suite {
    fn cells(&mut self, host: &Host, arguments: &[String]) -> Result<Vec<Cell>>;

    /// Called for every chosen cell before anything is measured.
    fn prepare(&mut self, _: &Cell, _: &[Peer]) -> Result<()> {
        Ok(())
    }

    fn run(&mut self, run: &Run) -> Result<Sample>;

    /// Called after a cell's last run.
    fn finish(&mut self) -> Result<()> {
        Ok(())
    }
}

/// The free cells, and then the rates again with one CPU and beside busy processes, where the aim
/// is only not to lose.
pub fn in_every_setting(free: Vec<Cell>) -> Vec<Cell> {
    let mut cells = free.clone();
    for setting in [Setting::OneCpu, Setting::Busy] {
        for cell in free.iter().filter(|cell| cell.metric == metric::RATE) {
            cells.push(Cell {
                setting,
                targets: vec![(OURS, 0.9)],
                charted: false,
                ..cell.clone()
            });
        }
    }
    cells
}
