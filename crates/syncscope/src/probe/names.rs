//! Names the objects that no symbol does: streams, and those on a stack or the heap.

use std::collections::HashSet;
use std::rc::Rc;
use std::time::Duration;

use gimli::X86_64;
use rsync_posix_detector::Pid;
use rsync_posix_detector::module::Module;
use rsync_posix_detector::naming::{Namer, Symbols, is_plumbing};
use rsync_posix_detector::process::Process;
use rsync_posix_detector::report::Lock;
use rsync_posix_formats::watch::{Kind, Waiting};

use super::interrupt;
use super::sample::{Pulse, Sample};
use super::state::{Name, Prober, Root};
use super::unwind::RawFrame;
use crate::symbols::{Machine, Read, Scope, Variable};

/// A report lists no more threads than this that have one stack, so no more objects are named.
const NAMES_FOR_A_STACK: usize = 16;
/// How many different stacks are searched for variables.
const STACKS: usize = 32;
/// How many sleeping threads are stopped for one report, and how long each may take to stop.
const STOPS: usize = 8;
const TIMEOUT: Duration = Duration::from_millis(50);
const MAX_STREAMS: usize = 4096;

impl Prober {
    pub(super) fn improve_name(
        &self,
        process: &Process,
        tid: Pid,
        wait: &Waiting,
        lock: &mut Lock,
    ) {
        match (wait.kind, &lock.name) {
            (Kind::Stream, _) => lock.name = self.stream_name(process, wait.address),
            (Kind::Initialiser, Some(guard)) => lock.name = Some(guarded(guard).into()),
            (_, Some(name)) if !name.contains("__waiter_pool") => {}
            _ => {
                let key = (process.pid, wait.address);
                let known = self.names.borrow().names.get(&key).cloned();
                let name = known.unwrap_or_else(|| self.find_name(process, tid, wait));
                self.names.borrow_mut().names.insert(key, name.clone());
                if let Some((name, scope)) = name {
                    (lock.name, lock.scope) = (Some(name), scope);
                }
            }
        }
    }

    /// glibc lists its open streams.
    fn stream_name(&self, process: &Process, lock: u64) -> Option<String> {
        const NEXT: u64 = 0x68;
        const DESCRIPTOR: u64 = 0x70;
        const LOCK: u64 = 0x88;
        let field = |stream: u64, offset| process.read_u64(stream.checked_add(offset)?);
        let head = |it: &Module| Some(it.bias.wrapping_add(self.files.export(it, "_IO_list_all")?));
        let first = process.read_u64(process.modules().iter().find_map(head)?);
        let streams = std::iter::successors(first, |&stream| field(stream, NEXT));
        let stream = (streams.take(MAX_STREAMS)).find(|&it| field(it, LOCK) == Some(lock))?;
        Some(match field(stream, DESCRIPTOR)? as i32 {
            standard @ 0..=2 => ["stdin", "stdout", "stderr"][standard as usize].into(),
            number => {
                let path = std::fs::read_link(format!("/proc/{}/fd/{number}", process.pid));
                path.ok()?.to_string_lossy().into_owned()
            }
        })
    }

    fn find_name(&self, process: &Process, tid: Pid, wait: &Waiting) -> Option<Name> {
        let sample = self.shown(process, tid)?;
        let frames = &self.stack(process, tid, &sample).frames;
        {
            let mut cache = self.names.borrow_mut();
            let attempts = cache.attempts.entry(addresses(frames)).or_default();
            *attempts += 1;
            (*attempts <= NAMES_FOR_A_STACK).then_some(())?;
        }
        let search = || self.search(process, tid, wait);
        search().or_else(|| {
            let threads = [process.threads[0], tid].into_iter();
            let stopped = threads.filter(|&it| self.complete_registers(process, it));
            (stopped.count() > 0).then(search)?
        })
    }

