//! What runs when the library is loaded. Lock calls can come earlier, and do not depend on it.

use crate::sys::clock::Clock;
use crate::sys::syscall::write_error_line;
use crate::sys::{fork, glibc, next, sandbox, sched};
use crate::{options, watch};
use std::io::Write;
use std::panic::{self, PanicHookInfo};

#[used]
#[unsafe(link_section = ".init_array.00101")]
static CONSTRUCTOR: extern "C" fn() = start;

extern "C" fn start() {
    // A function item has no size, so this box allocates nothing.
    panic::set_hook(Box::new(abort_on_panic));
    fork::install_handlers();
    crate::sys::thread::find_cancel_flags();
    glibc::resolve_all();
    options::load();
    prepare_waiting();
    watch::start();
}

/// Makes the look-ups that would otherwise fall to the first thread that waits.
fn prepare_waiting() {
    next::resolve();
    sched::recorded_priority();
    if options::spin() == options::Spin::Off {
        sandbox::confine();
    }
    Clock::Monotonic.now_or_later();
}

/// The entry points let unwinding through for cancellation's sake, so a panic has to stop here.
fn abort_on_panic(panic: &PanicHookInfo) {
    let mut message = [0; 400];
    let mut rest = &mut message[..];
    let _ = write!(rest, "{panic}");
    let unused = rest.len();
    write_error_line(&[b"librsync: internal error: ", &message[..400 - unused]]);
    std::process::abort();
}
