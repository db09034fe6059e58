//! The C library's calls that we stand in for.
//!
//! Every `unsafe fn` below this module has the contract of the C function that it serves, and does
//! nothing with its pointers that this function would not. That is the reason for all the unsafe
//! operations in them.
#![allow(unsafe_op_in_unsafe_fn, clippy::missing_safety_doc)]

use std::ffi::CStr;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

/// Exports each function, and declares the one that it hides in a module `real`.
///
/// A body that starts with `|turn|` runs for threads that we schedule, while all others go straight
/// to the real function. One that starts with `|_|` always runs.
macro_rules! hooks {
    ($(fn $name:ident($($argument:ident: $type:ty),*) -> $result:ty = |$turn:tt| $body:expr;)+) => {
        #[allow(dead_code)]
        pub mod real {
            #[allow(unused_imports)]
            use super::*;

            #[allow(non_upper_case_globals)]
            mod slots {
                $(pub static $name: $crate::calls::Slot = $crate::calls::Slot::new(concat!(stringify!($name), "\0"));)+
            }

            pub fn resolve() {
                $(slots::$name.address();)+
            }

            $(pub unsafe fn $name($($argument: $type),*) -> $result {
                type Function = unsafe extern "C-unwind" fn($($type),*) -> $result;
                std::mem::transmute::<usize, Function>(slots::$name.address())($($argument),*)
            })+
        }

        $(#[unsafe(no_mangle)]
        unsafe extern "C-unwind" fn $name($($argument: $type),*) -> $result {
            hooks!(@body $turn, $body, real::$name($($argument),*))
        })+
    };
    (@body _, $body:expr, $real:expr) => { $body };
    (@body $turn:ident, $body:expr, $real:expr) => {
        match &mut $crate::turn::Turn::enter() {
            Some($turn) => $body,
            None => $real,
        }
    };
}

mod c11;
mod condvar;
pub mod futex;
mod io;
pub mod kernel;
mod locks;
mod process;
mod rendezvous;
mod semaphore;
pub mod signals;
pub mod threads;
mod time;

/// The address of a real function.
pub struct Slot {
    name: &'static str,
    address: AtomicUsize,
}

impl Slot {
    const fn new(name: &'static str) -> Self {
        Self {
            name,
            address: AtomicUsize::new(0),
        }
    }

    fn address(&self) -> usize {
        if self.address.load(Relaxed) == 0 {
            let name = CStr::from_bytes_with_nul(self.name.as_bytes())
                .unwrap_or_default()
                .as_ptr();
            // SAFETY: the names are C strings.
            let address = unsafe {
                // Before glibc 2.36 `dlsym` gives the oldest version, whose condvars are not today's.
                let is_versioned = cfg!(target_arch = "x86_64")
                    && self.name.starts_with("pthread_cond_")
                    && !self.name.contains("clock");
                let versioned = is_versioned
                    .then(|| libc::dlvsym(libc::RTLD_NEXT, name, c"GLIBC_2.3.2".as_ptr()));
                versioned
                    .filter(|address| !address.is_null())
                    .unwrap_or_else(|| libc::dlsym(libc::RTLD_NEXT, name))
            };
            self.address.store(address as usize, Relaxed);
        }
        self.address.load(Relaxed)
    }
}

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