    /// Optimised code keeps pointers in registers that the kernel shows only to a tracer. A stop
    /// goes unnoticed by a futex wait that has no deadline and whose word is as it expects.
    fn complete_registers(&self, process: &Process, tid: Pid) -> bool {
        let complete = || {
            let sample = self.sample(tid).filter(|it| it.may_be_blocked())?;
            let (call, context) = (sample.call?, sample.context.as_ref()?);
            let is_plain =
                [libc::FUTEX_WAIT, libc::FUTEX_WAIT_BITSET].contains(&call.futex_operation()?);
            let has_variables = |frame| {
                let scopes = self.scopes(process, frame, &|_| None);
                scopes.is_some_and(|it| !it.1.is_empty())
            };
            let is_worthwhile = is_plain
                && !self.is_memory
                && self.names.borrow().stops < STOPS
                && context.registers.get(X86_64::RBX).is_none()
                && self
                    .stack(process, tid, &sample)
                    .frames
                    .iter()
                    .any(has_variables)
                && process.read_u32(call.arguments[0]) == Some(call.arguments[2] as u32)
                && sample.is_current(&Pulse::of(tid)?);
            is_worthwhile.then_some(())?;
            self.names.borrow_mut().stops += 1;
            let context = interrupt::context_of(process.memory(), tid, TIMEOUT).ok()?;
            let pulse = sample.pulse.clone();
            self.keep(
                tid,
                &Sample::new(process, tid, pulse, Some(call), Some(context)).into(),
            );
            self.names.borrow_mut().common_roots.remove(&process.pid)
        };
        complete().is_some()
    }

    fn search(&self, process: &Process, tid: Pid, wait: &Waiting) -> Option<Name> {
        let sample = self.shown(process, tid)?;
        let frames = &self.stack(process, tid, &sample).frames;
        let first = process
            .threads
            .first()
            .and_then(|&it| self.shown(process, it));
        let read = |address| match &first {
            Some(first) if !sample.has_copied(address) => first.word(process, address),
            _ => sample.word(process, address),
        };
        let (common, own) = (
            self.common_roots(process),
            self.roots(process, tid, &sample),
        );
        let roots: Vec<&Root> = common.iter().chain(&own).collect();
        // A parameter stands for another object in each call.
        let made: Vec<&Root> = (roots.iter().copied())
            .filter(|it| !it.variable.is_parameter)
            .collect();
        let is_futex = matches!(wait.kind, Kind::Futex | Kind::FutexLock);
        let receiver = is_futex.then(|| self.receiver(process, frames, wait.address, &read));
        let mut targets = receiver.flatten().into_iter().chain([wait.address]);
        targets.find_map(|target| {
            let module = process.module_at(target).filter(|_| target != wait.address);
            let global =
                module.and_then(|it| self.files.variable(it, target.wrapping_sub(it.bias)));
            global
                .map(|name| (name, None))
                .or_else(|| self.route(&made, target, &read))
                .or_else(|| self.route(&roots, target, &read))
        })
    }

    /// Each module has its own types, and so its own search.
    fn route(&self, roots: &[&Root], target: u64, read: Read) -> Option<Name> {
        let mut searched = HashSet::new();
        let modules = roots.iter().map(|root| &root.module);
        let routes = modules
            .filter(|it| searched.insert(it.bias))
            .filter_map(|module| {
                let roots: Vec<&&Root> = roots
                    .iter()
                    .filter(|it| it.module.bias == module.bias)
                    .collect();
                let variables: Vec<&Variable> = roots.iter().map(|it| &it.variable).collect();
                let route = self
                    .files
                    .with_variables(module, |it| it.route(&variables, target, read))?;
                Some((route.hops, (route.path, roots[route.from].function.clone())))
            });
        Some(routes.min_by_key(|route| route.0)?.1)
    }

