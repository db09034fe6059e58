//! Ends the process after a panic. The entry points let unwinding through for cancellation's sake,
//! so a panic has to stop here.
//!
//! In the shared library, `build.rs` has the linker put these handlers in place of std's, which
//! drops std's backtrace printer. The archive is linked by others, and relies on the hook.

use crate::sys::stderr::write_error_line;
use core::fmt::Display;
use core::panic::PanicInfo;
use std::io::Write;

// Names for the linker. Rust would export any that it left unmangled.
core::arch::global_asm!(
    ".globl librsync_on_panic, librsync_on_allocation_failure",
    ".hidden librsync_on_panic, librsync_on_allocation_failure",
    "librsync_on_panic: jmp {}",
    "librsync_on_allocation_failure: jmp {}",
    sym on_panic,
    sym on_allocation_failure,
);

pub fn install_hook() {
    // A closure that captures nothing has no size, so this box allocates nothing.
    std::panic::set_hook(Box::new(|panic| abort_with(panic)));
}

/// Has the signature of a `#[panic_handler]`.
fn on_panic(panic: &PanicInfo) -> ! {
    abort_with(panic)
}

fn on_allocation_failure() -> ! {
    abort_with(&"out of memory")
}

fn abort_with(reason: &dyn Display) -> ! {
    let mut message = [0; 400];
    let mut rest = &mut message[..];
    let _ = write!(rest, "{reason}");
    let unused = rest.len();
    write_error_line(&[b"librsync: internal error: ", &message[..400 - unused]]);
    std::process::abort();
}
