//! `deadlock=report` and `deadlock=abort`: the library looks for deadlocks itself.
//!
//! It takes two threads. The one that looks opens files all the time, so it has a descriptor table
//! of its own: in the program's, it would race with `dup2` and drop record locks by closing. The
//! other keeps the program's table, for its standard error. It also ends last, because a process's
//! last thread runs `exit`, which flushes the program's files.

use super::attach;
use super::watcher::Watcher;
use crate::options::OnDeadlock;
use crate::sys::{observe, thread};
use core::ffi::{CStr, c_void};
use core::ptr::{null, null_mut};
use rsync_posix_detector::Detector;
use rsync_posix_detector::within::{Host, ThreadBody};
use std::sync::OnceLock;

static SETUP: OnceLock<(extern "C" fn(&Host), OnDeadlock)> = OnceLock::new();

pub fn start(detector: extern "C" fn(&Host), response: OnDeadlock) {
    extern "C" fn start_thread() {
        if let Some(reporter) = observe::without_signals(|| spawn(report, null_mut())) {
            // SAFETY: the thread is ours, and nobody joins it.
            unsafe { libc::pthread_detach(reporter) };
        }
    }
    SETUP.get_or_init(|| (detector, response));
    // In this order, an allocator registers its fork handler first, and is ready when ours runs.
    start_thread();
    // SAFETY: the library is never unloaded.
    unsafe { libc::pthread_atfork(None, None, Some(start_thread)) };
}

/// A program that may have no more threads runs on unwatched.
fn spawn(
    body: extern "C" fn(*mut c_void) -> *mut c_void,
    argument: *mut c_void,
) -> Option<libc::pthread_t> {
    let mut thread = 0;
    // SAFETY: `thread` is writable, and each body is given the argument that it expects.
    (unsafe { libc::pthread_create(&mut thread, null(), body, argument) } == 0).then_some(thread)
}

fn introduce_thread(name: &CStr) {
    Watcher::ignore_this_thread();
    // SAFETY: the name is a C string.
    unsafe { libc::pthread_setname_np(libc::pthread_self(), name.as_ptr()) };
}

extern "C" fn report(_: *mut c_void) -> *mut c_void {
    introduce_thread(c"rsync-report");
    // Most children of `fork` have called `exec` by then.
    std::thread::sleep(Detector::INTERVAL);
    if let (Some(region), Some(settings), Some(&(detector, response))) =
        (attach::region(), attach::settings(), SETUP.get())
    {
        region.header.own_threads[0].set(thread::id());
        detector(&Host {
            region,
            loader: settings.unwinder.loader,
            aborts: response == OnDeadlock::Abort,
            run_on_thread,
        });
    }
    null_mut()
}

extern "C" fn run_on_thread(body: ThreadBody, argument: *mut c_void) {
    extern "C" fn start(call: *mut c_void) -> *mut c_void {
        introduce_thread(c"rsync-watch");
        observe::leave_descriptor_table();
        if let Some(region) = attach::current() {
            region.header.own_threads[1].set(thread::id());
        }
        // SAFETY: the pair below outlives this thread.
        let (body, argument) = unsafe { *call.cast::<(ThreadBody, *mut c_void)>() };
        body(argument);
        null_mut()
    }
    let mut call = (body, argument);
    if let Some(thread) = spawn(start, (&raw mut call).cast()) {
        // SAFETY: the thread is ours, and has not been joined.
        unsafe { libc::pthread_join(thread, null_mut()) };
    }
}
