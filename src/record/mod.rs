//! Record locks: the kernel's, or a table in shared memory. `docs/internals/formats.md` explains
//! how the parts work together.

mod cache;
mod deadlock;
mod descriptors;
mod engine;
mod error;
mod folders;
pub mod handle;
mod join;
mod kernel;
mod latch;
mod listing;
pub mod lockf;
mod member;
pub mod request;
pub mod table;
mod target;
mod time_slice;
mod waiting;

use crate::sys::Result;
use core::ffi::c_int;

/// # Safety
/// `argument` must be what `command` takes.
#[inline]
pub unsafe fn fcntl(fd: c_int, command: c_int, argument: usize) -> Result<c_int> {
    // SAFETY: the caller's promise.
    if let Some(call) = unsafe { engine::Call::new(fd, command, argument) } {
        descriptors::await_closing();
        if folders::are_set() {
            return call.make().map(|()| 0);
        }
    }
    // SAFETY: the caller's promise.
    unsafe { kernel::fcntl(fd, command, argument) }
}

pub extern "C" fn on_load() {
    if folders::are_set() {
        cache::look_for_inherited_entries();
    }
}

pub extern "C" fn on_exit() {
    cache::tidy_at_exit();
}
