//! What runs when the library is loaded, usually before any other constructor. Lock calls can still
//! come earlier, and do not depend on it.

use super::{fatal, standard};
use crate::binding::{self, Arrival};
use crate::options::{self, Environment};
use crate::sys::clock::Clock;
use crate::sys::elf::Object;
use crate::sys::stderr::write_error_line;
use crate::sys::{fork, next, sandbox, sched};
use crate::watch;
use core::ffi::{c_char, c_int};

type Strings = *const *const c_char;

#[used]
#[unsafe(link_section = ".init_array.00101")]
static CONSTRUCTOR: extern "C" fn(c_int, Strings, Strings) = start;

extern "C" fn start(count: c_int, arguments: Strings, variables: Strings) {
    // Only the library that asked to be first runs before glibc's own constructor.
    let arrival = match Environment::current() {
        None if !variables.is_null() => Arrival::First,
        _ => Arrival::Later,
    };
    // SAFETY: the dynamic loader passes the environment.
    let environment = unsafe { Environment::adopt(variables) };
    binding::settle(Some(environment), arrival);
    fatal::install_hook();
    #[cfg(not(feature = "archive"))]
    super::unwinder::bind_if_loaded();
    fork::install_handlers();
    prepare_waiting();
    // Its wrappers crash until its own constructor has run.
    if !binding::has_thread_sanitizer() {
        fork::process_mark();
        crate::sys::thread::find_cancel_flags();
        watch::start(environment, || {
            // `dlopen` would run glibc's constructors now, without the arguments and environment.
            if let (Arrival::First, Some(glibc)) = (arrival, Object::glibc()) {
                // SAFETY: the loader's own arguments. glibc's constructors may be repeated.
                unsafe { glibc.run_constructors(count, arguments, variables) };
            }
        });
    } else if options::diagnostics().are_wanted() {
        write_error_line(&[b"librsync: no deadlock reports under ThreadSanitizer"]);
    }
    standard::finish_starting();
}

/// Makes the look-ups that would otherwise fall to the first thread that waits.
fn prepare_waiting() {
    next::resolve();
    sched::recorded_priority();
    crate::wait::cancel::find_exact_fcntl();
    if options::spin() == options::Spin::Off {
        sandbox::confine();
    }
    Clock::Monotonic.now_or_later();
}
