//! The C library's calls that we stand in for.
//!
//! Every `unsafe fn` below this module has the contract of the C function that it serves, and does
//! nothing with its pointers that this function would not. That is the reason for all the unsafe
//! operations in them.
#![allow(unsafe_op_in_unsafe_fn, clippy::missing_safety_doc)]

#[macro_use]
mod hooks;

mod c11;
mod cancellation;
mod condvar;
mod early;
mod futex;
mod io;
pub mod kernel;
mod locks;
mod process;
mod rendezvous;
mod semaphore;
mod signals;
pub mod threads;
mod time;

/// Finds the real functions now: later a parked thread may hold the loader's lock.
pub fn prepare() {
    c11::real::resolve();
    condvar::real::resolve();
    futex::real::resolve();
    io::real::resolve();
    locks::real::resolve();
    process::real::resolve();
    rendezvous::real::resolve();
    semaphore::real::resolve();
    signals::real::resolve();
    threads::real::resolve();
    time::real::resolve();
    condvar::prepare();
    threads::prepare();
}
