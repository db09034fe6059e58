//! Tells glibc's objects from ours by their bytes.

use crate::sys::glibc::{self, Subject};
use core::sync::atomic::{AtomicU32, Ordering::Acquire};

/// Room for any object, even one that a later glibc has let grow.
#[repr(C, align(16))]
struct Sample([u32; 32]);

impl Sample {
    fn made_by<T>(make: impl FnOnce(*mut T) -> i32) -> Self {
        let mut sample = Self([0; _]);
        make(sample.0.as_mut_ptr().cast());
        sample
    }

    /// Whether the words at these byte offsets have these values, and all others are 0.
    #[inline(never)]
    fn is(&self, fields: &[(usize, u32)]) -> bool {
        self.0.iter().enumerate().all(|(index, &word)| {
            let field = fields.iter().find(|field| field.0 == 4 * index);
            word == field.map_or(0, |field| field.1)
        })
    }
}

/// Has glibc make one shared object of each kind, from attributes in the format that we write.
pub fn are_as_expected() -> bool {
    const SHARED_FUTEX: u32 = 128;
    const SHARED_RECURSIVE: u32 = 1 << 31 | 1;
    const SHARED_MONOTONIC: u32 = 3;
    fn attributes<T>(words: &[u32; 2]) -> *const T {
        words.as_ptr().cast()
    }
    // SAFETY: each call gets a zeroed object that is large enough, and attributes that outlive it.
    unsafe {
        let mutex = Sample::made_by(|it| {
            glibc::pthread_mutex_init(it, attributes(&[SHARED_RECURSIVE, 0]));
            glibc::pthread_mutex_lock(it)
        });
        let condvar =
            Sample::made_by(|it| glibc::pthread_cond_init(it, attributes(&[SHARED_MONOTONIC, 0])));
        let rwlock = Sample::made_by(|it| glibc::pthread_rwlock_init(it, attributes(&[2, 1])));
        let barrier = Sample::made_by(|it| glibc::pthread_barrier_init(it, attributes(&[1, 0]), 5));
        let semaphore = Sample::made_by(|it| glibc::sem_init(it, 1, 5));
        let spinlock = Sample::made_by(|it| glibc::pthread_spin_init(it, 1));
        let owner = crate::sys::thread::id();
        mutex.is(&[(0, 1), (4, 1), (8, owner), (12, 1), (16, 128 | 1)])
            // The flags moved in 2.41.
            && (condvar.is(&[(36, SHARED_MONOTONIC)]) || condvar.is(&[(28, SHARED_MONOTONIC)]))
            && rwlock.is(&[(28, 1), (48, 2)])
            && barrier.is(&[(8, 5), (12, SHARED_FUTEX)])
            && semaphore.is(&[(0, 5), (8, SHARED_FUTEX)])
            && spinlock.is(&[(0, 1)])
    }
}

/// Whether an object has our shared format, version 1. Any other is glibc's, private or shared,
/// and may be changing, so the version's word alone does not tell.
///
/// # Safety
/// `object` is a live object of that kind.
pub unsafe fn is_our_shared(subject: Subject, object: usize) -> bool {
    // SAFETY: the caller's promise. Acquire keeps the reads in the order written.
    let word = |offset| unsafe { AtomicU32::from_ptr((object + offset) as *mut u32) }.load(Acquire);
    match subject {
        // glibc counts signals there, but only after it has noted a group of waiters in between.
        Subject::Condvar => word(40) == 1 && (8..36).step_by(4).all(|offset| word(offset) == 0),
        Subject::RwLock => word(48) >> 16 == 1,
        // glibc counts departures there, but only after the word at 4 has reached the count. In
        // ours that word is the arrivals of a round that has not ended.
        Subject::Barrier => word(16) == 1 && word(4) < word(8),
        Subject::Other => false,
    }
}
