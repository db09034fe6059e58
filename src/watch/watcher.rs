//! A thread's record in the region, from its first event to its end.

use super::attach::{self, Settings};
use crate::sys::tls::per_thread;
use crate::sys::{liveness, observe, thread};
use core::cell::Cell;
use core::sync::atomic::Ordering::{Relaxed, SeqCst};
use core::sync::atomic::{AtomicUsize, compiler_fence};
use rsync_posix_formats::watch::{MAX_THREADS, Mode, Region, Thread, ThreadName};

struct Local {
    /// Inside a hook, whose work a signal handler's lock calls must not disturb.
    is_busy: Cell<bool>,
    /// The attachment that `record` was made in: after a `fork`, the parent's. 0 for none.
    attachment: Cell<u8>,
    /// An index into the region's threads. Out of range if none was left.
    record: Cell<u16>,
}

const _: () = assert!(MAX_THREADS <= u16::MAX as usize);

per_thread!(fn local() -> Local);

/// What a hook works with.
#[derive(Clone, Copy)]
pub struct Watcher {
    pub mode: Mode,
    pub settings: &'static Settings,
    pub region: &'static Region,
    pub thread: &'static Thread,
}

impl Watcher {
    /// Runs `event`, unless this thread's events cannot be recorded just now.
    #[inline(always)]
    pub fn with<R>(event: impl FnOnce(Self) -> R) -> Option<R> {
        let local = local();
        if local.is_busy.replace(true) {
            return None;
        }
        compiler_fence(SeqCst);
        let result = Self::current(local).map(event);
        compiler_fence(SeqCst);
        local.is_busy.set(false);
        result
    }

    /// The same in less code, for events that are not on the path of a mutex.
    #[inline(always)]
    pub fn with_shared_code<R>(event: impl FnOnce(Self) -> R) -> Option<R> {
        #[inline(never)]
        fn enter() -> Option<Watcher> {
            let watcher = Watcher::with(|watcher| watcher)?;
            local().is_busy.set(true);
            compiler_fence(SeqCst);
            Some(watcher)
        }
        let result = event(enter()?);
        compiler_fence(SeqCst);
        local().is_busy.set(false);
        Some(result)
    }

    /// The thread's record in `region`, which is that of attachment `number`. It is there for a
    /// signal handler that has interrupted a hook, and for a child that has just been forked.
    pub fn record_in(region: &'static Region, number: u8) -> Option<&'static Thread> {
        let local = local();
        let record = region.threads.get(usize::from(local.record.get()));
        record.filter(|_| local.attachment.get() == number)
    }

    /// For the library's own threads.
    pub fn ignore_this_thread() {
        local().is_busy.set(true);
    }

    #[inline(always)]
    fn current(local: &Local) -> Option<Self> {
        let settings = attach::settings()?;
        if attach::number() != Some(local.attachment.get()) {
            register_thread(local, settings)?;
        }
        let region = attach::current()?;
        Some(Self {
            mode: settings.mode,
            settings,
            region,
            thread: region.threads.get(usize::from(local.record.get()))?,
        })
    }
}

pub fn write_name(who: &ThreadName) {
    who.tid.set(thread::id());
    who.name.set(observe::thread_name());
}

#[cold]
fn register_thread(local: &Local, settings: &Settings) -> Option<()> {
    let tid = thread::id();
    // A child of the bare `fork` system call has its parent's thread id.
    if tid != observe::kernel_thread_id() {
        return None;
    }
    let region = attach::region();
    let record = region.and_then(|region| claim_record(region, tid));
    if let Some(record) = record {
        record.wait.end();
        record.waiting_since.set(0);
        record.top.set(0);
        record.unlisted.set(0);
        record.ended.set(0);
        record.semaphores_used.set(0);
        record.used_before_signal.set(0);
        record.who.tid.set(tid);
        if settings.outlives_process() {
            write_name(&record.who);
        }
    }
    if let Some(key) = settings.exit_key {
        // SAFETY: the key is live. The value only has to differ from null.
        unsafe { libc::pthread_setspecific(key, core::ptr::dangling()) };
    }
    let index = |(region, record): (&Region, &Thread)| {
        (core::ptr::from_ref(record).addr() - region.threads.as_ptr().addr()) / size_of::<Thread>()
    };
    local
        .record
        .set(region.zip(record).map_or(MAX_THREADS, index) as u16);
    local.attachment.set(attach::number()?);
    Some(())
}

/// Prefers the record of a thread that has ended with nothing left to report.
fn claim_record(region: &'static Region, tid: u32) -> Option<&'static Thread> {
    let header = &region.header;
    let unused = || {
        let next = |used| ((used as usize) < region.threads.len()).then(|| used + 1);
        region.threads.get(
            header
                .threads_used
                .0
                .fetch_update(Relaxed, Relaxed, next)
                .ok()? as usize,
        )
    };
    let record = recycle(region, tid, |record| {
        record.ended.get() != 0 && record.unreleased().next().is_none()
    })
    .or_else(unused)
    .or_else(|| {
        let record = recycle(region, tid, |_| true)?;
        header
            .forgotten_threads
            .add(record.unreleased().next().is_some().into());
        Some(record)
    });
    header.threads_met.add(record.is_some().into());
    header.dropped_threads.add(record.is_none().into());
    record
}

/// Tries a few records, taking up where the last thread left off.
fn recycle(
    region: &'static Region,
    tid: u32,
    is_eligible: impl Fn(&Thread) -> bool,
) -> Option<&'static Thread> {
    const TRIES: usize = 16;
    static NEXT: AtomicUsize = AtomicUsize::new(0);
    let records = region.threads();
    (0..TRIES.min(records.len()))
        .map(|_| &records[NEXT.fetch_add(1, Relaxed) % records.len()])
        .find(|record| {
            let earlier = record.who.tid.get();
            earlier != 0
                && is_eligible(record)
                && !liveness::exists_by_scheduler(earlier)
                && record.who.tid.replace_if(earlier, tid)
        })
}
