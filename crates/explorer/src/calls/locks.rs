//! Mutexes, rwlocks and spinlocks. Each kind keeps its behaviour, since it is glibc that tries it.

use libc::{
    CLOCK_REALTIME, EBUSY, EDEADLK, EINVAL, EOWNERDEAD, ETIMEDOUT, FILE, c_int, clockid_t,
    pthread_mutex_t, pthread_rwlock_t, pthread_spinlock_t, timespec,
};

use super::time::Limit;
use crate::sys;
use crate::thread::{Held, On, PointKind, Snapshot};
use crate::turn::{Resumed, Turn};

type Mutex = *mut pthread_mutex_t;
type Rwlock = *mut pthread_rwlock_t;
type Spinlock = *mut pthread_spinlock_t;
type Time = *const timespec;

hooks! {
    fn pthread_mutex_lock(it: Mutex) -> c_int = |turn|
        mutex(it).lock(turn, "pthread_mutex_lock", Limit::None);
    fn pthread_mutex_trylock(it: Mutex) -> c_int = |turn|
        mutex(it).try_lock(turn, "pthread_mutex_trylock");
    fn pthread_mutex_timedlock(it: Mutex, time: Time) -> c_int = |turn|
        mutex(it).lock(turn, "pthread_mutex_timedlock", Limit::At(CLOCK_REALTIME, time));
    fn pthread_mutex_clocklock(it: Mutex, clock: clockid_t, time: Time) -> c_int = |turn|
        mutex(it).lock(turn, "pthread_mutex_clocklock", Limit::At(clock, time));
    fn pthread_mutex_unlock(it: Mutex) -> c_int = |turn|
        unlock(turn, "pthread_mutex_unlock", it, real::pthread_mutex_unlock);
    fn pthread_mutex_destroy(it: Mutex) -> c_int = |turn|
        plain(turn, "pthread_mutex_destroy", it, real::pthread_mutex_destroy);

    fn pthread_rwlock_rdlock(it: Rwlock) -> c_int = |turn|
        reading(it).lock(turn, "pthread_rwlock_rdlock", Limit::None);
    fn pthread_rwlock_tryrdlock(it: Rwlock) -> c_int = |turn|
        reading(it).try_lock(turn, "pthread_rwlock_tryrdlock");
    fn pthread_rwlock_timedrdlock(it: Rwlock, time: Time) -> c_int = |turn|
        reading(it).lock(turn, "pthread_rwlock_timedrdlock", Limit::At(CLOCK_REALTIME, time));
    fn pthread_rwlock_clockrdlock(it: Rwlock, clock: clockid_t, time: Time) -> c_int = |turn|
        reading(it).lock(turn, "pthread_rwlock_clockrdlock", Limit::At(clock, time));
    fn pthread_rwlock_wrlock(it: Rwlock) -> c_int = |turn|
        writing(it).lock(turn, "pthread_rwlock_wrlock", Limit::None);
    fn pthread_rwlock_trywrlock(it: Rwlock) -> c_int = |turn|
        writing(it).try_lock(turn, "pthread_rwlock_trywrlock");
    fn pthread_rwlock_timedwrlock(it: Rwlock, time: Time) -> c_int = |turn|
        writing(it).lock(turn, "pthread_rwlock_timedwrlock", Limit::At(CLOCK_REALTIME, time));
    fn pthread_rwlock_clockwrlock(it: Rwlock, clock: clockid_t, time: Time) -> c_int = |turn|
        writing(it).lock(turn, "pthread_rwlock_clockwrlock", Limit::At(clock, time));
    fn pthread_rwlock_unlock(it: Rwlock) -> c_int = |turn|
        unlock(turn, "pthread_rwlock_unlock", it, real::pthread_rwlock_unlock);

    fn pthread_spin_lock(it: Spinlock) -> c_int = |turn|
        spinlock(it).lock(turn, "pthread_spin_lock", Limit::None);
    fn pthread_spin_trylock(it: Spinlock) -> c_int = |turn|
        spinlock(it).try_lock(turn, "pthread_spin_trylock");
    fn pthread_spin_unlock(it: Spinlock) -> c_int = |turn|
        unlock(turn, "pthread_spin_unlock", it, real::pthread_spin_unlock);

    fn flockfile(stream: *mut FILE) -> () = |turn| {
        turn.call("flockfile", 0);
        turn.outside(|| real::flockfile(stream));
        turn.thread().locked_streams += 1;
    };
    fn funlockfile(stream: *mut FILE) -> () = |turn| {
        real::funlockfile(stream);
        turn.thread().locked_streams = turn.thread().locked_streams.saturating_sub(1);
    };
}

