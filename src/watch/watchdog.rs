//! `deadlock=report` and `deadlock=abort`: the library looks for deadlocks itself.
//!
//! It takes two threads. The one that looks opens files all the time, so it has a descriptor table
//! of its own: in the program's, it would race with `dup2` and drop record locks by closing. The
//! other keeps the program's table, for its standard error.

use super::attach;
use super::watcher::Watcher;
use crate::options::OnDeadlock;
use crate::sys::{observe, thread};
use rsync_posix_detect::{Detector, within};
use std::fs::File;
use std::io::Write;
use std::mem::ManuallyDrop;
use std::os::fd::FromRawFd;
use std::sync::{OnceLock, mpsc};

static RESPONSE: OnceLock<OnDeadlock> = OnceLock::new();

pub fn start(response: OnDeadlock) {
    extern "C" fn start_thread() {
        observe::without_signals(|| spawn("rsync-report", Box::new(report_deadlocks)));
    }
    RESPONSE.get_or_init(|| response);
    // In this order, an allocator registers its fork handler first, and is ready when ours runs.
    start_thread();
    // SAFETY: the library is never unloaded.
    unsafe { libc::pthread_atfork(None, None, Some(start_thread)) };
}

/// A program that may have no more threads runs on unwatched.
fn spawn(name: &str, body: Box<dyn FnOnce() + Send>) {
    let _ = std::thread::Builder::new()
        .name(name.into())
        .stack_size(512 << 10)
        .spawn(|| {
            Watcher::ignore_this_thread();
            body();
        });
}

fn report_deadlocks() {
    // Most children of `fork` have called `exec` by then.
    std::thread::sleep(Detector::INTERVAL);
    let (Some(region), Some(settings)) = (attach::region(), attach::settings()) else {
        return;
    };
    let loader = settings.unwinder.loader;
    region.header.own_threads[0].set(thread::id());
    let (sender, reports) = mpsc::channel();
    let look = move || {
        region.header.own_threads[1].set(thread::id());
        observe::leave_descriptor_table();
        within::watch(region, loader, &|report| drop(sender.send(report)));
    };
    spawn("rsync-watch", Box::new(look));
    for without_names in reports {
        let report = within::with_names(without_names, loader);
        // SAFETY: descriptor 2 is only written to, and not closed.
        let _ = ManuallyDrop::new(unsafe { File::from_raw_fd(2) }).write_all(report.as_bytes());
        if RESPONSE.get() == Some(&OnDeadlock::Abort) {
            std::process::abort();
        }
    }
}
