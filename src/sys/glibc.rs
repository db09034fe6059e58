//! The standard calls by number, and the definitions that ours hide.
//!
//! Those are glibc's own, which serve the shared objects that it initialised. While the library
//! steps aside they are whichever come next. `binding` fills them in before the first call goes on,
//! and publishes them, so relaxed is enough here.

use core::ffi::c_int;
use core::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use libc::{
    c_uint, clockid_t, pthread_barrier_t, pthread_barrierattr_t, pthread_cond_t,
    pthread_condattr_t, pthread_mutex_t, pthread_mutexattr_t, pthread_rwlock_t,
    pthread_rwlockattr_t, pthread_spinlock_t, sem_t, timespec,
};

static STEPS_ASIDE: AtomicBool = AtomicBool::new(false);
static ADDRESSES: [AtomicUsize; Call::COUNT] = [const { AtomicUsize::new(0) }; _];

/// Whether the standard calls go to their next definition. Settled first thing at start-up.
#[inline]
pub fn steps_aside() -> bool {
    STEPS_ASIDE.load(Relaxed)
}

pub fn step_aside() {
    STEPS_ASIDE.store(true, Relaxed);
}

/// What a call's first argument is, where that may be a live shared object in our own format.
#[derive(Clone, Copy, PartialEq)]
pub enum Subject {
    Condvar,
    RwLock,
    Barrier,
    Other,
}

macro_rules! calls {
    ($($subject:ident { $($name:ident)* })*) => {
        #[allow(non_camel_case_types, reason = "C's names")]
        #[derive(Clone, Copy, PartialEq)]
        pub enum Call {
            $($($name,)*)*
        }

        impl Call {
            const ALL: &[Self] = &[$($(Self::$name,)*)*];
            /// One string, so that the loader has no table of pointers to relocate.
            const NAMES: &str = concat!($($(stringify!($name), " ",)*)*);

            pub fn subject(self) -> Subject {
                match self {
                    $($(Self::$name)|* => Subject::$subject,)*
                }
            }
        }
    };
}

calls! {
    Condvar {
        pthread_cond_broadcast pthread_cond_clockwait pthread_cond_destroy pthread_cond_signal
        pthread_cond_timedwait pthread_cond_wait
    }
    RwLock {
        pthread_rwlock_clockrdlock pthread_rwlock_clockwrlock pthread_rwlock_destroy
        pthread_rwlock_rdlock pthread_rwlock_timedrdlock pthread_rwlock_timedwrlock
        pthread_rwlock_tryrdlock pthread_rwlock_trywrlock pthread_rwlock_unlock
        pthread_rwlock_wrlock
        __pthread_rwlock_destroy __pthread_rwlock_rdlock __pthread_rwlock_tryrdlock
        __pthread_rwlock_trywrlock __pthread_rwlock_unlock __pthread_rwlock_wrlock
    }
    Barrier { pthread_barrier_destroy pthread_barrier_wait }
    Other {
        pthread_barrier_init pthread_cond_init pthread_rwlock_init pthread_once
        pthread_mutex_clocklock pthread_mutex_consistent pthread_mutex_destroy
        pthread_mutex_getprioceiling pthread_mutex_init pthread_mutex_lock
        pthread_mutex_setprioceiling pthread_mutex_timedlock pthread_mutex_trylock
        pthread_mutex_unlock
        pthread_spin_destroy pthread_spin_init pthread_spin_lock pthread_spin_trylock
        pthread_spin_unlock
        sem_clockwait sem_close sem_destroy sem_getvalue sem_init sem_open sem_post sem_timedwait
        sem_trywait sem_unlink sem_wait
        call_once cnd_broadcast cnd_destroy cnd_init cnd_signal cnd_timedwait cnd_wait
        mtx_destroy mtx_init mtx_lock mtx_timedlock mtx_trylock mtx_unlock
        pthread_barrierattr_destroy pthread_barrierattr_getpshared pthread_barrierattr_init
        pthread_barrierattr_setpshared
        pthread_condattr_destroy pthread_condattr_getclock pthread_condattr_getpshared
        pthread_condattr_init pthread_condattr_setclock pthread_condattr_setpshared
        pthread_mutexattr_destroy pthread_mutexattr_getprioceiling pthread_mutexattr_getprotocol
        pthread_mutexattr_getpshared pthread_mutexattr_getrobust pthread_mutexattr_gettype
        pthread_mutexattr_init pthread_mutexattr_setprioceiling pthread_mutexattr_setprotocol
        pthread_mutexattr_setpshared pthread_mutexattr_setrobust pthread_mutexattr_settype
        pthread_rwlockattr_destroy pthread_rwlockattr_getkind_np pthread_rwlockattr_getpshared
        pthread_rwlockattr_init pthread_rwlockattr_setkind_np pthread_rwlockattr_setpshared
        __pthread_mutex_destroy __pthread_mutex_init __pthread_mutex_lock __pthread_mutex_trylock
        __pthread_mutex_unlock __pthread_mutexattr_destroy __pthread_mutexattr_init
        __pthread_mutexattr_settype __pthread_once __pthread_rwlock_init
        pthread_mutex_consistent_np pthread_mutexattr_getkind_np pthread_mutexattr_getrobust_np
        pthread_mutexattr_setkind_np pthread_mutexattr_setrobust_np
    }
}

