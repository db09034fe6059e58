//! Settles who serves the standard calls, so that no object ever meets two protocols.
//!
//! Either the library serves them and makes every look-up find it, or it steps aside and passes
//! each call to its next definition. That is decided once, by the constructor or by a call that
//! comes earlier.

mod layouts;
pub mod mutex_calls;
mod namespace;
mod redirect;
mod tools;

pub use mutex_calls::has_sanitizer as has_thread_sanitizer;
pub use tools::{is_time_faked_ahead, real_deadline, real_deadline_for};

use crate::options::{self, Environment, Provider};
use crate::sys::elf::Object;
use crate::sys::glibc::{self, Call};
use crate::sys::{raw, thread, valgrind};
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use core::sync::atomic::{AtomicBool, AtomicUsize};

const UNSETTLED: usize = 0;
const SETTLED: usize = 1;
/// One of those two, or the descriptor of the thread that is deciding.
static PROGRESS: AtomicUsize = AtomicUsize::new(UNSETTLED);

static INITIALISES_SHARED: AtomicBool = AtomicBool::new(true);
static KNOWS_LAYOUTS: AtomicBool = AtomicBool::new(true);

/// Whether any code of the program or of another library may have run.
#[derive(Clone, Copy, PartialEq)]
pub enum Arrival {
    First,
    Later,
}

/// Where a call on `object` has to go, or `None` if it is ours to serve.
#[inline]
pub fn next(call: Call, object: usize) -> Option<usize> {
    settle_if_early();
    glibc::steps_aside().then(|| next_aside(call, object))?
}

#[inline(never)]
fn next_aside(call: Call, object: usize) -> Option<usize> {
    let is_ours = object != 0
        && KNOWS_LAYOUTS.load(Relaxed)
        // SAFETY: the caller passes the first argument of the call.
        && valgrind::unseen(|| unsafe { layouts::is_our_shared(call.subject(), object) });
    Some(call.address()).filter(|&address| address != 0 && !is_ours)
}

/// Whether a new process-shared condvar, rwlock or barrier gets our format.
pub fn initialises_shared() -> bool {
    INITIALISES_SHARED.load(Relaxed)
}

#[inline]
pub fn settle_if_early() {
    // Acquire pairs with the release in `settle`.
    if PROGRESS.load(Acquire) != SETTLED {
        settle(None, Arrival::Later);
    }
}

#[cold]
#[inline(never)]
pub fn settle(environment: Option<Environment>, arrival: Arrival) {
    let this_thread = thread::descriptor();
    loop {
        match PROGRESS.compare_exchange(UNSETTLED, this_thread, Acquire, Acquire) {
            Ok(_) => break,
            // A signal handler, or a wrapper of a string function, cannot wait for its own thread.
            Err(progress) if progress == SETTLED || progress == this_thread => return,
            Err(_) => raw::sleep(100_000),
        }
    }
    options::load_from(environment.unwrap_or_else(Environment::at_start_up));
    if let Some((own, glibc)) = Object::own().zip(Object::glibc()) {
        decide(own, glibc, arrival);
    }
    PROGRESS.store(SETTLED, Release);
}

fn decide(own: Object, glibc: Object, arrival: Arrival) {
    let Some(originals) = glibc.symbols() else {
        return;
    };
    for (call, name) in Call::all() {
        call.set_address(originals.address_of(name).unwrap_or(0));
    }
    let ahead_of_glibc = own.all().take_while(|&object| object != glibc);
    let tools = tools::find(own, ahead_of_glibc.clone());
    let comes_first = ahead_of_glibc.clone().any(|object| object == own);
    // A copy that is linked into the executable and a preloaded one must not both serve.
    let is_second_copy = redirect::is_done(glibc);
    let knows_layouts = is_second_copy || tools.has_race_detector || layouts::are_as_expected();
    let prefers_glibc = options::locks() == Provider::Libc || tools.has_race_detector;

    let is_apart = namespace::is_apart(own);
    KNOWS_LAYOUTS.store(knows_layouts, Relaxed);

    let may_serve = comes_first && knows_layouts && !(prefers_glibc || is_apart);
    let serves = may_serve
        && !(tools.fakes_time || is_second_copy)
        && (arrival == Arrival::First || !redirect::is_too_late(glibc))
        && redirect::to_us(own, glibc);

    let is_linked =
        || own.all().next() == Some(own) || own.all().any(|it| it.needs(redirect::SONAME));
    let initialises_shared = match options::shared() {
        Some(provider) => provider == Provider::Rsync,
        // Unless some copy serves, a look-up can end in glibc, which would misread our format.
        None => (serves || may_serve && is_second_copy) && is_linked(),
    };
    INITIALISES_SHARED.store(initialises_shared && knows_layouts, Relaxed);
    if serves {
        return;
    }
    if !comes_first {
        redirect::from_oldest_condvar_calls(own, glibc);
    } else if !is_apart || namespace::follow_the_host(own, glibc).is_none() {
        let between = ahead_of_glibc.skip_while(|&object| object != own).skip(1);
        for (call, name) in Call::all() {
            if let Some(address) = between.clone().find_map(|it| it.address_of(name)) {
                call.set_address(address);
            }
        }
    }
    glibc::step_aside();
}
