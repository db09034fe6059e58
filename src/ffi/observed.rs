//! Wraps a standard call in the events that `watch` records.
//!
//! While nothing is watched a wrapper is one branch; otherwise it jumps to a copy of the call that
//! stands apart. So that it is a jump, `call` should capture at most two words, by value.
//! A long fast path needs `#[inline(always)]` on `call`, or the two copies become one function.

use crate::watch::{self, Kind, Release, Taking};
use core::ffi::c_int;

#[inline(always)]
fn observe<C, F: FnOnce() -> c_int>(
    object: *mut C,
    call: F,
    watched: impl FnOnce(usize, F) -> c_int,
) -> c_int {
    #[cold]
    #[inline(never)]
    fn apart<F: FnOnce() -> c_int>(
        address: usize,
        call: F,
        watched: impl FnOnce(usize, F) -> c_int,
    ) -> c_int {
        if address == 0 {
            call()
        } else {
            watched(address, call)
        }
    }
    if watch::is_on() {
        apart(object as usize, call, watched)
    } else {
        call()
    }
}

/// Whether a lock call waits for as long as it takes.
#[derive(Clone, Copy, PartialEq)]
pub enum Patience {
    Endless,
    Limited,
}

#[inline(always)]
pub fn taking<C>(
    kind: Kind,
    lock: *mut C,
    patience: Patience,
    call: impl FnOnce() -> c_int,
) -> c_int {
    observe(lock, call, move |address, call| {
        let taking = Taking::begin(kind, address, patience == Patience::Endless);
        let status = call();
        if let (Some(taking), 0 | libc::EOWNERDEAD) = (taking, status) {
            taking.succeed();
        }
        status
    })
}

#[inline(always)]
pub fn releasing<C>(kind: Kind, lock: *mut C, call: impl FnOnce() -> c_int) -> c_int {
    observe(lock, call, move |address, call| {
        let release = Release::begin(kind, address);
        let status = call();
        release.finish();
        status
    })
}

/// A condition wait releases its mutex and takes it again, however long that takes.
#[inline(always)]
pub fn awaiting<C, M>(cond: *mut C, mutex: *mut M, call: impl FnOnce() -> c_int) -> c_int {
    observe(cond, call, move |cond, call| {
        if mutex.is_null() {
            return call();
        }
        watch::using(Kind::Condvar, cond);
        watch::releasing(Kind::Mutex, mutex as usize);
        let retaking = Taking::begin(Kind::Mutex, mutex as usize, true);
        let status = call();
        if let Some(retaking) =
            retaking.filter(|_| ![libc::EPERM, libc::ENOTRECOVERABLE].contains(&status))
        {
            retaking.succeed();
        }
        status
    })
}

/// Runs `event` before the call, which may let another thread free the object.
#[inline(always)]
pub fn announcing<C>(
    event: impl FnOnce(Kind, usize),
    kind: Kind,
    object: *mut C,
    call: impl FnOnce() -> c_int,
) -> c_int {
    observe(object, call, move |address, call| {
        event(kind, address);
        call()
    })
}

/// Runs `event` if the call succeeds.
#[inline(always)]
pub fn confirming<C>(
    event: impl FnOnce(Kind, usize),
    kind: Kind,
    object: *mut C,
    call: impl FnOnce() -> c_int,
) -> c_int {
    observe(object, call, move |address, call| {
        let status = call();
        if status == 0 {
            event(kind, address);
        }
        status
    })
}

#[inline(always)]
pub fn destroying<C>(kind: Kind, object: *mut C, call: impl FnOnce() -> c_int) -> c_int {
    observe(object, call, move |address, call| {
        watch::destroying(kind, address);
        confirming(watch::destroyed, kind, object, call)
    })
}
