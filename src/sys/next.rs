//! The definitions of `syscall` and `prctl` that come after ours: another preload's, or glibc's.

use super::Errno;
use super::elf::Object;
use core::arch::naked_asm;
use core::ffi::{c_int, c_long};
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use core::sync::atomic::{AtomicPtr, AtomicUsize};

/// Where to jump with the arguments of `syscall` in place. Relaxed: every value is good.
pub static SYSCALL: AtomicPtr<()> = AtomicPtr::new(resolve_and_jump as *mut ());

/// Holds its own address once the loader has relocated the library. Another library's `ifunc` resolver
/// can call us earlier, when no pointer of ours is good.
pub static ANCHOR: AtomicPtr<()> = AtomicPtr::new((&raw const ANCHOR).cast_mut().cast());

/// 0 if there is none.
static PRCTL: AtomicUsize = AtomicUsize::new(0);

/// # Safety
/// As for the C function.
#[inline]
pub unsafe fn syscall(number: c_long, [a, b, c, d, e, f]: [usize; 6]) -> c_long {
    type Function = unsafe extern "C-unwind" fn(c_long, ...) -> c_long;
    // SAFETY: the pointer is always to a function of this type; the rest is the caller's promise.
    unsafe {
        core::mem::transmute::<*mut (), Function>(SYSCALL.load(Relaxed))(number, a, b, c, d, e, f)
    }
}

/// # Safety
/// As for the C function.
pub unsafe fn prctl(option: c_int, [a, b, c, d]: [usize; 4]) -> c_int {
    type Function = unsafe extern "C-unwind" fn(c_int, ...) -> c_int;
    resolve();
    // SAFETY: that is the type of `prctl`; the rest is the caller's promise.
    unsafe {
        match PRCTL.load(Relaxed) {
            0 => syscall(libc::SYS_prctl, [option as usize, a, b, c, d, 0]) as c_int,
            next => core::mem::transmute::<usize, Function>(next)(option, a, b, c, d),
        }
    }
}

/// Looks both up, once, since glibc's own entries may later be made to name ours. Returns `SYSCALL`.
pub extern "C" fn resolve() -> *mut () {
    if SYSCALL.load(Acquire) == resolve_and_jump as *mut () {
        // None in a statically linked program. `dlsym` would allocate, and allocators make these calls.
        let find = |name| Object::own()?.next_definition(name);
        PRCTL.store(find(b"prctl".as_slice()).unwrap_or(0), Relaxed);
        let next = find(b"syscall").map_or(enter_kernel as *mut (), |address| address as *mut ());
        // Release pairs with the acquire above, for `PRCTL`.
        SYSCALL.store(next, Release);
    }
    SYSCALL.load(Relaxed)
}

/// Whether the next definition of one of the two calls is at `address`.
pub fn is_at(address: usize) -> bool {
    address == resolve().addr() || address == PRCTL.load(Relaxed)
}

#[unsafe(naked)]
unsafe extern "C" fn resolve_and_jump() {
    naked_asm!(
        "push rdi", "push rsi", "push rdx", "push rcx", "push r8", "push r9", "push rax",
        "call {resolve}",
        "mov r11, rax",
        "pop rax", "pop r9", "pop r8", "pop rcx", "pop rdx", "pop rsi", "pop rdi",
        "jmp r11",
        resolve = sym resolve,
    )
}

/// All of `syscall`, for a program in which ours has displaced glibc's, and for calls that come before
/// relocation. Those cannot reach `errno`.
#[unsafe(naked)]
pub unsafe extern "C" fn enter_kernel() {
    extern "C" fn fail(answer: c_long) -> c_long {
        Errno::new(-answer as c_int).set();
        -1
    }
    naked_asm!(
        ".cfi_startproc",
        "mov rax, rdi", "mov rdi, rsi", "mov rsi, rdx", "mov rdx, rcx",
        "mov r10, r8", "mov r8, r9", "mov r9, [rsp + 8]",
        "syscall",
        "mov rdi, rax",
        "cmp rax, -4096",
        "jbe 2f",
        "lea r11, [rip + {anchor}]",
        "cmp r11, [r11]",
        "je {fail}",
        "mov rax, -1",
        "2:",
        "ret",
        ".cfi_endproc",
        anchor = sym ANCHOR,
        fail = sym fail,
    )
}
