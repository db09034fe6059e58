//! Records call stacks, and the modules that they run through.

use super::watcher::Watcher;
use crate::sys::file;
use rsync_posix_formats::watch::{Id, MAX_FRAMES, Registers, mix};

/// Enough to get past a project's own lock wrapper.
const SHORT: usize = 3;
/// A short stack goes on this far through unoptimised code, where wrappers pile up.
const SHORT_UNOPTIMISED: usize = 12;

impl Watcher {
    /// The innermost frames of the program.
    #[inline(never)]
    pub fn short_stack(self) -> Id {
        self.intern_rare(
            self.settings
                .unwinder
                .walk_from_here(&mut [0; SHORT_UNOPTIMISED], SHORT),
        )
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
            .walk_from_here(&mut frames, MAX_FRAMES);
        if !self.region.stacks.is_half_full() {
            return self.intern_rare(frames);
        }
        self.region
            .stacks
            .find(key(frames))
            .unwrap_or_else(|| self.intern_rare(&frames[..frames.len().min(SHORT)]))
    }

    #[inline(never)]
    pub fn intern_rare(self, frames: &[u64]) -> Id {
        self.intern(frames)
    }

    #[inline(always)]
    fn intern(self, frames: &[u64]) -> Id {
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
                        let directory = file::read_link(c"/proc/thread-self/cwd", &mut buffer)
                            .unwrap_or_default();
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
