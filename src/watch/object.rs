//! The hooks' access to the objects that they are given. Relaxed: no word here guards other data.

use core::ptr::NonNull;
use core::sync::atomic::AtomicU32;
use rsync_posix_formats::watch::Kind;
use rsync_posix_formats::watch::objects::{
    MutexKind, MutexView, RwLockView, SemaphoreView, thread_in,
};

#[inline]
fn view<View>(address: u64) -> &'static View {
    // SAFETY: hooks are given live objects and use them at once. The callers below pick the view of
    // the object's kind, which is all atomics, and `sync` asserts that it fits.
    unsafe { NonNull::new_unchecked(address as *mut View).as_ref() }
}

#[inline]
pub fn mutex_kind(address: u64) -> MutexKind {
    MutexKind(view::<MutexView>(address).kind.get())
}

pub fn mutex_owner(address: u64) -> Option<u32> {
    thread_in(view::<MutexView>(address).owner.get())
}

/// The thread that a mutex or an rwlock names as its holder.
pub fn owner(kind: Kind, address: u64) -> Option<u32> {
    match kind.object() {
        Kind::Mutex => mutex_owner(address),
        Kind::WriteLock => thread_in(view::<RwLockView>(address).writer.get()),
        _ => None,
    }
}

#[inline]
pub fn semaphore(address: u64) -> &'static SemaphoreView {
    view(address)
}

/// Where an object keeps its serial number. Only these kinds begin and end their lives without a
/// call.
#[inline]
pub fn serial(kind: Kind, address: u64) -> Option<&'static AtomicU32> {
    match kind.object() {
        Kind::Mutex if !mutex_kind(address).is_robust() => {
            Some(&view::<MutexView>(address).serial.0)
        }
        Kind::WriteLock => Some(&view::<RwLockView>(address).serial.0),
        _ => None,
    }
}
