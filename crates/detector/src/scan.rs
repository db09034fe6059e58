//! Who holds what threads wait for, across processes.

use std::cell::RefCell;
use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;

use rsync_posix_formats::watch::objects::{self, thread_in};
use rsync_posix_formats::watch::{Kind, Waiting};

use crate::blocked::{Awaited, Blocked, Meaning, Stamp};
use crate::holder::{Holder, HolderState};
use crate::process::{Place, Process};
use crate::procfs::{self, FileId, Pid, Status, is_thread_of};
use crate::recording::Recording;
use crate::report::{Lock, Position, Trace};
use crate::tables::Table;

/// Sees what the library does not record. The command has one, and the watchdog none.
pub trait Probe {
    /// It may be out of date, which [`is_unmoved`](Self::is_unmoved) would show.
    fn blocked(&self, process: &Rc<Process>, tid: Pid) -> Option<Blocked>;

    /// Whether the thread has slept without a break since it had this stamp.
    fn is_unmoved(&self, process: &Process, tid: Pid, switches: u64) -> bool;

    /// The holder of an object that does not hold its id, for a wait that `blocked` gave.
    fn holder(&self, process: &Rc<Process>, tid: Pid) -> Option<Holder>;

    fn children(&self, process: &Process) -> Vec<Pid>;

    /// All the processes that can reach some shared memory, if no other ever could.
    fn sharers(&self, memory: FileId) -> Option<Vec<Pid>>;

    /// Whether another process has the same memory, as after `clone(CLONE_VM)`.
    fn shares_all_memory(&self, pid: Pid) -> bool;

    /// Forgets who was seen to share pipes, locks and memory, and looks in every process.
    fn look_everywhere(&self);

    fn position(&self, process: &Rc<Process>, tid: Pid) -> Option<Position>;

    /// Gives the object that the thread awaits a better name than the symbol table's, if it can.
    fn name(&self, process: &Rc<Process>, tid: Pid, wait: &Waiting, lock: &mut Lock);

    /// What a wait on a semaphore is for, if an interpreter has made it.
    fn meaning(&self, scan: &Scan, process: &Rc<Process>, tid: Pid) -> Option<Meaning>;

    /// Puts an interpreter's names and frames in place of the machine's.
    fn translate(&self, scan: &Scan, traces: &mut [Trace]);

    /// Also of a thread that has ended since it was seen.
    fn thread_name(&self, tid: Pid) -> Option<String>;
}

/// One look at a set of processes. Each is read when first needed.
pub struct Scan<'a> {
    /// Of the watched processes, oldest first, also of some that have ended.
    pub recordings: &'a [Rc<Recording>],
    pub probe: Option<&'a dyn Probe>,
    processes: RefCell<BTreeMap<Pid, Option<Rc<Process>>>>,
    waits: RefCell<BTreeMap<Pid, Option<Blocked>>>,
    tables: RefCell<BTreeMap<Place, Option<Rc<Table>>>>,
}

impl<'a> Scan<'a> {
    pub fn new(recordings: &'a [Rc<Recording>], probe: Option<&'a dyn Probe>) -> Self {
        Self {
            recordings,
            probe,
            processes: RefCell::default(),
            waits: RefCell::default(),
            tables: RefCell::default(),
        }
    }

    /// The same processes, read afresh.
    pub fn again(&self) -> Self {
        Self::new(self.recordings, self.probe)
    }

    /// Has an earlier look at a process stand for this one.
    pub fn recall(&self, process: Rc<Process>) {
        let mut processes = self.processes.borrow_mut();
        processes.insert(process.pid, Some(process));
    }

    /// What a thread waits for, if that is anything that we know.
    pub fn blocked(&self, process: &Rc<Process>, tid: Pid) -> Option<Blocked> {
        let find = || match (process.waits.get(&tid), self.probe) {
            (Some(&wait), _) => Some(Blocked {
                stamp: Stamp::Recorded(wait.sequence),
                on: Awaited::Object(wait),
            }),
            (None, Some(probe)) => probe.blocked(process, tid),
            (None, None) => Some(Blocked {
                stamp: Stamp::Joining,
                on: Awaited::Thread(process.joined_by(tid)?),
            }),
        };
        let mut waits = self.waits.borrow_mut();
        waits.entry(tid).or_insert_with(find).clone()
    }

    pub fn process(&self, pid: Pid) -> Option<Rc<Process>> {
        let open = || {
            let recording = self.recordings.iter().rfind(|it| it.pid() == pid).cloned();
            Process::open(pid, recording).ok().map(Rc::new)
        };
        self.processes
            .borrow_mut()
            .entry(pid)
            .or_insert_with(open)
            .clone()
    }

    pub fn table(&self, process: &Process, address: u64) -> Option<Rc<Table>> {
        let read = || Table::mapped(process, address).map(Rc::new);
        self.tables
            .borrow_mut()
            .entry(process.place_of(address))
            .or_insert_with(read)
            .clone()
    }

    /// The processes that are known to be able to touch `place`, each with an address of it.
    pub fn users_of(&self, place: Place) -> Vec<(Rc<Process>, u64)> {
        let pids = match place {
            Place::Private { pid, .. } => BTreeSet::from([pid]),
            Place::Shared { .. } => {
                let recorded = self.recordings.iter().map(|recording| recording.pid());
                recorded
                    .chain(self.processes.borrow().keys().copied())
                    .collect()
            }
        };
        let uses = |process: Rc<Process>| {
            process
                .addresses_of(place)
                .into_iter()
                .map(move |address| (process.clone(), address))
        };
        pids.into_iter()
            .filter_map(|pid| self.process(pid))
            .flat_map(uses)
            .collect()
    }

