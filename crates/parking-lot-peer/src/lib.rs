//! Puts parking_lot behind the POSIX calls that the benchmark makes, and no others. Each lock lives
//! in the caller's POSIX object. Attributes are ignored.

use std::ffi::{c_int, c_void};
use std::mem::{self, ManuallyDrop, MaybeUninit};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use parking_lot::Condvar;

type Mutex = parking_lot::Mutex<()>;

#[derive(Default)]
struct RwLock {
    lock: parking_lot::RwLock<()>,
    /// POSIX has one unlock call, and parking_lot two. Relaxed: the lock orders every access.
    writing: AtomicBool,
}

// The smallest of the three POSIX objects has 40 bytes.
const _: () = assert!(size_of::<(Mutex, Condvar, RwLock)>() <= 40);

#[unsafe(no_mangle)]
extern "C" fn pthread_mutex_init(mutex: &mut MaybeUninit<Mutex>, _: *const c_void) -> c_int {
    mutex.write(Mutex::default());
    0
}

#[unsafe(no_mangle)]
extern "C" fn pthread_mutex_lock(mutex: &Mutex) -> c_int {
    mem::forget(mutex.lock());
    0
}

#[unsafe(no_mangle)]
unsafe extern "C" fn pthread_mutex_unlock(mutex: &Mutex) -> c_int {
    // SAFETY: POSIX requires the caller to hold the mutex, and its guard was forgotten.
    unsafe { mutex.force_unlock() };
    0
}

#[unsafe(no_mangle)]
extern "C" fn pthread_cond_init(condvar: &mut MaybeUninit<Condvar>, _: *const c_void) -> c_int {
    condvar.write(Condvar::new());
    0
}

#[unsafe(no_mangle)]
unsafe extern "C" fn pthread_cond_wait(condvar: &Condvar, mutex: &Mutex) -> c_int {
    // SAFETY: POSIX requires the caller to hold the mutex, and its guard was forgotten.
    let mut guard = ManuallyDrop::new(unsafe { mutex.make_guard_unchecked() });
    condvar.wait(&mut guard);
    0
}

#[unsafe(no_mangle)]
extern "C" fn pthread_cond_signal(condvar: &Condvar) -> c_int {
    condvar.notify_one();
    0
}

#[unsafe(no_mangle)]
extern "C" fn pthread_cond_broadcast(condvar: &Condvar) -> c_int {
    condvar.notify_all();
    0
}

#[unsafe(no_mangle)]
extern "C" fn pthread_rwlock_init(rwlock: &mut MaybeUninit<RwLock>, _: *const c_void) -> c_int {
    rwlock.write(RwLock::default());
    0
}

#[unsafe(no_mangle)]
extern "C" fn pthread_rwlock_rdlock(rwlock: &RwLock) -> c_int {
    mem::forget(rwlock.lock.read());
    0
}

#[unsafe(no_mangle)]
extern "C" fn pthread_rwlock_wrlock(rwlock: &RwLock) -> c_int {
    mem::forget(rwlock.lock.write());
    rwlock.writing.store(true, Relaxed);
    0
}

#[unsafe(no_mangle)]
unsafe extern "C" fn pthread_rwlock_unlock(rwlock: &RwLock) -> c_int {
    if rwlock.writing.load(Relaxed) {
        rwlock.writing.store(false, Relaxed);
        // SAFETY: the caller holds the lock, and `writing` shows that it does so as the writer.
        unsafe { rwlock.lock.force_unlock_write() };
    } else {
        // SAFETY: the caller holds the lock, and no writer does.
        unsafe { rwlock.lock.force_unlock_read() };
    }
    0
}
