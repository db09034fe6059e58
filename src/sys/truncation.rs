//! Survives the truncation of a mapped file by another process.
//!
//! Touching a page beyond a file's end raises SIGBUS. For a mapping registered here, the handler
//! puts a page of zeros in its place, which the mapping's user takes for damage. Any other SIGBUS
//! goes where it went before.

use super::errno::through_glibc;
use super::memory::{self, PAGE_SIZE, ProcessLocal};
use super::{Errno, Result};
use core::ffi::{c_int, c_void};
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use core::sync::atomic::{AtomicBool, AtomicUsize};
use nix::sys::signal::{Signal, raise};
use std::sync::OnceLock;

/// The start and length of each mapping. A start of 0 marks a free entry.
// SAFETY: atomics may be zero.
static MAPPINGS: ProcessLocal<[[AtomicUsize; 2]; 16384]> = unsafe { ProcessLocal::new() };
static INSTALLED: AtomicBool = AtomicBool::new(false);
static PREVIOUS: OnceLock<libc::sigaction> = OnceLock::new();

/// Protects a mapping until it is dropped.
pub struct Protection(&'static [AtomicUsize; 2]);

impl Protection {
    /// # Safety
    /// The range must be the caller's, and its users must cope with any contents.
    pub unsafe fn new(start: usize, length: usize) -> Result<Self> {
        if !INSTALLED.swap(true, Relaxed) {
            install();
        }
        let claim = |[slot, _]: &&[AtomicUsize; 2]| {
            slot.load(Relaxed) == 0 && slot.compare_exchange(0, start, Acquire, Relaxed).is_ok()
        };
        let entry = MAPPINGS
            .get_or_map()?
            .iter()
            .find(claim)
            .ok_or(Errno::ENOMEM)?;
        // Relaxed: whatever hands the mapping to another thread orders this too.
        entry[1].store(length, Relaxed);
        Ok(Self(entry))
    }
}

impl Drop for Protection {
    fn drop(&mut self) {
        self.0[1].store(0, Relaxed);
        // Pairs with the claim in `new`, so that the store above cannot undo the next user's.
        self.0[0].store(0, Release);
    }
}

/// nix cannot read an action without setting one.
#[inline(never)]
fn install() {
    // SAFETY: `sigaction` is plain data, and the handler is never unloaded.
    unsafe {
        let mut action: libc::sigaction = core::mem::zeroed();
        libc::sigaction(libc::SIGBUS, core::ptr::null(), &mut action);
        let _ = PREVIOUS.set(action);
        action.sa_sigaction = on_bus_error as *const () as usize;
        let kept = action.sa_flags & (libc::SA_RESTART | libc::SA_NODEFER);
        action.sa_flags = kept | libc::SA_SIGINFO | libc::SA_ONSTACK;
        libc::sigaction(libc::SIGBUS, &action, core::ptr::null_mut());
    }
}

fn is_protected(address: usize) -> bool {
    MAPPINGS.get().into_iter().flatten().any(|[start, length]| {
        let start = start.load(Relaxed);
        start != 0 && address.wrapping_sub(start) < length.load(Relaxed)
    })
}

unsafe extern "C-unwind" fn on_bus_error(
    signal: c_int,
    info: *mut libc::siginfo_t,
    context: *mut c_void,
) {
    // SAFETY: the kernel passes a valid description. The address means something only for a fault.
    let (code, address) = unsafe { ((*info).si_code, (*info).si_addr() as usize) };
    if code == libc::BUS_ADRERR && is_protected(address) {
        // SAFETY: promised to `Protection::new`.
        if unsafe { memory::blank(address & !(PAGE_SIZE - 1), PAGE_SIZE) }.is_ok() {
            return;
        }
    }
    let Some(previous) = PREVIOUS.get() else {
        return;
    };
    let is_default = [libc::SIG_DFL, libc::SIG_IGN].contains(&previous.sa_sigaction);
    let was_sent = code <= 0;
    if previous.sa_sigaction == libc::SIG_IGN && was_sent {
        return;
    }
    if is_default || previous.sa_flags & libc::SA_RESETHAND != 0 {
        // A fault comes again on return, and then finds the program's own arrangement.
        // SAFETY: the action is the one that was in force before.
        unsafe { libc::sigaction(signal, previous, core::ptr::null_mut()) };
        if was_sent {
            let _ = through_glibc(|| raise(Signal::SIGBUS));
        }
        return;
    }
    type Handler = unsafe extern "C-unwind" fn(c_int, *mut libc::siginfo_t, *mut c_void);
    // SAFETY: the program's handler. One that takes a single argument ignores the other two.
    unsafe { core::mem::transmute::<usize, Handler>(previous.sa_sigaction)(signal, info, context) }
}
