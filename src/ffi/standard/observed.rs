//! Wraps a standard call in the events that `watch` records, and in the choice of who serves it.
//!
//! Usually a wrapper is one branch. While the library is starting, watching or stepping aside, it
//! jumps to a copy of the call that stands apart. So that it is a jump, each closure should capture
//! at most two words, by value.
//! A long fast path needs `#[inline(always)]` on `call`, or the two copies become one function.

use super::next::{Next, is_direct};
use crate::binding;
use crate::sys::glibc::Call;
use crate::wait::cancel;
use crate::watch::{self, Acquisition, Kind, Release, Unit};
use core::ffi::c_int;

/// A call in a watched process.
#[derive(Clone, Copy)]
struct Watched<'a> {
    address: usize,
    is_passed_on: bool,
    call: &'a dyn Fn() -> c_int,
}

impl Watched<'_> {
    fn run(self) -> c_int {
        (self.call)()
    }

    /// For a call that may block for good.
    fn wait(self, begin: impl FnOnce(&watch::Wait)) -> c_int {
        match self.is_passed_on {
            true => waiting_in_glibc(begin, self.call),
            false => self.run(),
        }
    }
}

/// Our own waits note themselves for `syncscope`. This does so for one of glibc's.
#[inline(always)]
pub fn waiting_in_glibc(begin: impl FnOnce(&watch::Wait), call: impl FnOnce() -> c_int) -> c_int {
    let record = watch::Wait::default();
    begin(&record);
    let status = cancel::with_cleanup(watch::end_wait, call);
    watch::end_wait();
    status
}

#[inline(always)]
fn observe<C>(
    next: Next<impl Fn(usize) -> c_int>,
    object: *mut C,
    call: impl Fn() -> c_int,
    watched: impl FnOnce(Watched) -> c_int,
) -> c_int {
    #[cold]
    #[inline(never)]
    fn apart(
        address: usize,
        name: Option<Call>,
        invoke: impl Fn(usize) -> c_int,
        call: impl Fn() -> c_int,
        watched: impl FnOnce(Watched) -> c_int,
    ) -> c_int {
        binding::settle_if_early();
        let next = name.and_then(|name| binding::next(name, address));
        let call = move || next.map_or_else(&call, &invoke);
        if address == 0 || !watch::is_on() {
            return call();
        }
        watched(Watched {
            address,
            is_passed_on: next.is_some(),
            call: &call,
        })
    }
    if is_direct() {
        call()
    } else {
        apart(object as usize, next.call, next.invoke, call, watched)
    }
}

/// For a call without events whose fast path must have no stack frame.
#[inline(always)]
pub fn silent<C>(
    next: Next<impl Fn(usize) -> c_int>,
    object: *mut C,
    call: impl Fn() -> c_int,
) -> c_int {
    observe(next, object, call, |call| call.run())
}

/// Whether a lock call waits for as long as it takes.
#[derive(Clone, Copy, PartialEq)]
pub enum Blocking {
    Forever,
    Limited,
}

#[inline(always)]
pub fn taking<C>(
    next: Next<impl Fn(usize) -> c_int>,
    kind: Kind,
    lock: *mut C,
    blocking: Blocking,
    call: impl Fn() -> c_int,
) -> c_int {
    observe(next, lock, call, move |call| {
        let taking = Acquisition::begin(kind, call.address, blocking == Blocking::Forever);
        let status = match blocking {
            Blocking::Forever => {
                call.wait(|record| watch::begin_wait_in(record, kind, call.address, 0, false))
            }
            Blocking::Limited => call.run(),
        };
        if let (Some(taking), 0 | libc::EOWNERDEAD) = (taking, status) {
            taking.succeed();
        }
        status
    })
}

#[inline(always)]
pub fn releasing<C>(
    next: Next<impl Fn(usize) -> c_int>,
    kind: Kind,
    lock: *mut C,
    call: impl Fn() -> c_int,
) -> c_int {
    observe(next, lock, call, move |call| {
        let release = Release::begin(kind, call.address);
        let status = call.run();
        release.finish();
        status
    })
}

/// A condition wait releases its mutex and takes it again, however long that takes.
#[inline(always)]
pub fn awaiting<C, M>(
    next: Next<impl Fn(usize) -> c_int>,
    cond: *mut C,
    mutex: *mut M,
    blocking: Blocking,
    call: impl Fn() -> c_int,
) -> c_int {
    observe(next, cond, call, move |call| {
        if mutex.is_null() {
            return call.run();
        }
        let (cond, mutex) = (call.address, mutex as usize);
        watch::using(Kind::Condvar, cond);
        watch::releasing(Kind::Mutex, mutex);
        let retaking = Acquisition::begin(Kind::Mutex, mutex, true);
        let timed = blocking == Blocking::Limited;
        let status =
            call.wait(|record| watch::begin_wait_in(record, Kind::Condvar, cond, mutex, timed));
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
    next: Next<impl Fn(usize) -> c_int>,
    event: impl FnOnce(Kind, usize),
    kind: Kind,
    object: *mut C,
    call: impl Fn() -> c_int,
) -> c_int {
    observe(next, object, call, move |call| {
        event(kind, call.address);
        call.run()
    })
}

/// The same for a call that may block for good.
#[inline(always)]
pub fn blocking<C>(
    next: Next<impl Fn(usize) -> c_int>,
    event: impl FnOnce(Kind, usize),
    kind: Kind,
    object: *mut C,
    call: impl Fn() -> c_int,
) -> c_int {
    observe(next, object, call, move |call| {
        event(kind, call.address);
        call.wait(|record| watch::begin_wait_in(record, kind, call.address, 0, false))
    })
}

/// A call that takes a unit of a semaphore. `blocking` is `None` if it never waits.
#[inline(always)]
pub fn taking_unit<C>(
    next: Next<impl Fn(usize) -> c_int>,
    semaphore: *mut C,
    blocking: Option<Blocking>,
    call: impl Fn() -> c_int,
) -> c_int {
    #[inline(never)]
    fn watched(call: Watched, blocking: Option<Blocking>) -> c_int {
        let (kind, address) = (Kind::Semaphore, call.address);
        let unit = Unit::request(address);
        if blocking.is_some() {
            watch::using(kind, address);
        }
        let status = match blocking {
            Some(Blocking::Forever) => {
                call.wait(|record| watch::begin_wait_in(record, kind, address, 0, false))
            }
            _ => call.run(),
        };
        if status == 0 {
            unit.inspect(Unit::succeed);
            if blocking.is_none() {
                watch::using(kind, address);
            }
        }
        status
    }
    observe(next, semaphore, call, move |call| watched(call, blocking))
}

/// Runs `event` if the call succeeds.
#[inline(always)]
pub fn confirming<C>(
    next: Next<impl Fn(usize) -> c_int>,
    event: impl FnOnce(Kind, usize),
    kind: Kind,
    object: *mut C,
    call: impl Fn() -> c_int,
) -> c_int {
    observe(next, object, call, move |call| {
        let status = call.run();
        if status == 0 {
            event(kind, call.address);
        }
        status
    })
}

#[inline(always)]
pub fn destroying<C>(
    next: Next<impl Fn(usize) -> c_int>,
    kind: Kind,
    object: *mut C,
    call: impl Fn() -> c_int,
) -> c_int {
    observe(next, object, call, move |call| {
        watch::destroying(kind, call.address);
        let status = call.run();
        if status == 0 {
            watch::destroyed(kind, call.address);
        }
        status
    })
}
