//! glibc's own calls, for the shared condition variables, rwlocks and barriers that it initialised.

use core::ffi::{CStr, c_int, c_void};
use core::sync::atomic::{AtomicBool, AtomicPtr, Ordering::Relaxed};
use libc::{
    c_uint, clockid_t, pthread_barrier_t, pthread_barrierattr_t, pthread_cond_t,
    pthread_condattr_t, pthread_mutex_t, pthread_rwlock_t, pthread_rwlockattr_t, timespec,
};

static STEPS_ASIDE: AtomicBool = AtomicBool::new(false);

/// Whether the standard calls go to their next definition. Settled first thing at start-up.
#[inline]
#[allow(dead_code)]
pub fn steps_aside() -> bool {
    STEPS_ASIDE.load(Relaxed)
}

struct Symbol {
    name: &'static CStr,
    version: &'static CStr,
    address: AtomicPtr<c_void>,
}

impl Symbol {
    /// Null only in a statically linked program.
    fn address(&self) -> *mut c_void {
        if self.address.load(Relaxed).is_null() {
            // SAFETY: both strings end in a NUL.
            let found =
                unsafe { libc::dlvsym(libc::RTLD_NEXT, self.name.as_ptr(), self.version.as_ptr()) };
            self.address.store(found, Relaxed);
        }
        self.address.load(Relaxed)
    }
}

const fn c_string(with_nul: &'static str) -> &'static CStr {
    match CStr::from_bytes_with_nul(with_nul.as_bytes()) {
        Ok(string) => string,
        Err(_) => panic!("not a C string"),
    }
}

macro_rules! originals {
    ($($version:literal fn $name:ident($($argument:ident: $type:ty),*);)*) => {
        struct Symbols {
            $($name: Symbol,)*
        }

        static SYMBOLS: Symbols = Symbols {
            $($name: Symbol {
                name: c_string(concat!(stringify!($name), "\0")),
                version: $version,
                address: AtomicPtr::new(core::ptr::null_mut()),
            },)*
        };

        /// Looks everything up at load time, so that no lock call has to enter the dynamic loader.
        pub fn resolve_all() {
            $(SYMBOLS.$name.address();)*
        }

        $(
            /// # Safety
            /// As for the C function.
            #[cold]
            #[inline(never)]
            pub unsafe fn $name($($argument: $type),*) -> c_int {
                type Function = unsafe extern "C-unwind" fn($($type),*) -> c_int;
                let address = SYMBOLS.$name.address();
                // SAFETY: the address is null or that of a function with this signature.
                match unsafe { core::mem::transmute::<*mut c_void, Option<Function>>(address) } {
                    // SAFETY: the caller's promise.
                    Some(function) => unsafe { function($($argument),*) },
                    None => libc::ENOSYS,
                }
            }
        )*
    };
}

type Cond = *mut pthread_cond_t;
type RwLock = *mut pthread_rwlock_t;
type Barrier = *mut pthread_barrier_t;

originals! {
    c"GLIBC_2.2.5" fn pthread_mutex_lock(mutex: *mut pthread_mutex_t);
    c"GLIBC_2.2.5" fn pthread_mutex_unlock(mutex: *mut pthread_mutex_t);
    c"GLIBC_2.3.2" fn pthread_cond_init(cond: Cond, attributes: *const pthread_condattr_t);
    c"GLIBC_2.3.2" fn pthread_cond_destroy(cond: Cond);
    c"GLIBC_2.3.2" fn pthread_cond_signal(cond: Cond);
    c"GLIBC_2.3.2" fn pthread_cond_broadcast(cond: Cond);
    c"GLIBC_2.3.2" fn pthread_cond_wait(cond: Cond, mutex: *mut pthread_mutex_t);
    c"GLIBC_2.3.2" fn pthread_cond_timedwait(
        cond: Cond, mutex: *mut pthread_mutex_t, time: *const timespec);
    c"GLIBC_2.30" fn pthread_cond_clockwait(
        cond: Cond, mutex: *mut pthread_mutex_t, clock: clockid_t, time: *const timespec);
    c"GLIBC_2.2.5" fn pthread_rwlock_init(lock: RwLock, attributes: *const pthread_rwlockattr_t);
    c"GLIBC_2.2.5" fn pthread_rwlock_rdlock(lock: RwLock);
    c"GLIBC_2.2.5" fn pthread_rwlock_wrlock(lock: RwLock);
    c"GLIBC_2.2.5" fn pthread_rwlock_tryrdlock(lock: RwLock);
    c"GLIBC_2.2.5" fn pthread_rwlock_trywrlock(lock: RwLock);
    c"GLIBC_2.30" fn pthread_rwlock_clockrdlock(lock: RwLock, clock: clockid_t, time: *const timespec);
    c"GLIBC_2.30" fn pthread_rwlock_clockwrlock(lock: RwLock, clock: clockid_t, time: *const timespec);
    c"GLIBC_2.2.5" fn pthread_rwlock_unlock(lock: RwLock);
    c"GLIBC_2.2.5" fn pthread_barrier_init(
        barrier: Barrier, attributes: *const pthread_barrierattr_t, count: c_uint);
    c"GLIBC_2.2.5" fn pthread_barrier_destroy(barrier: Barrier);
    c"GLIBC_2.2.5" fn pthread_barrier_wait(barrier: Barrier);
}
