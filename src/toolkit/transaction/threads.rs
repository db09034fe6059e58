//! Gives each thread its `Transaction`. Nothing exists before the process's first one.

use super::Transaction;
use super::domain::{Domain, Table};
use super::state::Threads;
use crate::sys::memory::Mapping;
use crate::sys::{Errno, Result, fork, keeping_errno};
use core::ffi::c_void;
use core::sync::atomic::AtomicPtr;
use core::sync::atomic::Ordering::{AcqRel, Acquire};
use std::alloc::{Layout, alloc};

struct Process {
    domain: Domain,
    threads: Threads,
    /// Leads to the thread's `Transaction`, since static TLS is full.
    key: libc::pthread_key_t,
}

static PROCESS: AtomicPtr<Process> = AtomicPtr::new(core::ptr::null_mut());

#[inline(always)]
fn process() -> Option<&'static Process> {
    // SAFETY: null, or what `start` published and never frees. Acquire pairs with its exchange.
    unsafe { PROCESS.load(Acquire).as_ref() }
}

#[inline(always)]
fn existing() -> Option<&'static Transaction> {
    let key = process()?.key;
    // SAFETY: the key is live, and holds null or what `join` put there.
    unsafe {
        libc::pthread_getspecific(key)
            .cast::<Transaction>()
            .as_ref()
    }
}

/// The calling thread's.
#[inline(always)]
pub fn own() -> Result<&'static Transaction> {
    existing().map_or_else(|| keeping_errno(join).ok_or(Errno::ENOMEM), Ok)
}

#[cold]
#[inline(never)]
fn join() -> Option<&'static Transaction> {
    let Process {
        domain,
        threads,
        key,
    } = process().or_else(start)?;
    let own = match threads.iter().find(|thread| thread.claim()) {
        Some(vacant) => vacant,
        // SAFETY: new, and never freed.
        None => unsafe { threads.enlist(try_box(Transaction::new(domain, threads))?) },
    };
    // SAFETY: the key is live.
    if unsafe { libc::pthread_setspecific(*key, core::ptr::from_ref(own).cast()) } != 0 {
        own.resign();
        return None;
    }
    Some(own)
}

/// Takes no lock, which a `fork` could leave held. Of threads that race, one wins.
fn start() -> Option<&'static Process> {
    let pages = Mapping::private(size_of::<Table>()).ok()?;
    // SAFETY: zero bytes are a valid table, and the pages stay if the domain is published.
    let domain = Domain::new(unsafe { &*pages.start::<Table>() });
    let new = try_box(Process {
        domain,
        threads: Threads::default(),
        key: 0,
    })?;
    fork::call_in_child(forget_other_threads);
    // SAFETY: `new` is a box of this thread's until it is published. The library is never unloaded.
    unsafe {
        if libc::pthread_key_create(&raw mut (*new).key, Some(on_exit)) == 0 {
            let null = core::ptr::null_mut();
            if PROCESS.compare_exchange(null, new, AcqRel, Acquire).is_ok() {
                pages.leak();
                return process();
            }
            libc::pthread_key_delete((*new).key);
        }
        drop(Box::from_raw(new));
    }
    process()
}

fn try_box<T>(value: T) -> Option<*mut T> {
    const { assert!(size_of::<T>() > 0) };
    // SAFETY: the layout has a size, and is that of the value.
    unsafe {
        let place = core::ptr::NonNull::new(alloc(Layout::new::<T>()).cast::<T>())?;
        place.write(value);
        Some(place.as_ptr())
    }
}

unsafe extern "C" fn on_exit(own: *mut c_void) {
    // SAFETY: the key's value, from `join`.
    unsafe { &*own.cast::<Transaction>() }.resign();
}

/// Their `Transaction`s stay claimed, since a log may have been in the middle of growing.
fn forget_other_threads() {
    let Some(Process {
        domain, threads, ..
    }) = process()
    else {
        return;
    };
    let own = existing();
    for thread in threads.iter() {
        if !own.is_some_and(|own| core::ptr::eq(own, thread)) {
            thread.orphan();
        }
    }
    if !own.is_some_and(|own| own.has_priority.get()) {
        domain.end_priority();
    }
}