impl Call {
    pub const COUNT: usize = Self::ALL.len();

    pub fn all() -> impl Iterator<Item = (Self, &'static [u8])> {
        Self::ALL.iter().map(|&call| (call, call.name()))
    }

    #[inline(never)]
    pub fn name(self) -> &'static [u8] {
        static STARTS: [u16; Call::COUNT + 1] = {
            let (mut starts, mut index, mut at) = ([0; _], 0, 0);
            while index < Call::COUNT {
                at += 1;
                if Call::NAMES.as_bytes()[at - 1] == b' ' {
                    index += 1;
                    starts[index] = at as u16;
                }
            }
            starts
        };
        let (start, next) = (STARTS[self as usize], STARTS[self as usize + 1]);
        &Self::NAMES.as_bytes()[start.into()..usize::from(next) - 1]
    }

    /// 0 if there is no other definition, as in a statically linked program.
    #[inline]
    pub fn address(self) -> usize {
        ADDRESSES[self as usize].load(Relaxed)
    }

    pub fn set_address(self, address: usize) {
        ADDRESSES[self as usize].store(address, Relaxed);
    }
}

macro_rules! originals {
    ($(fn $name:ident($($argument:ident: $type:ty),*);)*) => {$(
        /// # Safety
        /// As for the C function.
        #[cold]
        #[inline(never)]
        pub unsafe fn $name($($argument: $type),*) -> c_int {
            type Function = unsafe extern "C-unwind" fn($($type),*) -> c_int;
            // SAFETY: the address is 0 or that of a function with this signature.
            match unsafe { core::mem::transmute::<usize, Option<Function>>(Call::$name.address()) } {
                // SAFETY: the caller's promise.
                Some(function) => unsafe { function($($argument),*) },
                None => libc::ENOSYS,
            }
        }
    )*};
}

type Mutex = *mut pthread_mutex_t;
type Cond = *mut pthread_cond_t;
type RwLock = *mut pthread_rwlock_t;
type Barrier = *mut pthread_barrier_t;

originals! {
    fn pthread_mutex_init(mutex: Mutex, attributes: *const pthread_mutexattr_t);
    fn pthread_mutex_lock(mutex: Mutex);
    fn pthread_mutex_unlock(mutex: Mutex);
    fn pthread_cond_init(cond: Cond, attributes: *const pthread_condattr_t);
    fn pthread_cond_destroy(cond: Cond);
    fn pthread_cond_signal(cond: Cond);
    fn pthread_cond_broadcast(cond: Cond);
    fn pthread_cond_wait(cond: Cond, mutex: Mutex);
    fn pthread_cond_timedwait(cond: Cond, mutex: Mutex, time: *const timespec);
    fn pthread_cond_clockwait(cond: Cond, mutex: Mutex, clock: clockid_t, time: *const timespec);
    fn pthread_rwlock_init(lock: RwLock, attributes: *const pthread_rwlockattr_t);
    fn pthread_rwlock_rdlock(lock: RwLock);
    fn pthread_rwlock_wrlock(lock: RwLock);
    fn pthread_rwlock_tryrdlock(lock: RwLock);
    fn pthread_rwlock_trywrlock(lock: RwLock);
    fn pthread_rwlock_clockrdlock(lock: RwLock, clock: clockid_t, time: *const timespec);
    fn pthread_rwlock_clockwrlock(lock: RwLock, clock: clockid_t, time: *const timespec);
    fn pthread_rwlock_unlock(lock: RwLock);
    fn pthread_barrier_init(barrier: Barrier, attributes: *const pthread_barrierattr_t, count: c_uint);
    fn pthread_barrier_destroy(barrier: Barrier);
    fn pthread_barrier_wait(barrier: Barrier);
    fn pthread_spin_init(lock: *mut pthread_spinlock_t, sharing: c_int);
    fn sem_init(semaphore: *mut sem_t, shared: c_int, value: c_uint);
}