    /// The object whose method the program called, if the word is not part of it: a channel, say,
    /// whose receiver sleeps on a word of its thread.
    fn receiver(
        &self,
        process: &Process,
        frames: &[RawFrame],
        word: u64,
        read: Read,
    ) -> Option<u64> {
        let mut receiver = None;
        'frames: for frame in frames {
            let Some((module, scopes)) = self.scopes(process, frame, read) else {
                continue;
            };
            for scope in scopes.iter().rev() {
                if !scope.is_library {
                    break 'frames;
                }
                let this = scope
                    .variables
                    .iter()
                    .find(|it| ["self", "this"].contains(&&*it.name));
                let object = this.and_then(|this| {
                    self.files
                        .with_variables(module, |it| it.pointee(this, read))
                });
                receiver = object.or(receiver);
            }
        }
        let (start, size) = receiver?;
        (word.wrapping_sub(start) >= size).then_some(start)
    }

    /// The globals of the modules in use, then the locals of the first thread and of others.
    /// An object tends to have its best name where it was made.
    fn common_roots(&self, process: &Process) -> Rc<[Root]> {
        if let Some(known) = self.names.borrow().common_roots.get(&process.pid) {
            return known.clone();
        }
        let (mut stacks, mut locals) = (HashSet::new(), Vec::new());
        let mut modules: Vec<&Module> = Vec::new();
        for &tid in &process.threads {
            let Some(sample) = self.shown(process, tid).filter(|_| stacks.len() < STACKS) else {
                continue;
            };
            let frames = &self.stack(process, tid, &sample).frames;
            if stacks.insert(addresses(frames)) {
                locals.extend(self.roots(process, tid, &sample));
                modules.extend(frames.iter().filter_map(|it| own_module(process, it)));
            }
        }
        modules.sort_by_key(|module| module.bias);
        modules.dedup_by_key(|module| module.bias);
        let globals = modules.into_iter().flat_map(|module| {
            let all = self
                .files
                .with_variables(module, |it| Some(it.globals(module.bias)));
            all.into_iter().flatten().map(|variable| Root {
                variable,
                module: module.clone(),
                function: None,
            })
        });
        let roots: Rc<[Root]> = globals.chain(locals).collect();
        (self.names.borrow_mut().common_roots).insert(process.pid, roots.clone());
        roots
    }

    /// The locals of a thread, outermost first.
    fn roots(&self, process: &Process, tid: Pid, sample: &Sample) -> Vec<Root> {
        let (namer, mut roots) = (Namer::live(&*self.files, process), Vec::new());
        for frame in self.stack(process, tid, sample).frames.iter().rev() {
            let read = |address| sample.word(process, address);
            let Some((module, scopes)) = self.scopes(process, frame, &read) else {
                continue;
            };
            let functions = namer.frames_at(frame.address).into_iter().rev();
            for (scope, function) in scopes.into_iter().zip(functions) {
                if !scope.is_library && !is_plumbing(&function) {
                    roots.extend(scope.variables.into_iter().map(|variable| Root {
                        variable,
                        module: module.clone(),
                        function: function.function.clone(),
                    }));
                }
            }
        }
        roots
    }

    fn scopes<'a>(
        &self,
        process: &'a Process,
        frame: &RawFrame,
        read: Read,
    ) -> Option<(&'a Module, Vec<Scope>)> {
        let module = own_module(process, frame)?;
        let machine = Machine {
            registers: &frame.registers,
            read,
            cfa: frame.extent.as_ref().map(|extent| extent.end),
            frame_base: None,
            bias: module.bias,
        };
        let offset = frame.address.wrapping_sub(module.bias);
        let scopes = self
            .files
            .with_variables(module, |it| Some(it.scopes(offset, machine)));
        Some((module, scopes?))
    }
}

fn addresses(frames: &[RawFrame]) -> Vec<u64> {
    frames.iter().map(|frame| frame.address).collect()
}

/// The debug information of the runtime and of the library is large, and names nothing of use.
fn own_module<'a>(process: &'a Process, frame: &RawFrame) -> Option<&'a Module> {
    process
        .module_at(frame.address)
        .filter(|it| it.is_the_programs())
}

/// From the demangled name of a guard to that of its variable.
fn guarded(guard: &str) -> &str {
    let braced = || guard.strip_prefix("{guard variable(")?.strip_suffix(")}");
    (guard.strip_prefix("guard variable for ").or_else(braced)).unwrap_or(guard)
}
