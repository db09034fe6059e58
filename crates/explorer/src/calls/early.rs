//! Our constructor, and the calls that cannot wait for it when another library's makes them.

use std::ffi::c_void;

use libc::{c_int, c_uint, pthread_attr_t, pthread_barrier_t, pthread_barrierattr_t, pthread_t};

use super::threads::{Routine, create};
use super::{c11, rendezvous};
use crate::server;
use crate::turn::Turn;

#[used]
#[unsafe(link_section = ".init_array")]
static CONSTRUCTOR: extern "C" fn() = start;

extern "C" fn start() {
    real::resolve();
    server::start();
}

fn enter() -> Option<Turn> {
    start();
    Turn::enter()
}

hooks! {
    fn pthread_create(
        handle: *mut pthread_t, attributes: *const pthread_attr_t, routine: Routine,
        argument: *mut c_void
    ) -> c_int = |_|
        match &mut enter() {
            Some(turn) => create(turn, handle, attributes, routine, argument, real::pthread_create),
            None => real::pthread_create(handle, attributes, routine, argument),
        };
    // The routine returns an `int`, which `thrd_join` takes back out of the same register.
    fn thrd_create(handle: *mut pthread_t, routine: Routine, argument: *mut c_void) -> c_int = |_|
        match &mut enter() {
            Some(turn) => c11::status(create(turn, handle, std::ptr::null(), routine, argument, real::pthread_create)),
            None => real::thrd_create(handle, routine, argument),
        };
    fn pthread_barrier_init(
        it: *mut pthread_barrier_t, attributes: *const pthread_barrierattr_t, count: c_uint
    ) -> c_int = |_| {
        let result = real::pthread_barrier_init(it, attributes, count);
        if let Some(mut turn) = enter().filter(|_| result == 0) {
            rendezvous::add_barrier(&mut turn, it as usize, attributes, count);
        }
        result
    };
}
