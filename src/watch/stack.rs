//! Records call stacks, at a few nanoseconds a frame.
//!
//! libgcc's unwinder is far too slow for that, and takes locks itself. This one reads the unwind
//! tables once for each return address and keeps the rule.

use super::watcher::Watcher;
use crate::sys::observe;
use core::ops::Range;
use core::sync::atomic::{AtomicU64, Ordering::Relaxed};
use rsync_posix_detector::unwind::{Loader, Rule};
use rsync_posix_formats::watch::{Id, MAX_FRAMES, Registers, mix};

/// Enough to get past a project's own lock wrapper.
const SHORT: usize = 3;
/// A short stack goes on this far through unoptimised code, where wrappers pile up.
const SHORT_UNOPTIMISED: usize = 12;
/// How many frames of ours there may be, when they cannot be told from the program's.
const OWN_FRAMES: usize = 6;

pub struct Unwinder {
    pub loader: Option<Loader>,
    /// Empty if the library is linked statically.
    own_code: Range<u64>,
}

impl Unwinder {
    pub fn new() -> Self {
        let loader = Loader::open();
        let span = |loader: Loader| {
            let here = observe::registers().pc;
            // SAFETY: the module is this one.
            let (span, name) = unsafe {
                loader.with_module(here, |it, _, name| (it.start..it.end, name.to_vec()))
            }?;
            name.rsplit(|&byte| byte == b'/')
                .next()?
                .starts_with(b"librsync")
                .then_some(span)
        };
        Self {
            loader,
            own_code: loader.and_then(span).unwrap_or_default(),
        }
    }

    /// Fills `frames` with at least `wanted` return addresses, if there are that many.
    #[inline(always)]
    fn walk<'a>(
        &self,
        mut frame: Registers,
        frames: &'a mut [u64],
        mut wanted: usize,
    ) -> &'a [u64] {
        let Some(loader) = self.loader else {
            return &[];
        };
        if self.own_code.is_empty() {
            wanted += OWN_FRAMES;
        }
        let mut count = 0;
        loop {
            if count > 0 || !self.own_code.contains(&frame.pc) {
                frames[count] = frame.pc;
                count += 1;
            }
            let rule = cached_rule(loader, frame.pc);
            if count == frames.len() || (count >= wanted && !rule.looks_unoptimised()) {
                break;
            }
            // SAFETY: the unwind tables place the word in a live frame of this thread.
            let read = |address| Some(unsafe { (address as *const u64).read_unaligned() });
            match rule.step(frame, read) {
                Some(caller) => frame = caller,
                None => break,
            }
        }
        &frames[..count]
    }
}

const SET_BITS: u32 = 12;

/// Pairs of the upper bits of a return address and its rule. Relaxed: an entry is one word.
static RULES: [[AtomicU64; 2]; 1 << SET_BITS] = [const { [const { AtomicU64::new(0) }; 2] }; _];

#[inline(always)]
fn cached_rule(loader: Loader, pc: u64) -> Rule {
    #[cold]
    #[inline(never)]
    fn learn(loader: Loader, pc: u64, set: &[AtomicU64; 2]) -> Rule {
        // SAFETY: `pc` comes from this thread's own stack.
        let rule = unsafe { loader.rule(pc) };
        set[1].store(set[0].load(Relaxed), Relaxed);
        set[0].store(pc >> SET_BITS << Rule::BITS | u64::from(rule.0), Relaxed);
        rule
    }
    let set = &RULES[pc as usize % RULES.len()];
    match set
        .iter()
        .map(|entry| entry.load(Relaxed))
        .find(|entry| entry >> Rule::BITS == pc >> SET_BITS)
    {
        Some(entry) => Rule(entry as u32 % (1 << Rule::BITS)),
        None => learn(loader, pc, set),
    }
}

impl Watcher {
    /// The innermost frames of the program.
    #[inline(never)]
    pub fn short_stack(self) -> Id {
        self.short_stack_from(observe::registers())
    }

    /// `frame` is that of a live caller.
    #[inline(always)]
    pub fn short_stack_from(self, frame: Registers) -> Id {
        self.intern(
            self.settings
                .unwinder
                .walk(frame, &mut [0; SHORT_UNOPTIMISED], SHORT),
        )
    }

    /// Whole stacks are many, so they may fill only half of the table.
    pub fn whole_stack(self) -> Id {
        let mut frames = [0; MAX_FRAMES];
        let frames = self
            .settings
            .unwinder
            .walk(observe::registers(), &mut frames, MAX_FRAMES);
        if !self.region.stacks.is_half_full() {
            return self.intern(frames);
        }
        self.region
            .stacks
            .find(key(frames))
            .unwrap_or_else(|| self.intern(&frames[..frames.len().min(SHORT)]))
    }

    #[inline(always)]
    pub fn intern(self, frames: &[u64]) -> Id {
        self.region.stacks.find_or_insert(key(frames), |stack| {
            for (place, &frame) in stack.0.iter().zip(frames) {
                place.set(frame);
                self.note_module(frame);
            }
        })
    }

    /// Records the file that holds `address`, for a report made after the process has ended.
    pub fn note_module(self, address: u64) {
        let (Some(loader), true) = (
            self.settings.unwinder.loader,
            self.settings.outlives_process(),
        ) else {
            return;
        };
        let note = |loaded: &rsync_posix_detector::unwind::LoadedModule, bias, name: &[u8]| {
            let key = name
                .iter()
                .fold(mix(loaded.start, bias ^ loaded.end << 1), |key, &byte| {
                    mix(key, byte.into())
                });
            self.region.modules.find_or_insert(key, |module| {
                module.start.set(loaded.start);
                module.end.set(loaded.end);
                module.bias.set(bias);
                match name {
                    [] => module.path.set(self.region.header.executable.bytes()),
                    [b'/', ..] => module.path.set(name.iter().copied()),
                    _ => {
                        let mut buffer = [0; 512];
                        let directory = observe::read_link(c"/proc/thread-self/cwd", &mut buffer);
                        module
                            .path
                            .set([directory, b"/", name].into_iter().flatten().copied());
                    }
                }
            });
        };
        // SAFETY: the address is of code or a lock that this thread is using.
        unsafe { loader.with_module(address, note) };
    }
}

#[inline(always)]
fn key(frames: &[u64]) -> u64 {
    frames.iter().fold(0, |key, &frame| mix(key, frame))
}