/// One way of taking a lock.
pub struct Lock<T> {
    pub object: *mut T,
    pub is_exclusive: bool,
    /// Gives `EBUSY` if it would have to wait.
    pub attempt: unsafe fn(*mut T) -> c_int,
    /// Whether a second lock by the owner fails with `EDEADLK`.
    pub checks_owner: unsafe fn(*mut T) -> bool,
}

pub fn mutex(object: Mutex) -> Lock<pthread_mutex_t> {
    unsafe fn attempt(object: Mutex) -> c_int {
        // Only for an owner, whom the next function deals with.
        Some(real::pthread_mutex_trylock(object))
            .filter(|&error| error != EDEADLK)
            .unwrap_or(EBUSY)
    }
    unsafe fn checks_owner(object: Mutex) -> bool {
        real::pthread_mutex_timedlock(object, &sys::to_timespec(0)) == EDEADLK
    }
    Lock {
        object,
        is_exclusive: true,
        attempt,
        checks_owner,
    }
}

fn reading(object: Rwlock) -> Lock<pthread_rwlock_t> {
    Lock {
        object,
        is_exclusive: false,
        attempt: real::pthread_rwlock_tryrdlock,
        checks_owner: |_| true,
    }
}

fn writing(object: Rwlock) -> Lock<pthread_rwlock_t> {
    Lock {
        object,
        is_exclusive: true,
        attempt: real::pthread_rwlock_trywrlock,
        checks_owner: |_| true,
    }
}

fn spinlock(object: Spinlock) -> Lock<pthread_spinlock_t> {
    Lock {
        object,
        is_exclusive: true,
        attempt: real::pthread_spin_trylock,
        checks_owner: |_| false,
    }
}

impl<T> Lock<T> {
    unsafe fn take(&self, turn: &mut Turn) -> c_int {
        let address = self.object as usize;
        let result = (self.attempt)(self.object);
        if result == EOWNERDEAD {
            turn.note_release(address);
        }
        if result == 0 || result == EOWNERDEAD {
            turn.thread().held.push(Held {
                address,
                is_exclusive: self.is_exclusive,
            });
        }
        result
    }

    pub unsafe fn try_lock(&self, turn: &mut Turn, name: &'static str) -> c_int {
        turn.call(name, self.object as usize);
        let result = self.take(turn);
        if result == EBUSY {
            turn.thread().spin.note_write();
            turn.call_point("", self.object as usize, PointKind::Yield);
        }
        result
    }

    pub unsafe fn lock(&self, turn: &mut Turn, name: &'static str, limit: Limit) -> c_int {
        turn.call(name, self.object as usize);
        self.acquire(turn, name, limit)
    }

    pub unsafe fn acquire(&self, turn: &mut Turn, name: &'static str, limit: Limit) -> c_int {
        loop {
            let snapshot = Snapshot::of(self.object);
            let result = self.take(turn);
            if result != EBUSY {
                return result;
            }
            let is_owner = turn
                .thread()
                .held
                .iter()
                .any(|held| held.address == snapshot.address && held.is_exclusive);
            if is_owner && (self.checks_owner)(self.object) {
                return EDEADLK;
            }
            let Some(deadline) = limit.deadline() else {
                return EINVAL;
            };
            if snapshot == Snapshot::of(self.object)
                && turn.block(name, On::Lock(snapshot), deadline) == Resumed::TimedOut
            {
                return ETIMEDOUT;
            }
        }
    }
}

pub unsafe fn release<T>(
    turn: &mut Turn,
    object: *mut T,
    real: unsafe fn(*mut T) -> c_int,
) -> c_int {
    let result = real(object);
    if result == 0 {
        turn.note_release(object as usize);
    }
    result
}

pub unsafe fn unlock<T>(
    turn: &mut Turn,
    name: &'static str,
    object: *mut T,
    real: unsafe fn(*mut T) -> c_int,
) -> c_int {
    turn.call(name, object as usize);
    let result = release(turn, object, real);
    turn.after_call(object as usize);
    result
}

/// A call that neither waits nor wakes.
pub unsafe fn plain<T>(
    turn: &mut Turn,
    name: &'static str,
    object: *mut T,
    real: unsafe fn(*mut T) -> c_int,
) -> c_int {
    turn.call(name, object as usize);
    real(object)
}
