//! What a Python thread waits for, and which thread holds a lock.

use std::path::Path;

use rsync_posix_detector::Pid;
use rsync_posix_detector::blocked::Evidence;

use super::frame::{Frame, receiver};
use super::heap::Object;
use super::interpreter::{Interpreter, Taking};
use super::names;
use crate::symbols::Files;

/// How far up a frame's stack the object of a call is looked for.
const OPERANDS: u64 = 48;
/// In a lock: the semaphore, or from 3.13 a mutex of one byte. In an `RLock`, then its owner.
const NATIVE: u64 = 16;
const OWNER: u64 = 24;

#[derive(Clone, Copy)]
pub enum Wait {
    /// A `Lock`, an `RLock`, or one of `multiprocessing`'s.
    Lock(Object),
    /// For a thread, or at exit for all.
    Join(Option<Pid>),
    Event,
    /// For a queue, a condition or the like.
    Signal,
}

impl Interpreter {
    /// The method of the standard library that the program has called, with its object.
    pub fn library_call(&self, tid: Pid) -> Option<(&Frame, Object)> {
        let frames = self
            .stack(tid)
            .iter()
            .take_while(|it| it.is_plumbing(&self.heap));
        let calls =
            frames.filter(|it| !["_bootstrap", "_bootstrap_inner", "run"].contains(&it.method()));
        calls
            .filter_map(|frame| Some((frame, frame.local(&self.heap, "self")?)))
            .last()
    }

    /// `word` is the address of the semaphore on which the thread sleeps.
    pub fn wait(&self, tid: Pid, word: u64) -> Option<Wait> {
        let (heap, innermost) = (&self.heap, self.stack(tid).first()?);
        if innermost.is_plumbing(heap) {
            match innermost.method() {
                "_shutdown" => return Some(Wait::Join(None)),
                "join" | "_wait_for_tstate_lock" => {
                    let ident = heap.attribute(innermost.local(heap, "self")?, "_ident");
                    if let Some(ident) = ident.and_then(|it| heap.number(it)) {
                        return Some(Wait::Join(self.thread_with_ident(ident)));
                    }
                }
                "wait" => {
                    let class = self.library_call(tid).and_then(|it| heap.type_name(it.1));
                    return Some(if class.as_deref() == Some("Event") {
                        Wait::Event
                    } else {
                        Wait::Signal
                    });
                }
                _ => {}
            }
        }
        // A thread that waits for a mutex sleeps on a semaphore of its own, beside the mutex's address.
        let parked = heap
            .word(word, 8u64.wrapping_neg())
            .filter(|_| heap.layout.minor >= 13);
        let parked = parked.and_then(|mutex| self.lock_in(mutex.wrapping_sub(NATIVE)));
        let operands = (0..OPERANDS).filter_map(|slot| innermost.operand(heap, slot));
        let mut locks = operands.filter_map(|it| self.lock_in(receiver(heap, it).unwrap_or(it)));
        let lock = locks
            .find(|&lock| self.native(lock) == Some(word))
            .or(parked);
        Some(lock.map_or(Wait::Signal, Wait::Lock))
    }

    /// Its methods are written in C, and have no frames.
    pub fn simple_queue(&self, tid: Pid) -> Option<Object> {
        let (heap, innermost) = (&self.heap, self.stack(tid).first()?);
        let operands = (0..OPERANDS).filter_map(|slot| innermost.operand(heap, slot));
        let mut objects = operands.map(|it| receiver(heap, it).unwrap_or(it));
        objects.find(|&it| heap.type_name(it).as_deref() == Some("_queue.SimpleQueue"))
    }

    /// The address of a lock's semaphore, if it has one.
    pub fn native(&self, lock: Object) -> Option<u64> {
        self.heap.word(lock, NATIVE)
    }

