//! What a subcommand has found, before `output` gives it a format.

use std::collections::BTreeMap;
use std::fmt::{self, Display};
use std::path::PathBuf;

use rsync_posix_detector::report::{Finding, Thread, Trace};
use rsync_posix_detector::{Pid, procfs};

use crate::check::Coverage;
use crate::profile::Profile;
use crate::suppress::Unused;

/// A longer list of values is cut short in the text report.
const SHOWN_VALUES: usize = 32;

#[derive(Clone, Default)]
pub struct Report {
    pub command: Vec<String>,
    pub findings: Vec<Finding>,
    pub suppressed: u64,
    pub unused_suppressions: Vec<Unused>,
    /// Of `check`.
    pub coverage: Option<Coverage>,
    /// What was not recorded or examined, and how often.
    pub gaps: BTreeMap<String, u64>,
    pub profile: Option<Profile>,
    /// A process and its descendants.
    pub inspections: Vec<Inspection>,
    /// What ended a run, if `inspections` were made for that: a signal's name, or `timeout`.
    pub interruption: Option<&'static str>,
    pub named_objects: Option<Vec<NamedObject>>,
}

#[derive(Clone)]
pub struct Inspection {
    pub pid: Pid,
    pub name: String,
    pub threads: usize,
    /// Of its threads, then of others that hold what they wait for.
    pub traces: Vec<Trace>,
    pub is_watched: bool,
    /// It is told as it was shortly before a signal, and not as it is.
    pub is_last_seen: bool,
    /// Why it could not be read.
    pub problem: Option<String>,
}

impl Report {
    pub fn errors(&self) -> impl Iterator<Item = &Finding> {
        self.findings.iter().filter(|finding| !finding.is_warning)
    }

    pub fn add_gap(&mut self, what: impl Into<String>, count: u64) {
        if count > 0 {
            *self.gaps.entry(what.into()).or_default() += count;
        }
    }
}

#[derive(Clone, Default)]
pub struct NamedObject {
    pub kind: &'static str,
    pub name: String,
    pub path: PathBuf,
    pub values: Vec<u64>,
    pub detail: Option<String>,
    /// Why it could not be read.
    pub problem: Option<String>,
    pub holders: Vec<Party>,
    pub waiters: Vec<Party>,
}

#[derive(Clone)]
pub struct Party {
    pub thread: Thread,
    pub detail: Option<String>,
}

impl Party {
    pub fn new(pid: Pid, tid: Pid, detail: Option<String>) -> Self {
        Self {
            thread: Thread {
                pid: Some(pid),
                tid,
                name: procfs::thread_name(tid),
                ended: false,
            },
            detail,
        }
    }
}

impl Display for Party {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        write!(
            out,
            "{} of process {}",
            self.thread,
            self.thread.pid.unwrap_or(0)
        )?;
        self.detail
            .iter()
            .try_for_each(|detail| write!(out, ": {detail}"))
    }
}

impl NamedObject {
    pub fn state(&self) -> String {
        let shown: Vec<String> = self
            .values
            .iter()
            .take(SHOWN_VALUES)
            .map(u64::to_string)
            .collect();
        let values = match self.values.len() {
            0 => None,
            1 => Some(format!("value {}", shown[0])),
            2..=SHOWN_VALUES => Some(format!("values {}", shown.join(" "))),
            all => Some(format!(
                "values {} and {} more",
                shown.join(" "),
                all - SHOWN_VALUES
            )),
        };
        let problem = self
            .problem
            .as_ref()
            .map(|problem| format!("cannot be read: {problem}"));
        [values, self.detail.clone(), problem]
            .into_iter()
            .flatten()
            .collect::<Vec<_>>()
            .join(", ")
    }
}
