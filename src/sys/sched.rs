//! The scheduler: giving up the CPU, and real-time priorities.

use super::elf::Object;
use super::{Errno, Result, raw, sandbox, thread};
use core::sync::atomic::{AtomicUsize, Ordering::Relaxed};

/// The priorities of `SCHED_FIFO` and `SCHED_RR`. Other policies have priority 0.
pub const REAL_TIME_PRIORITIES: core::ops::RangeInclusive<i32> = 1..=99;

/// False under `SCHED_DEADLINE`, where a yield gives up the rest of the period, and if we cannot ask.
pub fn may_yield() -> bool {
    let policy = sandbox::optional(raw::sched_getscheduler);
    matches!(policy, Some(Ok(policy))
        if policy as i32 & !libc::SCHED_RESET_ON_FORK != libc::SCHED_DEADLINE)
}

pub fn yield_cpu() {
    sandbox::optional(raw::sched_yield);
}

/// The priority that the program last gave the calling thread through glibc. Makes no call.
pub fn recorded_priority() -> u8 {
    const UNKNOWN: usize = 0;
    const ABSENT: usize = 1;
    static OFFSET: AtomicUsize = AtomicUsize::new(UNKNOWN);
    /// glibc describes the field for debuggers: its bits, its count and its offset.
    #[cold]
    fn find() -> Option<usize> {
        let address =
            Object::glibc()?.address_of(b"_thread_db_pthread_schedparam_sched_priority")?;
        // SAFETY: such a description is three constant words.
        let [bits, _, offset] = unsafe { *(address as *const [u32; 3]) };
        (bits == i32::BITS).then_some(offset as usize)
    }
    if OFFSET.load(Relaxed) == UNKNOWN {
        OFFSET.store(find().unwrap_or(ABSENT), Relaxed);
    }
    match OFFSET.load(Relaxed) {
        UNKNOWN | ABSENT => 0,
        offset => thread::descriptor_word(offset) as u8,
    }
}

/// The calling thread's priority, asked of the kernel where that is allowed.
#[cfg(not(loom))]
pub fn priority() -> u8 {
    let mut priority = 0_i32;
    match sandbox::optional(|| raw::sched_getparam(0, &mut priority)) {
        Some(Ok(_)) => priority as u8,
        _ => recorded_priority(),
    }
}

#[cfg(loom)]
pub use super::model::thread::priority;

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
    raw::sched_setparam(&priority).map(drop)
}