    /// The threads that keep thread `tid` of `process` in `wait`, as far as is known.
    pub fn holders(&self, process: &Rc<Process>, tid: Pid, wait: &Waiting) -> Vec<Holder> {
        match wait.kind {
            Kind::Once | Kind::Stream | Kind::Initialiser if !process.waits.contains_key(&tid) => {
                Vec::from_iter(self.probe.and_then(|probe| probe.holder(process, tid)))
            }
            Kind::RecordLock => self
                .table(process, wait.address)
                .map(|table| table.holders(tid))
                .unwrap_or_default(),
            kind if kind.is_owned() => self.lock_holders(process, wait),
            _ => (self.holding(process, tid, wait)).map_or(Vec::new(), |it| it.holders),
        }
    }

    fn lock_holders(&self, process: &Process, wait: &Waiting) -> Vec<Holder> {
        let place = process.place_of(wait.address);
        let field = |offset| process.read_u32(wait.address + offset);
        let owner = |id, access| self.owner(process, place, id, access);
        let named = |id: Option<Pid>| Vec::from_iter(id.map(|id| owner(id, wait.kind)));
        let mut holders = match wait.kind {
            Kind::Mutex => named(field(objects::MUTEX_OWNER).and_then(thread_in)),
            Kind::Lock | Kind::Monitor => named(
                // A waitable mutex has a robust futex here.
                field(objects::TOOLKIT_OWNER)
                    .and_then(|word| thread_in(word & !libc::FUTEX_WAITERS)),
            ),
            Kind::Once => named(field(0).and_then(objects::once_runner)),
            Kind::ReadLock | Kind::WriteLock => {
                match field(objects::RWLOCK_WRITER).and_then(thread_in) {
                    Some(writer) => vec![owner(writer, Kind::WriteLock)],
                    None if wait.kind == Kind::WriteLock => {
                        self.recorded_holders(place, Kind::ReadLock)
                    }
                    None if field(objects::RWLOCK_KIND).is_some_and(objects::prefers_writers) => {
                        self.queued_writers(place)
                    }
                    None => Vec::new(),
                }
            }
            kind => self.recorded_holders(place, kind),
        };
        if !holders.is_empty() && self.is_handed_off(wait.kind, place) {
            holders
                .iter_mut()
                .for_each(|holder| holder.state = HolderState::LastTaker);
        }
        holders
    }

    /// Finds the thread whose id stands in a lock.
    fn owner(&self, process: &Process, place: Place, id: Pid, access: Kind) -> Holder {
        let holder = |pid, tid, state| Holder {
            pid,
            tid,
            access,
            state,
        };
        if let Some(tid) = process.thread_called(id) {
            return holder(Some(process.pid), tid, HolderState::Holds);
        }
        let has_run_in =
            |it: &Recording| it.threads().iter().any(|thread| thread.who.tid.get() == id);
        if let Place::Private { .. } = place {
            let is_fork = procfs::stat(process.pid).is_some_and(|stat| stat.is_fork());
            return if is_fork && !process.recording.as_deref().is_some_and(has_run_in) {
                holder(None, id, HolderState::BeforeFork)
            } else if process.foreign_ids().is_none() && is_thread_of(process.pid, id) {
                holder(Some(process.pid), id, HolderState::Holds) // Younger than our list.
            } else {
                holder(Some(process.pid), id, HolderState::Gone)
            };
        }
        if process.foreign_ids().is_some() {
            holder(None, id, HolderState::LastTaker)
        } else if let Some(home) = self.known_home(id) {
            holder(Some(home), id, HolderState::Holds)
        } else if procfs::has_ended(id) {
            let home = self
                .recordings
                .iter()
                .rfind(|recording| has_run_in(recording));
            holder(home.map(|recording| recording.pid()), id, HolderState::Gone)
        } else {
            holder(
                Status::of(id).and_then(|status| status.process()),
                id,
                HolderState::Holds,
            )
        }
    }

    fn known_home(&self, tid: Pid) -> Option<Pid> {
        let processes = self.processes.borrow();
        let home = processes.values().flatten().find(|it| it.has_thread(tid))?;
        Some(home.pid)
    }

    /// For locks that do not name their holders: the threads that list it as held.
    fn recorded_holders(&self, place: Place, access: Kind) -> Vec<Holder> {
        let mut holders = Vec::new();
        for (process, address) in self.users_of(place) {
            for thread in process
                .recording
                .iter()
                .flat_map(|recording| recording.threads())
            {
                let mut claims = thread.holds().map(|hold| &hold.claim);
                if claims.any(|it| it.address.get() == address && it.kind() == Some(access)) {
                    let tid = thread.who.tid.get();
                    let lives = process.has_thread(tid) || is_thread_of(process.pid, tid);
                    let state = if lives {
                        HolderState::Holds
                    } else {
                        HolderState::Gone
                    };
                    holders.push(Holder {
                        pid: Some(process.pid),
                        tid,
                        access,
                        state,
                    });
                }
            }
        }
        holders
    }

    fn queued_writers(&self, place: Place) -> Vec<Holder> {
        let mut writers = Vec::new();
        for (process, address) in self.users_of(place) {
            for (&tid, wait) in process.waits.iter() {
                if wait.address == address && wait.kind == Kind::WriteLock {
                    let (pid, access) = (Some(process.pid), Kind::WriteLock);
                    writers.push(Holder {
                        pid,
                        tid,
                        access,
                        state: HolderState::Queued,
                    });
                }
            }
        }
        writers
    }

    fn is_handed_off(&self, kind: Kind, place: Place) -> bool {
        let users = self.users_of(place);
        let mut locks = users
            .iter()
            .filter_map(|(process, address)| process.lock_info(kind, *address));
        locks.any(|info| info.handed_off)
    }
}
