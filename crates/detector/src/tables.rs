//! Record locks in shared-memory tables.

use rsync_posix_formats::record::{self, Held, Problem, Snapshot, Span, Waiting};
use rsync_posix_formats::watch::Kind;

use crate::holder::{Holder, HolderState};
use crate::process::Process;
use crate::procfs::{self, Pid};
use crate::report::Lock;

/// No table is longer.
pub const MAX_LENGTH: usize = record::END as usize * record::CELL_BYTES;

pub struct Table {
    /// Of the locked file.
    pub path: String,
    pub held: Vec<Held>,
    /// In no order; their tickets tell who came first.
    pub waiting: Vec<Waiting>,
}

impl Table {
    /// `read` is called again if its copy was torn by an update.
    pub fn decode(read: impl Fn() -> Vec<u8>) -> Result<Self, Problem> {
        let attempt = || {
            let bytes = read();
            let snapshot = Snapshot::new(&bytes)?;
            let path = String::from_utf8_lossy(snapshot.path()).into_owned();
            let (mut held, mut waiting) = (Vec::new(), Vec::new());
            snapshot.for_each_held(|range| held.push(range))?;
            snapshot.for_each_waiting(|waiter| waiting.push(waiter))?;
            Ok(Self {
                path,
                held,
                waiting,
            })
        };
        (0..4).fold(attempt(), |result, _| result.or_else(|_| attempt()))
    }

    /// The table that `process` has mapped at `address`. Opening its file could be forbidden.
    pub fn mapped(process: &Process, address: u64) -> Option<Self> {
        let read = || {
            let mut bytes = vec![0; MAX_LENGTH];
            // The read stops where the file does.
            let length = process.memory().read_some(&mut bytes, address);
            bytes.truncate(length);
            bytes
        };
        Self::decode(read).ok()
    }

    fn wait_of(&self, tid: Pid) -> Option<&Waiting> {
        let own = self
            .waiting
            .iter()
            .filter(|waiting| waiting.waiter.thread == tid);
        own.max_by_key(|waiting| waiting.request.ticket)
    }

    /// A lock belongs to a process or a handle; the thread that last used that stands for it.
    pub fn holders(&self, tid: Pid) -> Vec<Holder> {
        let blocking = |held: &&Held| {
            self.wait_of(tid)
                .is_some_and(|waiting| waiting.is_blocked_by(held))
        };
        let mut owners: Vec<(Pid, Pid)> = self
            .held
            .iter()
            .filter(blocking)
            .map(|it| (it.owner.pid, it.owner.thread))
            .collect();
        owners.dedup();
        let holder = |(pid, thread): (Pid, Pid)| {
            let state = if procfs::is_thread_of(pid, thread) {
                HolderState::Holds
            } else {
                HolderState::LastTaker
            };
            Holder {
                pid: Some(pid),
                tid: if thread == 0 { pid } else { thread },
                access: Kind::RecordLock,
                state,
            }
        };
        owners.into_iter().map(holder).collect()
    }

    pub fn awaited_by(&self, tid: Pid) -> Option<Lock> {
        let location = format!(
            "{} of {}",
            bytes(self.wait_of(tid)?.request.span),
            self.path
        );
        Some(Lock {
            id: location.clone(),
            kind: Kind::RecordLock,
            name: None,
            class: None,
            scope: None,
            location,
            origin: None,
        })
    }
}

pub fn bytes(span: Span) -> String {
    match (span.first, span.last) {
        (first, Span::FOREVER) => format!("bytes {first} onwards"),
        (first, last) if first == last => format!("byte {first}"),
        (first, last) => format!("bytes {first} to {last}"),
    }
}
