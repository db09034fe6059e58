//! Tells of a Python program in Python's terms. CPython's memory is read while it runs; a thread
//! that is blocked changes nothing of its own.

mod frame;
mod heap;
mod interpreter;
mod layout;
mod locks;
mod names;
mod tables;
mod translate;

use std::cell::{Cell, RefCell};
use std::collections::HashMap;
use std::rc::Rc;
use std::time::{Duration, Instant};

use nix::time::{ClockId, clock_gettime};
use rsync_posix_detector::Pid;
use rsync_posix_detector::blocked::{Awaited, Stamp};
use rsync_posix_detector::blocked::{Evidence, Meaning};
use rsync_posix_detector::process::Process;
use rsync_posix_detector::procfs::Status;
use rsync_posix_detector::report::Trace;
use rsync_posix_detector::scan::Scan;

use crate::symbols::Files;
use interpreter::Interpreter;
use locks::Wait;
use translate::Translator;

/// Each interpreter that is kept has a file open.
const MAX_KEPT: usize = 64;
const MAX_WAITS: usize = 1 << 16;
/// Remembering takes at most this part of the time.
const DUTY: u32 = 50;

#[derive(Clone, Default)]
pub struct Python {
    /// As of the latest look at each.
    interpreters: RefCell<HashMap<Pid, Rc<Interpreter>>>,
    /// What each thread's present wait is for, so that an idle program is read only once.
    waits: RefCell<HashMap<Pid, (Stamp, Option<Wait>)>>,
    remembered: RefCell<HashMap<Pid, Rc<Interpreter>>>,
    next_remembering: Cell<Option<Instant>>,
    is_memory: bool,
}

impl Python {
    fn interpreter(
        &self,
        process: &Rc<Process>,
        files: &Files,
    ) -> Option<Result<Rc<Interpreter>, String>> {
        if self.is_memory {
            let unreadable = || Interpreter::find(process, files)?.err().map(Err);
            return self
                .remembered
                .borrow()
                .get(&process.pid)
                .cloned()
                .map(Ok)
                .or_else(unreadable);
        }
        let mut known = self.interpreters.borrow_mut();
        if let Some(same) = known
            .get(&process.pid)
            .filter(|it| Rc::ptr_eq(&it.heap.process, process))
        {
            return Some(Ok(same.clone()));
        }
        if known.len() >= MAX_KEPT {
            known.clear();
        }
        let found = Interpreter::find(process, files)?.map(Rc::new);
        known.extend(found.clone().map(|it| (process.pid, it)));
        Some(found)
    }

    /// Reads all that a report would, for when Ctrl-C reaches the program before it reaches us.
    pub fn remember<'a>(
        &self,
        scan: &Scan,
        processes: impl Iterator<Item = &'a Rc<Process>>,
        files: &Files,
    ) {
        let start = Instant::now();
        if self.next_remembering.get().is_some_and(|it| start < it) {
            return;
        }
        let spent = || {
            clock_gettime(ClockId::CLOCK_THREAD_CPUTIME_ID).map_or(Duration::ZERO, Duration::from)
        };
        let before = spent();
        let read = |process: &Rc<Process>| {
            let interpreter = self.interpreter(process, files)?.ok()?;
            Translator {
                interpreter: &interpreter,
                scan,
                files,
            }
            .read_ahead();
            Some((process.pid, interpreter))
        };
        self.remembered
            .replace(processes.filter_map(read).take(MAX_KEPT).collect());
        self.next_remembering
            .set(Some(start + spent().saturating_sub(before) * DUTY));
    }

    /// One that tells what was last remembered.
    pub fn memory(&self) -> Self {
        Self {
            is_memory: true,
            ..self.clone()
        }
    }

    pub fn meaning(
        &self,
        scan: &Scan,
        process: &Rc<Process>,
        tid: Pid,
        files: &Files,
    ) -> Option<Meaning> {
        let blocked = scan.blocked(process, tid)?;
        let Awaited::Object(native) = blocked.on else {
            return None;
        };
        let mut waits = self.waits.borrow_mut();
        if waits.get(&tid).is_none_or(|it| it.0 != blocked.stamp) {
            if waits.len() >= MAX_WAITS {
                waits.clear();
            }
            let wait = self
                .interpreter(process, files)
                .and_then(|it| it.ok()?.wait(tid, native.address));
            waits.insert(tid, (blocked.stamp, wait));
        }
        let meaning = match waits[&tid].1? {
            Wait::Lock(lock) => Meaning::Lock(
                self.interpreter(process, files)?
                    .ok()?
                    .holder(lock, tid, files),
            ),
            Wait::Join(other) => Meaning::Join(other),
            Wait::Event if tid == process.pid => Meaning::Idle,
            Wait::Event | Wait::Signal => Meaning::Signal,
        };
        // Handlers run in the main thread.
        let may_be_idle = matches!(
            meaning,
            Meaning::Signal | Meaning::Lock(Some((_, Evidence::Weak)))
        );
        Some(if may_be_idle && handles_sigterm(process.pid) {
            Meaning::Idle
        } else {
            meaning
        })
    }

    /// Puts Python's names and frames in place of the interpreter's.
    pub fn translate(&self, scan: &Scan, traces: &mut [Trace], files: &Files) {
        let mut pids: Vec<Pid> = traces.iter().filter_map(|it| it.thread.pid).collect();
        pids.sort_unstable();
        pids.dedup();
        for process in pids.into_iter().filter_map(|pid| scan.process(pid)) {
            match self.interpreter(&process, files) {
                Some(Ok(interpreter)) => Translator {
                    interpreter: &interpreter,
                    scan,
                    files,
                }
                .translate(traces),
                Some(Err(hint)) => {
                    let own = traces
                        .iter_mut()
                        .filter(|it| it.thread.pid == Some(process.pid));
                    own.for_each(|trace| trace.hint = Some(hint.clone()));
                }
                None => {}
            }
        }
    }
}

fn handles_sigterm(pid: Pid) -> bool {
    let caught = Status::of(pid).and_then(|status| status.bits("SigCgt"));
    caught.is_some_and(|it| it & 1 << (libc::SIGTERM - 1) != 0)
}
