//! Walks call stacks, at a few nanoseconds a frame.
//!
//! libgcc's unwinder is far too slow for that, and takes locks itself. This one reads the unwind
//! tables once for each return address and keeps the rule.

use crate::sys::observe;
use core::ops::Range;
use core::sync::atomic::{AtomicU64, Ordering::Relaxed};
use rsync_posix_detector::unwind::{Loader, Rule};
use rsync_posix_formats::watch::Registers;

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

    /// One copy of [`walk`](Self::walk), for all but the path of a mutex.
    #[inline(never)]
    pub fn walk_from_here<'a>(&self, frames: &'a mut [u64], wanted: usize) -> &'a [u64] {
        /// The calls that lead here, beyond [`OWN_FRAMES`].
        const DETOUR: usize = 3;
        let detour = if self.own_code.is_empty() { DETOUR } else { 0 };
        self.walk(observe::registers(), frames, wanted + detour)
    }

    /// Fills `frames` with at least `wanted` return addresses, if there are that many.
    #[inline(always)]
    pub fn walk<'a>(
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
