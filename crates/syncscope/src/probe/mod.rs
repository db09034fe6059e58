//! Sees what any thread is blocked in, with no help from its process.

mod calls;
mod family;
mod file_locks;
mod futex;
mod handlers;
mod interrupt;
mod names;
mod position;
mod sample;
mod sharing;
mod state;
mod sweep;
mod unwind;

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::time::{Duration, Instant};

use gimli::X86_64;
use rsync_posix_detector::Pid;
use rsync_posix_detector::blocked::Meaning;
use rsync_posix_detector::blocked::{Awaited, Blocked, Stamp};
use rsync_posix_detector::holder::{Holder, HolderState};
use rsync_posix_detector::process::Process;
use rsync_posix_detector::procfs::{self, FileId, Status};
use rsync_posix_detector::report::{Lock, Position, State, Trace};
use rsync_posix_detector::scan::Probe;
use rsync_posix_detector::scan::Scan;
use rsync_posix_formats::watch::{Kind, Waiting};

use crate::python::Python;
use crate::symbols::{Files, Registers};
use calls::{Call, Purpose};
pub use family::Family;
use futex::Futex;
use sample::{Pulse, Sample};
use sharing::Circle;
pub use state::Prober;
use unwind::{Stack, Unwinder};

/// How soon a search of all stacks for a holder is repeated, if it found none.
const HOLDER_RETRY: Duration = Duration::from_millis(500);

impl Prober {
    /// For process `root` and its descendants, but for ourselves.
    pub fn new(files: Rc<Files>, root: Pid) -> Self {
        Self {
            files,
            root,
            circle: Circle::default(),
            threads: RefCell::default(),
            processes: RefCell::default(),
            names: RefCell::default(),
            python: Python::default(),
            sweeps: Cell::new(0),
            is_memory: false,
        }
    }

    /// As of the last sweep or survey, parents first.
    pub fn family(&self) -> Vec<Pid> {
        self.circle.family.borrow().members.clone()
    }

    fn sample(&self, tid: Pid) -> Option<Rc<Sample>> {
        Some(self.threads.borrow().get(&tid)?.sample.clone())
    }

    /// A wait that the library has recorded is unwound from there, past the library's own frames.
    fn stack<'a>(&self, process: &Process, tid: Pid, sample: &'a Sample) -> &'a Stack {
        sample.stack.get_or_init(|| {
            let unwinder = Unwinder {
                files: &self.files,
                process,
                read: &|address| sample.word(process, address),
            };
            let context = sample.context.as_ref();
            let mut stack =
                unwinder.unwind(context.map(|it| it.registers).unwrap_or_default(), true);
            let recorded = process.waits.get(&tid);
            if let Some(wait) = recorded.filter(|it| Some(it.sequence) == sample.sequence) {
                let at = wait.registers;
                let is_there = |it: &unwind::RawFrame| {
                    it.extent.as_ref().is_some_and(|it| it.contains(&at.sp))
                };
                match stack.frames.iter().position(is_there) {
                    Some(first) => drop(stack.frames.drain(..first)),
                    // The record is of a wait that a handler has interrupted or jumped out of.
                    None if stack.is_complete => {}
                    None => {
                        let known = [
                            (X86_64::RA, at.pc),
                            (X86_64::RSP, at.sp),
                            (X86_64::RBP, at.bp),
                        ];
                        stack = unwinder.unwind(Registers::of(known), false);
                    }
                }
            }
            stack
        })
    }

    fn futex(&self, process: &Process, tid: Pid, sample: &Sample) -> Option<Futex> {
        let known = *sample.futex.get_or_init(|| {
            let call = sample
                .call
                .filter(|call| call.futex_operation().is_some())?;
            let stack = self.stack(process, tid, sample);
            futex::recognise(process, call, stack, &|address| {
                sample.word(process, address)
            })
        });
        match known {
            // A thread that has yet to run has no control block to be known by.
            Some(Futex::Object {
                kind: Kind::Futex, ..
            }) => futex::join(process, sample.call?).or(known),
            _ => known,
        }
    }

    fn awaited(&self, process: &Process, tid: Pid, sample: &Sample) -> Option<Awaited> {
        let call = sample.call?;
        let pipe = |side| self.circle.pipe(tid, call.descriptor(), side);
        match call.purpose()? {
            Purpose::Futex => match self.futex(process, tid, sample)? {
                Futex::Join(other) => {
                    (!call.has_futex_deadline()).then_some(Awaited::Thread(other))
                }
                Futex::Object { kind, address, .. } => Some(Awaited::Object(Waiting {
                    kind,
                    address,
                    timed: call.has_futex_deadline(),
                    retakes: 0,
                    sequence: 0,
                    registers: Default::default(),
                })),
            },
            Purpose::Child => self.awaited_children(process, call).map(Awaited::Children),
            Purpose::Read => pipe(Kind::ReadLock).map(Awaited::Descriptor),
            Purpose::Write => pipe(Kind::WriteLock).map(Awaited::Descriptor),
            _ if call.may_deadlock() => {
                file_locks::awaited(&self.circle, process, tid, call).map(Awaited::Descriptor)
            }
            _ => None,
        }
    }

    /// A wait for a process group is taken for one for any child, which only proves less.
    fn awaited_children(&self, process: &Process, call: Call) -> Option<Vec<Pid>> {
        let [first, second, ..] = call.arguments.map(|argument| argument as i32);
        let wanted = match call.number {
            libc::SYS_wait4 => first,
            _ if first as u32 == libc::P_PID => second,
            _ => 0,
        };
        let mut children = self.children(process);
        if wanted > 0 {
            let id_inside = |child| match process.foreign_ids() {
                Some(_) => Status::of(child)?.own_id(),
                None => Some(child),
            };
            children.retain(|&child| id_inside(child) == Some(wanted as Pid));
        }
        (!children.is_empty()).then_some(children)
    }

    /// A `pthread_once_t` and a guard name no thread, but it shows on that thread's stack. A
    /// function that mentions a guard may be elsewhere than in its initialiser, so that counts
    /// only if no other thread could be there.
    fn initialiser(&self, process: &Process, kind: Kind, address: u64) -> Option<Pid> {
        let mut found = Vec::new();
        for &tid in &process.threads {
            let sample = self.refresh(process, tid)?;
            let stack = self.stack(process, tid, &sample);
            let queueing = match self.futex(process, tid, &sample) {
                Some(Futex::Object {
                    address: it, depth, ..
                }) if it == address => depth + 1,
                _ => 0,
            };
            let read = |address| sample.word(process, address);
            let is_inside = stack.frames.iter().skip(queueing).any(|frame| match kind {
                Kind::Once => futex::runs_once(frame, address, &read),
                _ => futex::may_initialise(frame, address),
            });
            found.extend(is_inside.then_some(tid));
            if kind != Kind::Once && !is_inside && !stack.is_complete {
                return None;
            }
        }
        (found.len() == 1).then(|| found[0])
    }
}

