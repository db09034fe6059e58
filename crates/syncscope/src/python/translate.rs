//! Rewrites the traces of a Python process.

use std::collections::{HashMap, HashSet};

use rsync_posix_detector::Pid;
use rsync_posix_detector::blocked::Awaited;
use rsync_posix_detector::holder::HolderState;
use rsync_posix_detector::naming::Namer;
use rsync_posix_detector::report::{self, Action, Lock, Thread, Trace};
use rsync_posix_detector::scan::Scan;
use rsync_posix_formats::watch::Kind;

use super::frame::Frame;
use super::heap::Object;
use super::interpreter::Interpreter;
use super::locks::Wait;
use super::names;
use crate::symbols::Files;

pub struct Translator<'a> {
    pub interpreter: &'a Interpreter,
    pub scan: &'a Scan<'a>,
    pub files: &'a Files,
}

/// What a report should call an object that threads wait for.
struct Label {
    /// What the program called.
    object: Object,
    lock: Option<Object>,
    class: String,
}

impl Translator<'_> {
    pub fn translate(&self, traces: &mut [Trace]) {
        let pid = Some(self.interpreter.heap.process.pid);
        let mut labels = HashMap::new();
        for trace in traces.iter_mut().filter(|it| it.thread.pid == pid) {
            self.translate_stack(trace);
            if let Some((native_id, label)) = self.translate_wait(trace) {
                labels.insert(native_id, label);
            }
        }
        let names = self.names(labels.values().map(|it| it.object).collect());
        for trace in traces {
            self.rename(&mut trace.thread);
            trace.joins.iter_mut().for_each(|it| self.rename(it));
            for step in &mut trace.steps {
                if let Action::Waits { holders, .. } = &mut step.action {
                    let stands_for_process =
                        |state| matches!(state, HolderState::Process | HolderState::OtherEnd);
                    let threads = holders.iter_mut().filter(|it| !stands_for_process(it.1));
                    threads.for_each(|it| self.rename(&mut it.0));
                }
                let label = labels.get(&step.lock.id);
                let is_own_hold = matches!(step.action, Action::Holds) && trace.thread.pid == pid;
                if is_own_hold && (label.is_some() || step.lock.kind == Kind::Semaphore) {
                    let taken =
                        self.taken_at(trace.thread.tid, &step.lock, label.and_then(|it| it.lock));
                    step.stack = taken.unwrap_or_else(|| self.extension_frames(&step.stack));
                }
                let Some(label) = label else {
                    continue;
                };
                // From 3.13 each waiter has a semaphore of its own. Other processes know a named one.
                if step.lock.name.is_none() {
                    step.lock.id =
                        format!("{}:{:x}", self.interpreter.heap.process.pid, label.object);
                    step.lock.location = format!("{:#x}", label.object);
                }
                step.lock.name = names.get(&label.object).cloned().or(step.lock.name.take());
                step.lock.class = Some(label.class.clone());
                (step.lock.origin, step.lock.scope) = (None, None);
            }
            let mut held = HashSet::new();
            trace.steps.retain(|it| {
                !matches!(it.action, Action::Holds) || held.insert(it.lock.id.clone())
            });
        }
    }

    /// Brings into the heap's copy whatever [`translate`](Self::translate) would read.
    pub fn read_ahead(&self) {
        let interpreter = self.interpreter;
        let awaited = |tid| {
            interpreter.thread_name(tid);
            let Awaited::Object(native) = self.scan.blocked(&interpreter.heap.process, tid)?.on
            else {
                return None;
            };
            self.object(tid, interpreter.wait(tid, native.address)?)
        };
        self.names(interpreter.threads().filter_map(awaited).collect());
        interpreter.takings(self.files);
    }

    /// What the program itself has called.
    fn object(&self, tid: Pid, wait: Wait) -> Option<Object> {
        let call = self.interpreter.library_call(tid).map(|it| it.1);
        match wait {
            Wait::Join(None) => None,
            Wait::Lock(lock) => call.or(Some(lock)),
            _ => call.or_else(|| self.interpreter.simple_queue(tid)),
        }
    }

    fn rename(&self, thread: &mut Thread) {
        thread.name = self
            .interpreter
            .thread_name(thread.tid)
            .or(thread.name.take());
    }

    fn names(&self, wanted: HashSet<Object>) -> HashMap<Object, String> {
        if wanted.is_empty() {
            return HashMap::new();
        }
        let interpreter = self.interpreter;
        let frames = interpreter
            .threads()
            .flat_map(|tid| interpreter.stack(tid).iter().rev());
        // The program's own modules before its libraries'.
        let mut frames: Vec<&Frame> = frames
            .filter(|it| !it.is_plumbing(&interpreter.heap))
            .collect();
        frames.sort_by_key(|it| it.file.contains("/lib/python3"));
        names::find(&interpreter.heap, &frames, &wanted)
    }

    /// Keeps the frames of an extension that the thread is in, and drops the interpreter's.
    fn translate_stack(&self, trace: &mut Trace) {
        let (python, Some(position)) = (self.stack(trace.thread.tid, 0, None), &mut trace.position)
        else {
            return;
        };
        if python.is_empty() {
            return;
        }
        position.stack = [self.extension_frames(&position.stack), python].concat();
        let waits = trace
            .steps
            .iter_mut()
            .filter(|it| matches!(it.action, Action::Waits { .. }));
        waits.for_each(|step| step.stack = position.stack.clone());
    }

    fn translate_wait(&self, trace: &mut Trace) -> Option<(String, Label)> {
        let (interpreter, heap, tid) = (self.interpreter, &self.interpreter.heap, trace.thread.tid);
        let Awaited::Object(native) = self.scan.blocked(&heap.process, tid)?.on else {
            return None;
        };
        let native_id = trace.wait()?.lock.id.clone();
        let is_pythons = matches!(native.kind, Kind::Semaphore | Kind::Futex);
        let wait = interpreter
            .wait(tid, native.address)
            .filter(|_| is_pythons)?;
        let lock = match wait {
            Wait::Join(Some(other)) if !native.timed => {
                trace.steps.pop();
                trace.joins = Some(Thread {
                    tid: other,
                    name: None,
                    ..trace.thread
                });
                return None;
            }
            Wait::Join(None) => {
                trace.steps.pop();
                let position = trace.position.as_mut()?;
                (position.activity, position.through) =
                    ("waits for the other threads to end".into(), None);
                return None;
            }
            Wait::Lock(lock) => Some(lock),
            _ => None,
        };
        let call = interpreter.library_call(tid);
        let object = self.object(tid, wait)?;
        let class = interpreter
            .lock_class(object)
            .map(String::from)
            .or_else(|| heap.type_name(object))?;
        let class = class.rsplit('.').next()?.to_string();
        let method = call
            .map(|it| it.0.method())
            .filter(|it| !it.starts_with('_'));
        trace.position.as_mut()?.through = method.map(|method| format!("{class}.{method}"));
        Some((
            native_id,
            Label {
                object,
                lock,
                class,
            },
        ))
    }

    /// The innermost frames, as far as they are not the interpreter's.
    fn extension_frames(&self, stack: &[report::Frame]) -> Vec<report::Frame> {
        let own = self.interpreter.module.path.to_string_lossy();
        let is_extension = |frame: &&report::Frame| {
            frame
                .module
                .as_ref()
                .is_some_and(|it| *it != own && !it.contains("/lib-dynload/"))
        };
        stack.iter().take_while(is_extension).cloned().collect()
    }

    /// `object` is not known if the waiter is in another process: a child, or one that shares it.
    fn taken_at(
        &self,
        tid: Pid,
        lock: &Lock,
        object: Option<Object>,
    ) -> Option<Vec<report::Frame>> {
        let namer = Namer::live(self.files, &self.interpreter.heap.process);
        let is_it = |taken: Object| {
            let native = self
                .interpreter
                .native(taken)
                .map(|it| namer.lock(lock.kind, it, None));
            Some(taken) == object
                || lock.location == format!("{taken:#x}")
                || native.is_some_and(|it| it.location == lock.location)
        };
        let mut takings = self.interpreter.takings(self.files).iter();
        let taking = takings.find(|it| it.tid == tid && is_it(it.lock))?;
        Some(self.stack(tid, taking.frame, taking.line))
    }

    /// From frame `first`, which is put at `line`. The standard library's are left out, unless
    /// there are no others.
    fn stack(&self, tid: Pid, first: usize, line: Option<u32>) -> Vec<report::Frame> {
        let (heap, frames) = (
            &self.interpreter.heap,
            &self.interpreter.stack(tid)[first..],
        );
        let keeps_all = frames.iter().all(|it| it.is_plumbing(heap));
        let lines = [line].into_iter().chain(std::iter::repeat(None));
        let convert = |(frame, line): (&Frame, Option<u32>)| {
            let line = line.or(frame.line);
            report::Frame {
                function: Some(frame.function.clone()),
                file: Some(frame.file.clone()),
                line,
                source: line
                    .and_then(|it| self.files.source_line(&self.interpreter.path_of(frame), it)),
                ..report::Frame::default()
            }
        };
        let shown = frames
            .iter()
            .zip(lines)
            .filter(|it| keeps_all || !it.0.is_plumbing(heap));
        shown.map(convert).collect()
    }
}