    pub fn lock_class(&self, object: Object) -> Option<&'static str> {
        match &*self.heap.type_name(object)? {
            "_thread.lock" => Some("Lock"),
            "_thread.RLock" => Some("RLock"),
            "_multiprocessing.SemLock" => Some("SemLock"),
            _ => None,
        }
    }

    /// The object itself if it is a lock, or the one inside a `Condition` or the like.
    fn lock_in(&self, object: Object) -> Option<Object> {
        let inner = ["_lock", "_semlock"].into_iter().filter_map(|name| {
            let is_wrapper =
                ["Condition", "Lock", "RLock"].contains(&&*self.heap.type_name(object)?);
            self.heap.attribute(object, name).filter(|_| is_wrapper)
        });
        [object]
            .into_iter()
            .chain(inner)
            .find(|&it| self.lock_class(it).is_some())
    }

    /// A `Lock` does not know its holder, but that thread's frames do.
    pub fn holder(&self, lock: Object, waiter: Pid, files: &Files) -> Option<(Pid, Evidence)> {
        match self.lock_class(lock)? {
            "RLock" => {
                return Some((
                    self.thread_with_ident(self.heap.word(lock, OWNER)?)?,
                    Evidence::Owned,
                ));
            }
            // Its holder may be in another process.
            "SemLock" => return None,
            _ => {}
        }
        let takings: Vec<&Taking> = self
            .takings(files)
            .iter()
            .filter(|it| it.lock == lock)
            .collect();
        let best = takings.iter().max_by_key(|it| it.is_scoped)?;
        let evidence = match best.is_scoped {
            true => Evidence::Scoped,
            false if best.tid == waiter => Evidence::Weak,
            false => Evidence::Unreturned,
        };
        let mut rivals = takings.iter().filter(|it| it.is_scoped == best.is_scoped);
        rivals
            .all(|it| it.tid == best.tid)
            .then_some((best.tid, evidence))
    }

    pub fn takings(&self, files: &Files) -> &[Taking] {
        self.takings.get_or_init(|| {
            self.threads()
                .flat_map(|tid| self.takings_by(tid, files))
                .collect()
        })
    }

    /// Outermost frame first.
    fn takings_by(&self, tid: Pid, files: &Files) -> Vec<Taking> {
        let (heap, stack) = (&self.heap, self.stack(tid));
        let mut takings = Vec::new();
        for (index, frame) in stack.iter().enumerate().rev() {
            if frame.is_plumbing(heap) && frame.method() == "wait" {
                // A condition's lock is free while it is awaited.
                let released = frame.local(heap, "self").and_then(|it| self.lock_in(it));
                takings.retain(|it: &Taking| Some(it.lock) != released);
                continue;
            }
            let scoped = frame
                .contexts(heap)
                .into_iter()
                .map(|(object, line)| (object, line, true));
            let explicit = self
                .acquired_in(frame, files)
                .into_iter()
                .map(|(object, line)| (object, Some(line), false));
            takings.extend(
                scoped
                    .chain(explicit)
                    .filter_map(|(object, line, is_scoped)| {
                        let lock = self.lock_in(object)?;
                        Some(Taking {
                            tid,
                            lock,
                            frame: index,
                            line,
                            is_scoped,
                        })
                    }),
            );
        }
        takings
    }

    /// A call of `acquire` leaves no trace in memory, so this reads the function's source up to the
    /// present line, for statements `NAME.acquire()` that no `NAME.release()` follows.
    fn acquired_in(&self, frame: &Frame, files: &Files) -> Vec<(Object, u32)> {
        let source = files.source(&self.path_of(frame));
        let mut open: Vec<(&str, u32)> = Vec::new();
        for number in frame.lines_before(&self.heap) {
            let line = source.get((number as usize).wrapping_sub(1));
            let statement = line
                .and_then(|it| it.split('#').next())
                .unwrap_or_default()
                .trim_end();
            if let Some(name) = statement.strip_suffix(".acquire()") {
                open.push((name, number));
            } else if let Some(name) = statement.strip_suffix(".release()") {
                open.retain(|it| it.0 != name);
            }
        }
        let resolve = |(name, line)| Some((names::resolve(&self.heap, frame, name)?, line));
        open.into_iter().filter_map(resolve).collect()
    }

    /// Where we can open a frame's source file.
    pub fn path_of(&self, frame: &Frame) -> std::path::PathBuf {
        let base = if frame.file.starts_with('/') {
            "root"
        } else {
            "cwd"
        };
        Path::new(&format!("/proc/{}/{base}", self.heap.process.pid))
            .join(frame.file.trim_start_matches('/'))
    }
}
