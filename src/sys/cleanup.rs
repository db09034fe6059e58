//! Clean-up for a call that never returns: its thread is cancelled, a signal handler jumps out, or
//! a C++ exception passes.
//!
//! glibc's list of handlers serves the first two. An exception can start in a signal handler, at any
//! instruction, and Rust aborts if that is in a frame with a destructor. So a frame in assembly
//! meets it instead, whose personality routine does the work and has no landing pad.

use core::arch::naked_asm;
use core::ffi::{c_int, c_void};
use core::mem::{ManuallyDrop, MaybeUninit};

type Routine = unsafe extern "C-unwind" fn(*mut c_void);

/// glibc's `struct _pthread_cleanup_buffer`.
#[repr(C)]
struct Handler {
    routine: Routine,
    argument: *mut c_void,
    unused: MaybeUninit<c_int>,
    /// The rest of the thread's list, from the push on.
    outer: usize,
}

const NOT_PUSHED: usize = 1;

unsafe extern "C" {
    fn _pthread_cleanup_push(handler: *mut Handler, routine: Routine, argument: *mut c_void);
    fn _pthread_cleanup_pop(handler: *mut Handler, execute: c_int);
    fn _Unwind_GetGR(frame: *mut c_void, register: c_int) -> *mut Handler;
}

/// Runs `body`. If the thread leaves that other than by returning, `cleanup` runs before the
/// caller's own handlers and destructors.
#[inline]
pub fn with_cleanup<R, C: Fn() + Copy>(mut cleanup: C, body: impl FnOnce() -> R) -> R {
    let (routine, argument) = erase(&mut cleanup);
    let handler = &mut Handler {
        routine,
        argument,
        unused: MaybeUninit::uninit(),
        outer: NOT_PUSHED,
    } as *mut Handler;
    let (mut body, mut result) = (ManuallyDrop::new(body), MaybeUninit::uninit());
    // SAFETY: this runs once. The handler outlives it, and `body` pops whatever it pushes.
    let mut registered = || unsafe {
        _pthread_cleanup_push(handler, routine, argument);
        result.write(ManuallyDrop::take(&mut body)());
        _pthread_cleanup_pop(handler, 0);
    };
    let (call, closure) = erase(&mut registered);
    // SAFETY: both closures are still in place, and a return means that `result` was written.
    unsafe {
        call_guarded(closure, call, handler);
        result.assume_init()
    }
}

fn erase<F: FnMut()>(closure: &mut F) -> (Routine, *mut c_void) {
    unsafe extern "C-unwind" fn run<F: FnMut()>(closure: *mut c_void) {
        // SAFETY: called only while the frame that holds the closure exists.
        unsafe { (*closure.cast::<F>())() }
    }
    (run::<F>, core::ptr::from_mut(closure).cast())
}

/// Calls `call(closure)` from an inner frame, in all of which `rbx` holds `handler`.
#[unsafe(naked)]
unsafe extern "C-unwind" fn call_guarded(closure: *mut c_void, call: Routine, _: *mut Handler) {
    naked_asm!(
        ".cfi_startproc",
        "push rbx", ".cfi_adjust_cfa_offset 8", ".cfi_offset rbx, -16",
        "mov rbx, rdx",
        "call 2f",
        "pop rbx", ".cfi_adjust_cfa_offset -8", ".cfi_restore rbx",
        "ret",
        ".cfi_endproc",
        "2:",
        ".cfi_startproc",
        // 0x1b: a relative address, which a symbol that could be interposed cannot have.
        ".hidden {personality}", ".cfi_personality 0x1b, {personality}",
        "push rax", ".cfi_adjust_cfa_offset 8",
        "call rsi",
        "pop rax", ".cfi_adjust_cfa_offset -8",
        "ret",
        ".cfi_endproc",
        personality = sym on_unwinding,
    )
}

unsafe extern "C" fn on_unwinding(
    _version: c_int,
    actions: c_int,
    _class: u64,
    _exception: *mut c_void,
    frame: *mut c_void,
) -> c_int {
    const CLEANUP_PHASE: c_int = 2;
    const CONTINUE_UNWINDING: c_int = 8;
    const RBX: c_int = 3;
    // A cancellation has one more flag, and glibc runs the handler itself.
    if actions == CLEANUP_PHASE {
        // SAFETY: the frame is `call_guarded`'s, and the stack is intact. A pop only makes `outer`
        // the list, so it may be repeated.
        unsafe {
            let handler = _Unwind_GetGR(frame, RBX);
            if (*handler).outer != NOT_PUSHED {
                _pthread_cleanup_pop(handler, 1);
            }
        }
    }
    CONTINUE_UNWINDING
}
