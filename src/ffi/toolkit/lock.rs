//! Mutual-exclusion algorithms
//!
//! The classic algorithms behind one interface. The threads or processes that contend for a lock
//! are its parties, numbered from 0; each passes its own number, and no two use one number at the
//! same time. Waiters spin briefly and then sleep. These calls are not cancellation points, and
//! signals do not interrupt them. A party that dies while it holds or awaits a lock can block the
//! others for good. `EBADMSG`: the lock's memory has been damaged.

use crate::ffi::convert::{self, object, status, store};
use crate::sys::Result;
use crate::toolkit::lock::{Algorithm, Lock, MAX_PARTIES};
use crate::wait::Deadline;
use crate::watch::{self, Kind};
use core::ffi::{c_int, c_uint};
use libc::{clockid_t, timespec};

/// Dekker's algorithm: two parties, loads and stores only, no starvation.
pub const RSYNC_LOCK_DEKKER: c_int = 1;
/// Peterson's algorithm: two parties, loads and stores only, overtaken at most once.
pub const RSYNC_LOCK_PETERSON: c_int = 2;
/// Peterson's algorithm for any number of parties: loads and stores only, no starvation.
pub const RSYNC_LOCK_FILTER: c_int = 3;
/// Lamport's bakery: loads and stores only, first come first served.
pub const RSYNC_LOCK_BAKERY: c_int = 4;
/// An atomic test-and-set. A waiter can starve.
pub const RSYNC_LOCK_TEST_AND_SET: c_int = 5;
/// An atomic swap. A waiter can starve.
pub const RSYNC_LOCK_SWAP: c_int = 6;
/// An atomic compare-and-swap. A waiter can starve.
pub const RSYNC_LOCK_COMPARE_AND_SWAP: c_int = 7;
/// Test-and-set that serves waiters in cyclic order, so each other party goes first at most once.
pub const RSYNC_LOCK_BOUNDED_TEST_AND_SET: c_int = 8;
/// A ticket lock: first come first served.
pub const RSYNC_LOCK_TICKET: c_int = 9;
/// A sleeping lock that its holder hands directly to the party that has waited longest.
pub const RSYNC_LOCK_FCFS: c_int = 10;
/// The most parties that a lock can have.
pub const RSYNC_LOCK_MAX_PARTIES: c_uint = 256;

const _: () = {
    assert!(RSYNC_LOCK_DEKKER == Algorithm::Dekker as c_int);
    assert!(RSYNC_LOCK_PETERSON == Algorithm::Peterson as c_int);
    assert!(RSYNC_LOCK_FILTER == Algorithm::Filter as c_int);
    assert!(RSYNC_LOCK_BAKERY == Algorithm::Bakery as c_int);
    assert!(RSYNC_LOCK_TEST_AND_SET == Algorithm::TestAndSet as c_int);
    assert!(RSYNC_LOCK_SWAP == Algorithm::Swap as c_int);
    assert!(RSYNC_LOCK_COMPARE_AND_SWAP == Algorithm::CompareAndSwap as c_int);
    assert!(RSYNC_LOCK_BOUNDED_TEST_AND_SET == Algorithm::BoundedTestAndSet as c_int);
    assert!(RSYNC_LOCK_TICKET == Algorithm::Ticket as c_int);
    assert!(RSYNC_LOCK_FCFS == Algorithm::Fcfs as c_int);
    assert!(RSYNC_LOCK_MAX_PARTIES as usize == MAX_PARTIES);
};

/// A lock, in the caller's memory.
#[repr(C)]
#[allow(non_camel_case_types)]
pub struct rsync_lock_t {
    opaque: [u64; 512],
}

/// Initialises `lock` to run `algorithm`, an `RSYNC_LOCK_*` value, for the parties 0 to
/// `parties - 1`. `pshared` is `PTHREAD_PROCESS_PRIVATE`, or `PTHREAD_PROCESS_SHARED` for a lock
/// in memory that processes share. `EINVAL`: no parties, or more than the algorithm serves.
#[unsafe(no_mangle)]
pub unsafe extern "C-unwind" fn rsync_lock_init(
    lock: *mut rsync_lock_t,
    pshared: c_int,
    algorithm: c_int,
    parties: c_uint,
) -> c_int {
    let init = || {
        let algorithm = Algorithm::from_id(algorithm)?;
        let new = Lock::new(algorithm, parties, convert::scope(pshared)?)?;
        // SAFETY: the C contract.
        unsafe { store(lock, new) }.map(|()| watch::created(Kind::Lock, lock.addr()))
    };
    status(init())
}

/// Ends the life of `lock`. Its memory may be freed once this returns 0, and no sooner: the call
/// waits for releases that are still finishing. `EBUSY`: a party holds or awaits the lock.
#[unsafe(no_mangle)]
pub unsafe extern "C-unwind" fn rsync_lock_destroy(lock: *mut rsync_lock_t) -> c_int {
    // SAFETY: the C contract.
    status(unsafe { object(lock) }.and_then(Lock::destroy))
}

/// Waits for `lock` and takes it as `party`. `EDEADLK`: that party already holds or awaits it.
#[unsafe(no_mangle)]
pub unsafe extern "C-unwind" fn rsync_lock_acquire(
    lock: *mut rsync_lock_t,
    party: c_uint,
) -> c_int {
    // SAFETY: the C contract.
    status(unsafe { acquire(lock, party, Some(&Deadline::NEVER)) })
}

/// Takes `lock` if that needs no waiting. `EBUSY`: it is held, or another party is trying for it.
#[unsafe(no_mangle)]
pub unsafe extern "C-unwind" fn rsync_lock_tryacquire(
    lock: *mut rsync_lock_t,
    party: c_uint,
) -> c_int {
    // SAFETY: the C contract.
    status(unsafe { acquire(lock, party, None) })
}

/// Like `rsync_lock_acquire`, but gives up with `ETIMEDOUT` at `deadline` on `clock`
/// (`CLOCK_MONOTONIC` or `CLOCK_REALTIME`).
#[unsafe(no_mangle)]
pub unsafe extern "C-unwind" fn rsync_lock_clockacquire(
    lock: *mut rsync_lock_t,
    party: c_uint,
    clock: clockid_t,
    deadline: *const timespec,
) -> c_int {
    // SAFETY: the C contract.
    status(unsafe {
        convert::deadline(clock, deadline).and_then(|until| acquire(lock, party, Some(&until)))
    })
}

/// Releases `lock`. `EPERM`: `party` does not hold it.
#[unsafe(no_mangle)]
pub unsafe extern "C-unwind" fn rsync_lock_release(
    lock: *mut rsync_lock_t,
    party: c_uint,
) -> c_int {
    // SAFETY: the C contract.
    status(unsafe { object::<_, Lock>(lock) }.and_then(|lock| lock.release(party as usize)))
}

unsafe fn acquire(lock: *mut rsync_lock_t, party: c_uint, deadline: Option<&Deadline>) -> Result {
    // SAFETY: the C contract.
    unsafe { object::<_, Lock>(lock) }?.acquire(party as usize, deadline)
}
