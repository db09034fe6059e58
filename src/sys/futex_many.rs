//! Sleeping on several shared words at once, which Linux can do since 5.16.

use super::atomic::AtomicU32;
#[cfg(not(loom))]
use super::clock::{Clock, to_timespec};
use super::futex::{Timeout, Wake, Word};
use super::{Errno, Result, raw};
use core::marker::PhantomData;
use core::mem::MaybeUninit;

/// The kernel's limit.
pub const MAX_WORDS: usize = 128;

/// The kernel's `futex_waitv`.
#[derive(Clone, Copy)]
#[repr(C)]
struct Entry {
    expected: u64,
    address: usize,
    flags: u32,
    reserved: u32,
}

const SHARED_32_BIT_WORD: u32 = 2;

/// `ENOSYS` if the kernel is too old, or a seccomp filter refuses the call.
pub fn require() -> Result {
    match raw::futex_waitv(core::ptr::null(), 0, None, 0) {
        Err(Errno::EINVAL) => Ok(()),
        _ if cfg!(loom) => Ok(()),
        _ => Err(Errno::ENOSYS),
    }
}

pub struct Words<'a, const ROOM: usize = MAX_WORDS> {
    /// The first `count` are filled in. Leaving the rest alone spares the stack a copy.
    entries: [MaybeUninit<Entry>; ROOM],
    count: usize,
    words: PhantomData<&'a AtomicU32>,
}

impl<'a> Words<'a> {
    pub fn new() -> Self {
        Self::with_room()
    }
}

impl<'a, const ROOM: usize> Words<'a, ROOM> {
    pub fn with_room() -> Self {
        Self {
            entries: [const { MaybeUninit::uninit() }; ROOM],
            count: 0,
            words: PhantomData,
        }
    }

    pub fn push(&mut self, word: &'a AtomicU32, expected: u32) {
        self.entries[self.count].write(Entry {
            expected: expected.into(),
            address: word.address().0,
            flags: SHARED_32_BIT_WORD,
            reserved: 0,
        });
        self.count += 1;
    }

    /// Sleeps while every word holds its expected value, until one of them is woken.
    #[cfg(not(loom))]
    pub fn wait(&self, timeout: Timeout) -> Result<Wake> {
        let time = timeout.map(|(_, time)| to_timespec(time));
        let clock = timeout.map_or(Clock::Monotonic, |(clock, _)| clock).id();
        match raw::futex_waitv(
            self.entries.as_ptr().cast(),
            self.count,
            time.as_ref(),
            clock,
        ) {
            Ok(_) => Ok(Wake::Woken),
            Err(Errno::EAGAIN) => Ok(Wake::Changed),
            Err(Errno::ETIMEDOUT) => Ok(Wake::TimedOut),
            Err(Errno::EINTR) => Ok(Wake::Interrupted),
            Err(error) => Err(error),
        }
    }

    #[cfg(loom)]
    pub fn wait(&self, timeout: Timeout) -> Result<Wake> {
        // SAFETY: `push` filled these in.
        let entries =
            (self.entries[..self.count].iter()).map(|entry| unsafe { entry.assume_init_ref() });
        // SAFETY: each address came from a reference that outlives `self`.
        let word = |entry: &Entry| unsafe { &*(entry.address as *const AtomicU32) };
        let words: Vec<_> = (entries.map(|entry| (word(entry), entry.expected as u32))).collect();
        Ok(super::model::wait_on_any(&words, timeout))
    }
}
