//! Copies a thread's wait into the region, and closes it if the thread ends.

use super::watcher::{Watcher, write_name};
use core::ffi::c_void;
use rsync_posix_formats::watch::{Mode, Waiting};

impl Watcher {
    pub fn begin_wait(self, wait: Waiting) {
        self.thread.wait.begin(
            wait.kind,
            wait.address,
            wait.retakes,
            wait.timed,
            wait.registers,
        );
        match self.mode {
            Mode::Profile => self.start_timing_wait(wait.kind, wait.address),
            _ => self.adopt_info(wait.address),
        }
    }

    pub fn end_wait(self) {
        self.thread.wait.end();
        if self.mode == Mode::Profile {
            self.stop_timing_wait();
        }
    }
}

/// Other destructors may follow and release locks, so the record stays the thread's.
pub extern "C" fn on_thread_exit(_: *mut c_void) {
    Watcher::with(|watcher| {
        watcher.end_wait();
        if watcher.thread.holds().next().is_some() {
            write_name(&watcher.thread.who);
        }
        watcher.thread.ended.set(1);
    });
}
