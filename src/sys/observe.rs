//! What watching needs from the processor and the kernel. Nothing here allocates or sets `errno`.

use super::raw;
use core::arch::asm;
use nix::sys::signal::{SigSet, SigmaskHow};
use rsync_posix_formats::watch::Registers;

/// The registers of the calling frame.
#[inline(always)]
pub fn registers() -> Registers {
    let (pc, sp, bp);
    // SAFETY: only reads registers.
    unsafe {
        asm!("lea {}, [rip]", "mov {}, rsp", "mov {}, rbp", out(reg) pc, out(reg) sp, out(reg) bp,
             options(nomem, nostack, preserves_flags));
    }
    Registers { pc, sp, bp }
}

/// The time-stamp counter: cheaper than any clock, and `syncscope` knows its rate.
#[inline(always)]
pub fn ticks() -> u64 {
    // SAFETY: every x86-64 processor has the instruction.
    unsafe { core::arch::x86_64::_rdtsc() }
}

/// Differs from `thread::id` in a child of `vfork`, which borrows its parent's descriptor.
pub fn kernel_thread_id() -> u32 {
    raw::gettid().unwrap_or(0) as u32
}

pub fn thread_name() -> [u8; 16] {
    let mut name = [0; 16];
    let _ = raw::thread_name(&mut name);
    name
}

/// Gives the calling thread an empty descriptor table of its own, if the kernel can.
pub fn leave_descriptor_table() {
    // SAFETY: the other threads' descriptors stay as they are.
    let _ = unsafe { raw::close_range(0, u32::MAX, libc::CLOSE_RANGE_UNSHARE) };
}

/// Runs `body` with all signals blocked, which a thread that it starts inherits.
pub fn without_signals<R>(body: impl FnOnce() -> R) -> R {
    let earlier = SigSet::all().thread_swap_mask(SigmaskHow::SIG_BLOCK);
    let result = body();
    let _ = earlier.and_then(|mask| mask.thread_set_mask());
    result
}
