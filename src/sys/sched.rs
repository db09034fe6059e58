//! The scheduler: giving up the CPU, and real-time priorities.

use super::syscall::syscall;
use super::{Errno, Result};

/// The priorities of `SCHED_FIFO` and `SCHED_RR`. Other policies have priority 0.
pub const REAL_TIME_PRIORITIES: core::ops::RangeInclusive<i32> = 1..=99;

pub fn yield_cpu() {
    // SAFETY: no arguments.
    let _ = unsafe { syscall(libc::SYS_sched_yield, []) };
}

/// The calling thread's priority, asked of the kernel.
#[cfg(not(loom))]
pub fn priority() -> u8 {
    let mut priority = 0_i32;
    // SAFETY: the kernel's `sched_param` is one writable int.
    let _ = unsafe { syscall(libc::SYS_sched_getparam, [0, &raw mut priority as usize]) };
    priority as u8
}

#[cfg(loom)]
pub use super::model::priority;

/// The priority that the program gave the calling thread. glibc remembers it, so
/// [`run_at_priority`] does not change the answer.
pub fn assigned_priority() -> Result<i32> {
    let mut policy = 0;
    let mut parameters = libc::sched_param { sched_priority: 0 };
    // SAFETY: the calling thread is alive and both results are writable.
    match unsafe { libc::pthread_getschedparam(libc::pthread_self(), &mut policy, &mut parameters) }
    {
        0 => Ok(parameters.sched_priority),
        error => Err(Errno::new(error)),
    }
}

/// Changes the calling thread's priority and keeps its policy.
pub fn run_at_priority(priority: i32) -> Result {
    // SAFETY: the kernel reads one int.
    unsafe { syscall(libc::SYS_sched_setparam, [0, &raw const priority as usize]) }.map(drop)
}
