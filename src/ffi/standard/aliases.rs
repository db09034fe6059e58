//! Names that only old binaries use. Each is today's call, but is passed on under its own name:
//! a wrapper of today's may itself call the old one.

use super::next::step_aside;
use super::{mutex, mutex_attr, once, rwlock};
use libc::{
    c_int, pthread_mutex_t, pthread_mutexattr_t, pthread_once_t, pthread_rwlock_t,
    pthread_rwlockattr_t,
};

type Mutex = *mut pthread_mutex_t;
type Attributes = *mut pthread_mutexattr_t;
type RwLock = *mut pthread_rwlock_t;
type Routine = Option<unsafe extern "C-unwind" fn()>;

macro_rules! aliases {
    ($($old:ident($($argument:ident: $type:ty),*) = $new:path;)*) => {$(
        #[unsafe(no_mangle)]
        #[allow(unused_unsafe, reason = "some of the calls are safe")]
        pub unsafe extern "C-unwind" fn $old($($argument: $type),*) -> c_int {
            step_aside!($old($($argument),*));
            // SAFETY: the C contract.
            unsafe { $new($($argument),*) }
        }
    )*};
}

aliases! {
    __pthread_mutex_destroy(it: Mutex) = mutex::pthread_mutex_destroy;
    __pthread_mutex_init(it: Mutex, attributes: Attributes) = mutex::pthread_mutex_init;
    __pthread_mutex_lock(it: Mutex) = mutex::pthread_mutex_lock;
    __pthread_mutex_trylock(it: Mutex) = mutex::pthread_mutex_trylock;
    __pthread_mutex_unlock(it: Mutex) = mutex::pthread_mutex_unlock;
    __pthread_mutexattr_destroy(it: Attributes) = mutex_attr::pthread_mutexattr_destroy;
    __pthread_mutexattr_init(it: Attributes) = mutex_attr::pthread_mutexattr_init;
    __pthread_mutexattr_settype(it: Attributes, kind: c_int) = mutex_attr::pthread_mutexattr_settype;
    __pthread_once(it: *mut pthread_once_t, routine: Routine) = once::pthread_once;
    __pthread_rwlock_destroy(it: RwLock) = rwlock::pthread_rwlock_destroy;
    __pthread_rwlock_init(it: RwLock, attributes: *const pthread_rwlockattr_t) = rwlock::pthread_rwlock_init;
    __pthread_rwlock_rdlock(it: RwLock) = rwlock::pthread_rwlock_rdlock;
    __pthread_rwlock_tryrdlock(it: RwLock) = rwlock::pthread_rwlock_tryrdlock;
    __pthread_rwlock_trywrlock(it: RwLock) = rwlock::pthread_rwlock_trywrlock;
    __pthread_rwlock_unlock(it: RwLock) = rwlock::pthread_rwlock_unlock;
    __pthread_rwlock_wrlock(it: RwLock) = rwlock::pthread_rwlock_wrlock;
    pthread_mutex_consistent_np(it: Mutex) = mutex::pthread_mutex_consistent;
    pthread_mutexattr_getkind_np(it: Attributes, kind: *mut c_int) = mutex_attr::pthread_mutexattr_gettype;
    pthread_mutexattr_setkind_np(it: Attributes, kind: c_int) = mutex_attr::pthread_mutexattr_settype;
    pthread_mutexattr_getrobust_np(it: Attributes, value: *mut c_int) = mutex_attr::pthread_mutexattr_getrobust;
    pthread_mutexattr_setrobust_np(it: Attributes, value: c_int) = mutex_attr::pthread_mutexattr_setrobust;
}