impl Probe for Prober {
    fn blocked(&self, process: &Rc<Process>, tid: Pid) -> Option<Blocked> {
        self.circle.meet(process.pid);
        let sample = match self.sample(tid) {
            None if self.circle.is_wide() && !self.is_memory => self.refresh(process, tid),
            known => known,
        }?;
        // It was in the library then, and has left it.
        if sample.sequence.is_some() || sample.pulse.state != State::Sleeping {
            return None;
        }
        let is_futex = sample.call?.futex_operation().is_some();
        if is_futex || !self.is_memory {
            sample.awaited.replace(self.awaited(process, tid, &sample));
        }
        Some(Blocked {
            stamp: Stamp::Switches(sample.pulse.switches),
            on: sample.awaited.borrow().clone()?,
        })
    }

    fn is_unmoved(&self, process: &Process, tid: Pid, switches: u64) -> bool {
        // A frozen thread shows its call too, but may already have been woken.
        let is_frozen = |place: String| {
            ["freez", "refrigerator", "get_signal"]
                .iter()
                .any(|it| place.contains(it))
        };
        let pulse = Pulse::of(tid);
        let is_same =
            pulse.is_some_and(|it| it.state == State::Sleeping && it.switches == switches);
        if !is_same {
            self.refresh(process, tid);
        }
        is_same && !procfs::read(tid, "wchan").is_some_and(is_frozen)
    }

    fn holder(&self, process: &Rc<Process>, tid: Pid) -> Option<Holder> {
        let sample = self.sample(tid)?;
        let Futex::Object { kind, address, .. } = self.futex(process, tid, &sample)? else {
            return None;
        };
        // An initialiser wakes all its waiters when it ends.
        let known = *sample.holder.borrow();
        let is_good = |&(when, holder): &(Instant, Option<Holder>)| {
            self.is_memory
                || (kind != Kind::Stream && (holder.is_some() || when.elapsed() < HOLDER_RETRY))
        };
        if let Some((_, holder)) = known.filter(is_good) {
            return holder;
        }
        let holder = match kind {
            Kind::Stream => futex::stream_owner(process, address),
            _ => self.initialiser(process, kind, address),
        };
        let holder = holder.map(|tid| Holder {
            pid: Some(process.pid),
            tid,
            access: kind,
            state: HolderState::Holds,
        });
        sample.holder.replace(Some((Instant::now(), holder)));
        holder
    }

    fn children(&self, process: &Process) -> Vec<Pid> {
        let of = |family: &Family| family.children.get(&process.pid).cloned();
        let known = of(&self.circle.family.borrow());
        (known.or_else(|| of(&Family::listed(process.pid)))).unwrap_or_default()
    }

    fn sharers(&self, memory: FileId) -> Option<Vec<Pid>> {
        self.circle.sharers(memory)
    }

    fn shares_all_memory(&self, pid: Pid) -> bool {
        self.circle.shares_all_memory(pid)
    }

    fn look_everywhere(&self) {
        self.circle.family.replace(Family::searched(self.root));
        self.circle.widen();
    }

    fn position(&self, process: &Rc<Process>, tid: Pid) -> Option<Position> {
        self.locate(process, tid)
    }

    fn name(&self, process: &Rc<Process>, tid: Pid, wait: &Waiting, lock: &mut Lock) {
        self.improve_name(process, tid, wait, lock);
    }

    fn meaning(&self, scan: &Scan, process: &Rc<Process>, tid: Pid) -> Option<Meaning> {
        self.python.meaning(scan, process, tid, &self.files)
    }

    fn translate(&self, scan: &Scan, traces: &mut [Trace]) {
        self.python.translate(scan, traces, &self.files);
        crate::notes::point_to_thread_dumps(scan, traces);
    }

    fn thread_name(&self, tid: Pid) -> Option<String> {
        Some(self.sample(tid)?.pulse.name.clone())
    }
}
