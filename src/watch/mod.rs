//! The events that deadlock detection and profiling record.
//!
//! Every wait is noted on the thread's own stack, for `syncscope inspect`. All else costs one
//! branch until a setting turns it on. The hooks may run inside `malloc`, the unwinder or a signal
//! handler, so they take no lock and allocate nothing, and a full table only drops the event.
//!
//! An `address` is that of a live object of the given kind, and is never 0.

mod attach;
mod fork;
mod holds;
mod identity;
mod module;
mod object;
mod order;
mod profile;
mod semaphores;
mod stack;
mod unwinder;
mod waits;
mod watchdog;
mod watcher;

pub use holds::Acquisition;
pub use profile::Release;
pub use rsync_posix_formats::watch::{Kind, Wait};
pub use semaphores::Unit;

use crate::options;
use crate::sys::observe;
use crate::sys::tls::per_thread;
use core::sync::atomic::{AtomicBool, Ordering::Relaxed};
use rsync_posix_formats::watch::{CurrentWait, Mode};
use watcher::Watcher;

const HAS_HOOKS: bool = !cfg!(feature = "unwatched");

/// Relaxed: `attach` publishes the settings by itself.
static IS_ON: AtomicBool = AtomicBool::new(false);

#[inline(always)]
pub fn is_on() -> bool {
    HAS_HOOKS && IS_ON.load(Relaxed)
}

/// Acts on the settings. Called once, when the library is loaded.
pub fn start(environment: options::Environment, before_dlopen: impl FnOnce()) {
    let options::Diagnostics {
        on_deadlock,
        session,
    } = *options::diagnostics();
    let watchdog = match (session, on_deadlock) {
        // Under the command, it is the command that looks for deadlocks.
        (Some(_), _) => None,
        (None, Some(response)) => {
            before_dlopen();
            let Some(detector) = module::load(environment) else {
                return;
            };
            Some((detector, response))
        }
        (None, None) => return,
    };
    if attach::configure(session, waits::on_thread_exit) {
        IS_ON.store(true, Relaxed);
        fork::install_handler();
        if let Some((detector, response)) = watchdog {
            watchdog::start(detector, response);
        }
    }
}

per_thread!(fn current_wait() -> CurrentWait);

/// `begin_wait!(kind, address, timed)`: the thread is about to wait. The record is a variable of the
/// enclosing block, which must last as long as the wait.
macro_rules! begin_wait {
    ($kind:expr, $address:expr, $timed:expr $(,)?) => {
        let record = $crate::watch::Wait::default();
        $crate::watch::begin_wait_in(&record, $kind, $address, 0, $timed);
    };
}
pub(crate) use begin_wait;

/// The same for a condition wait, which has released `mutex` and will take it again.
macro_rules! begin_condition_wait {
    ($condvar:expr, $mutex:expr, $timed:expr $(,)?) => {
        let (record, kind) = ($crate::watch::Wait::default(), $crate::watch::Kind::Condvar);
        $crate::watch::begin_wait_in(&record, kind, $condvar, $mutex, $timed);
    };
}
pub(crate) use begin_condition_wait;

/// `record` must stay in place until [`end_wait`], or `syncscope inspect` misses the wait.
#[inline(always)]
pub fn begin_wait_in(record: &Wait, kind: Kind, address: usize, retakes: usize, timed: bool) {
    #[cold]
    #[inline(never)]
    fn publish(record: &Wait) {
        if let Some(wait) = record.read() {
            waits::begin(wait);
        }
    }
    if HAS_HOOKS {
        let registers = observe::registers();
        current_wait().begin(
            record,
            kind,
            address as u64,
            retakes as u64,
            timed,
            registers,
        );
    }
    if is_on() {
        publish(record);
    }
}

#[inline(always)]
pub fn end_wait() {
    if HAS_HOOKS {
        current_wait().end();
    }
    if is_on() {
        waits::end();
    }
}

/// The thread has taken a lock. `blocking` is false if it would have given up in the end.
#[inline(always)]
pub fn acquired(kind: Kind, address: usize, blocking: bool) {
    #[cold]
    #[inline(never)]
    fn record(kind: Kind, address: usize, blocking: bool) {
        if let Some(acquisition) = Acquisition::begin(kind, address, blocking) {
            acquisition.succeed();
        }
    }
    if is_on() {
        record(kind, address, blocking);
    }
}

/// The thread is about to release a lock.
#[inline(always)]
pub fn releasing(kind: Kind, address: usize) {
    #[cold]
    #[inline(never)]
    fn record(kind: Kind, address: usize) {
        Release::begin(kind, address).finish();
    }
    if is_on() {
        record(kind, address);
    }
}

/// The thread is about to wake those who wait for an object that nobody owns.
#[inline(always)]
pub fn signalling(kind: Kind, address: usize) {
    when_on(move |watcher| {
        watcher.note_signal(kind, address as u64);
        if watcher.mode == Mode::Profile {
            watcher.charge_signal(kind, address as u64);
        }
    });
}

/// The thread makes a call that may wait for an object that nobody owns.
#[inline(always)]
pub fn using(kind: Kind, address: usize) {
    when_on_in(Mode::Profile, move |watcher| {
        watcher.count_use(kind, address as u64)
    });
}

#[inline(always)]
pub fn created(kind: Kind, address: usize) {
    when_on(move |watcher| {
        if kind == Kind::Semaphore {
            watcher.begin_history(address as u64, true);
        }
        watcher.drop_own_hold(address as u64);
        watcher.create(kind, address as u64, 0);
    });
}

/// The thread has opened a named semaphore, which its process may have open already.
#[inline(always)]
pub fn opened(address: usize, name: &[u8]) {
    when_on(move |watcher| {
        let (address, name) = (address as u64, watcher.intern_name(name));
        let is_new = watcher.begin_history(address, false);
        let known = watcher.region.locks.get(address);
        if is_new || known.is_none_or(|info| info.origin.name() != name) {
            watcher.create(Kind::Semaphore, address, name);
        }
    });
}

/// The thread is about to try to destroy a lock.
#[inline(always)]
pub fn destroying(kind: Kind, address: usize) {
    when_on_in(Mode::Check, move |watcher| {
        watcher.check_destruction(kind, address as u64)
    });
}

/// The object is no more; its memory is not touched.
#[inline(always)]
pub fn destroyed(_kind: Kind, address: usize) {
    when_on(move |watcher| {
        watcher.drop_own_hold(address as u64);
        watcher.region.locks.remove(address as u64);
    });
}

#[inline(always)]
fn when_on(event: impl FnOnce(Watcher)) {
    #[cold]
    #[inline(never)]
    fn record(event: impl FnOnce(Watcher)) {
        Watcher::with_shared_code(event);
    }
    if is_on() {
        record(event);
    }
}

#[inline(always)]
fn when_on_in(mode: Mode, event: impl FnOnce(Watcher)) {
    when_on(move |watcher| {
        if watcher.mode == mode {
            event(watcher);
        }
    });
}
