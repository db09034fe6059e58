//! Closing an object.
//!
//! A liveness lock is on its holder's robust list, which only that thread may edit, so memory that
//! contains one has to stay mapped. So does memory that another thread's call has yet to leave.
//! Such an object is parked, and a later close frees it.

use super::region::Object;
use core::ptr::null_mut;
use core::sync::atomic::AtomicPtr;
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};

struct Parked {
    let_go: Box<dyn Fn() -> bool + Send>,
    next: *mut Parked,
}

/// A stack without a lock, which a `fork` could leave held.
static PARKED: AtomicPtr<Parked> = AtomicPtr::new(null_mut());

pub fn close<T: Object>(object: Box<T>) {
    // Acquire: pairs with the release in `park`.
    let mut next = PARKED.swap(null_mut(), Acquire);
    while !next.is_null() {
        // SAFETY: the node came from `park`, and the swap made the whole stack ours.
        let parked = unsafe { Box::from_raw(next) };
        next = parked.next;
        if !(parked.let_go)() {
            park(parked.let_go);
        }
    }
    if !object.let_go() {
        park(Box::new(move || object.let_go()));
    }
}

fn park(let_go: Box<dyn Fn() -> bool + Send>) {
    let next = null_mut();
    let node = Box::into_raw(Box::new(Parked { let_go, next }));
    let _ = PARKED.fetch_update(Release, Relaxed, |top| {
        // SAFETY: nobody else sees the node until this update succeeds.
        unsafe { (*node).next = top };
        Some(node)
    });
}
