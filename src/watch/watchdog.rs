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
use rsync_posix_detector::unwind::Loader;
use rsync_posix_detector::{Detector, within};
use rsync_posix_formats::watch::Region;
use std::fs::File;
use std::io::Write;
use std::mem::ManuallyDrop;
use std::os::fd::FromRawFd;
use std::sync::OnceLock;

static RESPONSE: OnceLock<OnDeadlock> = OnceLock::new();

/// Lent to the looking thread until it has found something.
struct Lookout {
    region: &'static Region,
    loader: Option<Loader>,
    detector: Detector,
    alarm: Option<within::Alarm>,
}

pub fn start(response: OnDeadlock) {
    extern "C" fn start_thread() {
        if let Some(reporter) = observe::without_signals(|| spawn(report, null_mut())) {
            // SAFETY: the thread is ours, and nobody joins it.
            unsafe { libc::pthread_detach(reporter) };
        }
    }
    RESPONSE.get_or_init(|| response);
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
    let (Some(region), Some(settings)) = (attach::region(), attach::settings()) else {
        return null_mut();
    };
    region.header.own_threads[0].set(thread::id());
    let mut lookout = Lookout {
        region,
        loader: settings.unwinder.loader,
        detector: Detector::default(),
        alarm: None,
    };
    while let Some(looker) = spawn(look, (&raw mut lookout).cast()) {
        // SAFETY: the thread is ours, and has not been joined.
        unsafe { libc::pthread_join(looker, null_mut()) };
        let Some(alarm) = lookout.alarm.take() else {
            break;
        };
        let text = within::with_names(alarm.text, lookout.loader);
        // SAFETY: descriptor 2 is only written to, and not closed.
        let _ = ManuallyDrop::new(unsafe { File::from_raw_fd(2) }).write_all(text.as_bytes());
        if alarm.is_deadlock && RESPONSE.get() == Some(&OnDeadlock::Abort) {
            std::process::abort();
        }
    }
    null_mut()
}

extern "C" fn look(lookout: *mut c_void) -> *mut c_void {
    introduce_thread(c"rsync-watch");
    observe::leave_descriptor_table();
    // SAFETY: `report` leaves its lookout alone until it has joined this thread.
    let lookout = unsafe { &mut *lookout.cast::<Lookout>() };
    lookout.region.header.own_threads[1].set(thread::id());
    lookout.alarm = within::watch(lookout.region, lookout.loader, &mut lookout.detector);
    null_mut()
}
