//! The calling thread's identity.
//!
//! The id is read from glibc's thread descriptor and never cached: the kernel writes it there in
//! `clone`, so it is right from a child's first instruction, whichever way the child was forked.

use super::tls::per_thread;
use core::arch::asm;
use core::cell::Cell;
use core::sync::atomic::{AtomicU8, AtomicUsize, Ordering::Relaxed};

/// Where glibc has long kept the id in its descriptor. Not a promise, so [`learn_id`] checks it.
pub(super) const ID_OFFSET: usize = 0x2d0;

const UNCHECKED: u8 = 0;
const AS_EXPECTED: u8 = 1;
const UNFAMILIAR: u8 = 2;
static DESCRIPTOR_LAYOUT: AtomicU8 = AtomicU8::new(UNCHECKED);

/// The kernel's id for the calling thread. Makes no system call.
#[inline]
pub fn id() -> u32 {
    id_if_at_hand().unwrap_or_else(learn_id)
}

/// The id, if one load gives it. Fast paths leave the other case to their slow path, and so need
/// no stack frame.
#[cfg(not(loom))]
#[inline(always)]
pub fn id_if_at_hand() -> Option<u32> {
    (DESCRIPTOR_LAYOUT.load(Relaxed) == AS_EXPECTED).then(word_at_id_offset)
}

#[cfg(loom)]
pub fn id_if_at_hand() -> Option<u32> {
    Some(super::model::thread::thread_id())
}

#[inline(always)]
fn word_at_id_offset() -> u32 {
    let word;
    // SAFETY: the descriptor at the thread pointer is over 2 KB long in every glibc.
    unsafe {
        asm!("mov {0:e}, dword ptr fs:[{offset}]", out(reg) word, offset = const ID_OFFSET,
             options(pure, readonly, nostack, preserves_flags));
    }
    word
}

#[cold]
fn learn_id() -> u32 {
    let mut clock = 0;
    // SAFETY: the calling thread is alive and `clock` is writable.
    unsafe { libc::pthread_getcpuclockid(libc::pthread_self(), &mut clock) };
    // The kernel's name for a thread's CPU clock is the complement of its id, above three flags.
    let id = !(clock >> 3) as u32;
    if DESCRIPTOR_LAYOUT.load(Relaxed) == UNCHECKED {
        let found = id == word_at_id_offset();
        DESCRIPTOR_LAYOUT.store(if found { AS_EXPECTED } else { UNFAMILIAR }, Relaxed);
    }
    id
}

/// How many values [`index`] can have.
pub const INDICES: usize = 256;

static NEXT_INDEX: AtomicUsize = AtomicUsize::new(0);

pub fn indices_in_use() -> usize {
    NEXT_INDEX.load(Relaxed).min(INDICES)
}

per_thread! {
    /// One more than the thread's index; 0 until it has one.
    fn index_plus_one() -> Cell<u16>
}

/// The thread's row in tables that have one for each thread. Indices are dealt in turn and never
/// returned, so two threads may share one.
#[inline(always)]
pub fn index() -> usize {
    #[cold]
    #[inline(never)]
    fn deal() -> u16 {
        let next = match cfg!(loom) {
            true => id() as usize,
            false => NEXT_INDEX.fetch_add(1, Relaxed),
        };
        index_plus_one().set((next % INDICES) as u16 + 1);
        index_plus_one().get()
    }
    let number = match index_plus_one().get() {
        0 => deal(),
        number => number,
    };
    usize::from(number - 1) % INDICES
}

/// The address of the calling thread's descriptor.
#[inline(always)]
pub fn descriptor() -> usize {
    let address;
    // SAFETY: the ABI keeps the thread pointer's own value at its offset 0.
    unsafe {
        asm!("mov {0}, qword ptr fs:[0]", out(reg) address,
             options(pure, nomem, nostack, preserves_flags));
    }
    address
}

/// True while the process has never started a second thread.
#[inline(always)]
pub fn is_alone() -> bool {
    unsafe extern "C" {
        static __libc_single_threaded: AtomicU8;
    }
    // SAFETY: a public glibc variable, which changes only inside this thread's `pthread_create`
    // while it is true.
    !cfg!(loom) && unsafe { __libc_single_threaded.load(Relaxed) } != 0
}

/// Where glibc keeps a thread's cancellation flags, all of which are clear in the usual state.
const CANCEL_FLAGS_OFFSET: usize = 0x308;

/// That offset once [`find_cancel_flags`] has confirmed it. Until then 0, where the descriptor has
/// its own address, which reads as flags that are set.
static CONFIRMED_CANCEL_FLAGS: AtomicUsize = AtomicUsize::new(0);

/// True only if no cancellation is pending. It spares a cancellation point the call into glibc.
#[inline(always)]
pub fn is_plainly_uncancelled() -> bool {
    descriptor_word(CONFIRMED_CANCEL_FLAGS.load(Relaxed)) == 0
}

/// Runs `body`, which must return, with cancellation disabled.
#[inline(always)]
pub fn uncancellable<R>(body: impl FnOnce() -> R) -> R {
    const DISABLED: i32 = 1;
    unsafe extern "C-unwind" {
        fn pthread_setcancelstate(state: i32, previous: *mut i32) -> i32;
    }
    let mut previous = 0;
    // SAFETY: `previous` is writable.
    unsafe { pthread_setcancelstate(DISABLED, &mut previous) };
    let result = body();
    // SAFETY: as above.
    unsafe { pthread_setcancelstate(previous, &mut previous) };
    result
}

/// Confirms the offset by watching the word follow the thread's cancellation state.
pub fn find_cancel_flags() {
    let flags = || descriptor_word(CANCEL_FLAGS_OFFSET);
    let (before, during) = (flags(), uncancellable(flags));
    if [before, during, flags()] == [0, 1, 0] {
        CONFIRMED_CANCEL_FLAGS.store(CANCEL_FLAGS_OFFSET, Relaxed);
    }
}

/// Reads afresh each time, since another thread may write the word.
#[inline(always)]
pub(super) fn descriptor_word(offset: usize) -> u32 {
    let word;
    // SAFETY: the offsets in use lie inside the descriptor.
    unsafe {
        asm!("mov {0:e}, dword ptr fs:[{1}]", lateout(reg) word, in(reg) offset,
             options(readonly, nostack, preserves_flags));
    }
    word
}
