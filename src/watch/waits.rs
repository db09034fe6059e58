//! Copies a thread's wait into the region, and closes it if the thread ends.

use super::attach;
use super::watcher::{Watcher, write_name};
use core::ffi::c_void;
use rsync_posix_formats::watch::{Mode, Thread, Waiting};

/// A signal handler that has interrupted a hook gets no [`Watcher`], yet its wait may be the one
/// that never ends. The wait alone can be written without disturbing that hook.
#[inline(never)]
fn own_record() -> Option<&'static Thread> {
    let number = attach::number()?;
    Watcher::record_in(attach::current()?, number)
}

pub fn begin(wait: Waiting) {
    Watcher::with_shared_code(|watcher| watcher.begin_wait(wait));
    if let Some(thread) = own_record() {
        thread.wait.begin(
            wait.kind,
            wait.address,
            wait.retakes,
            wait.timed,
            wait.registers,
        );
    }
}

#[cold]
#[inline(never)]
pub fn end() {
    if Watcher::with_shared_code(Watcher::end_wait).is_none()
        && let Some(thread) = own_record()
    {
        thread.wait.end();
    }
}

impl Watcher {
    fn begin_wait(self, wait: Waiting) {
        self.note_bequest(wait.kind, wait.address);
        match self.mode {
            Mode::Profile => self.start_timing_wait(wait.kind, wait.address),
            _ => self.adopt_info(wait.address),
        }
    }

    fn end_wait(self) {
        self.thread.wait.end();
        if self.mode == Mode::Profile {
            self.stop_timing_wait();
        }
    }
}

/// Other destructors may follow and release locks, so the record stays the thread's.
pub extern "C" fn on_thread_exit(_: *mut c_void) {
    Watcher::with_shared_code(|watcher| {
        watcher.end_wait();
        if watcher.thread.holds().next().is_some() {
            write_name(&watcher.thread.who);
        }
        watcher.thread.ended.set(1);
    });
}
