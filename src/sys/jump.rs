//! Calling a C function that may be left by a jump.
//!
//! Rust cannot call `setjmp`, which returns twice, so a frame in assembly does, and returns once.
//! The jump is glibc's own, which sanitizers and shadow stacks know about.

use core::arch::naked_asm;
use core::cell::UnsafeCell;
use core::ffi::{c_int, c_void};
use core::mem::MaybeUninit;

pub type Callee = unsafe extern "C-unwind" fn(*mut c_void, *mut c_void) -> c_int;

/// A `jmp_buf`.
#[repr(transparent)]
pub struct Landing(UnsafeCell<MaybeUninit<[u64; 25]>>);

unsafe extern "C" {
    fn _setjmp(landing: &Landing) -> c_int;
    fn _longjmp(landing: &Landing, value: c_int) -> !;
}

impl Landing {
    #[inline(always)]
    pub fn new() -> Self {
        Self(UnsafeCell::new(MaybeUninit::uninit()))
    }

    /// Gives what `callee(first, second)` returns, or 1 after a [`jump`](Self::jump).
    ///
    /// # Safety
    /// The arguments must suit `callee`.
    #[unsafe(naked)]
    pub unsafe extern "C-unwind" fn call(
        &self,
        callee: Callee,
        first: *mut c_void,
        second: *mut c_void,
    ) -> c_int {
        naked_asm!(
            ".cfi_startproc",
            "push rsi", ".cfi_adjust_cfa_offset 8",
            "push rdx", ".cfi_adjust_cfa_offset 8",
            "push rcx", ".cfi_adjust_cfa_offset 8",
            "call qword ptr [rip + {setjmp}@GOTPCREL]",
            "test eax, eax",
            "jnz 2f",
            "mov rdi, [rsp + 8]",
            "mov rsi, [rsp]",
            "call qword ptr [rsp + 16]",
            "2:",
            "add rsp, 24", ".cfi_adjust_cfa_offset -24",
            "ret",
            ".cfi_endproc",
            setjmp = sym _setjmp,
        )
    }

    /// # Safety
    /// The thread is inside [`call`](Self::call), and no frame in between has a destructor.
    #[inline(always)]
    pub unsafe fn jump(&self) -> ! {
        // SAFETY: the caller's promise.
        unsafe { _longjmp(self, 1) }
    }
}
