//! Hints to the compiler and the processor. They change speed, never results.

/// Moves the branch that calls it out of the way. Surer than [`likely`], which the optimiser can lose.
#[cold]
pub fn rarely() {}

/// Lays the code out so that `condition` being true takes no jump.
#[inline(always)]
pub fn likely(condition: bool) -> bool {
    if !condition {
        rarely();
    }
    condition
}

/// Asks for an object's cache line in order to write it. A lock call reads before it writes, and
/// would otherwise fetch the line from another core twice.
#[inline(always)]
pub fn prepare_to_write<T>(object: *const T) {
    // SAFETY: reads and changes nothing.
    unsafe {
        core::arch::asm!("prefetchw [{0}]", in(reg) object, options(readonly, nostack, preserves_flags));
    }
}
