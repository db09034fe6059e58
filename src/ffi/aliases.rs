//! Names that only old binaries use. Each jumps to today's name with its arguments untouched.

use super::{mutex, mutex_attr, once, rwlock};

macro_rules! aliases {
    ($($old:ident = $new:path;)*) => {$(
        #[unsafe(naked)]
        #[unsafe(no_mangle)]
        pub unsafe extern "C-unwind" fn $old() {
            core::arch::naked_asm!("jmp {}@PLT", sym $new);
        }
    )*};
}

aliases! {
    __pthread_mutex_destroy = mutex::pthread_mutex_destroy;
    __pthread_mutex_init = mutex::pthread_mutex_init;
    __pthread_mutex_lock = mutex::pthread_mutex_lock;
    __pthread_mutex_trylock = mutex::pthread_mutex_trylock;
    __pthread_mutex_unlock = mutex::pthread_mutex_unlock;
    __pthread_mutexattr_destroy = mutex_attr::pthread_mutexattr_destroy;
    __pthread_mutexattr_init = mutex_attr::pthread_mutexattr_init;
    __pthread_mutexattr_settype = mutex_attr::pthread_mutexattr_settype;
    __pthread_once = once::pthread_once;
    __pthread_rwlock_destroy = rwlock::pthread_rwlock_destroy;
    __pthread_rwlock_init = rwlock::pthread_rwlock_init;
    __pthread_rwlock_rdlock = rwlock::pthread_rwlock_rdlock;
    __pthread_rwlock_tryrdlock = rwlock::pthread_rwlock_tryrdlock;
    __pthread_rwlock_trywrlock = rwlock::pthread_rwlock_trywrlock;
    __pthread_rwlock_unlock = rwlock::pthread_rwlock_unlock;
    __pthread_rwlock_wrlock = rwlock::pthread_rwlock_wrlock;
    pthread_mutex_consistent_np = mutex::pthread_mutex_consistent;
    pthread_mutexattr_getkind_np = mutex_attr::pthread_mutexattr_gettype;
    pthread_mutexattr_setkind_np = mutex_attr::pthread_mutexattr_settype;
    pthread_mutexattr_getrobust_np = mutex_attr::pthread_mutexattr_getrobust;
    pthread_mutexattr_setrobust_np = mutex_attr::pthread_mutexattr_setrobust;
}
