//! `syscall` and `prctl`: the futex waits that programs make themselves, and the calls with which a
//! process confines itself. All else goes straight on to the next definition.
//!
//! `export_name` keeps them out of our headers.

use crate::options;
use crate::sys::{Errno, glibc, next, sandbox};
use crate::wait::foreign::{FutexWait, Outcome};
use core::arch::naked_asm;
use core::ffi::{c_int, c_long};

/// Has no frame, since `vfork`, `clone` and `rt_sigreturn` need the caller's stack as it is.
#[unsafe(naked)]
#[unsafe(export_name = "syscall")]
pub unsafe extern "C-unwind" fn syscall() {
    naked_asm!(
        ".cfi_startproc",
        "lea r11, [rip + {anchor}]",
        "cmp r11, [r11]",
        "jne {enter_kernel}",
        "cmp edi, {futex}",
        "je 2f",
        "cmp edi, {prctl}",
        "je {confining}",
        "cmp edi, {seccomp}",
        "je {confining}",
        "jmp [rip + {next}]",
        "2:",
        "mov r11d, edx",
        "and r11d, {command}",
        "jz {futex_wait}",
        "cmp r11d, {wait_bitset}",
        "je {futex_wait}",
        "jmp [rip + {next}]",
        ".cfi_endproc",
        futex = const libc::SYS_futex,
        prctl = const libc::SYS_prctl,
        seccomp = const libc::SYS_seccomp,
        command = const libc::FUTEX_CMD_MASK,
        wait_bitset = const libc::FUTEX_WAIT_BITSET,
        anchor = sym next::ANCHOR,
        enter_kernel = sym next::enter_kernel,
        next = sym next::SYSCALL,
        confining = sym confining,
        futex_wait = sym futex_wait,
    )
}

#[unsafe(naked)]
#[unsafe(export_name = "prctl")]
pub unsafe extern "C-unwind" fn prctl() {
    naked_asm!(
        ".cfi_startproc",
        "lea r11, [rip + {anchor}]",
        "cmp r11, [r11]",
        "je {relocated}",
        "mov r9, r8", "mov r8, rcx", "mov rcx, rdx", "mov rdx, rsi", "mov rsi, rdi",
        "mov edi, {prctl}",
        "jmp {enter_kernel}",
        ".cfi_endproc",
        prctl = const libc::SYS_prctl,
        anchor = sym next::ANCHOR,
        enter_kernel = sym next::enter_kernel,
        relocated = sym relocated_prctl,
    )
}

unsafe extern "C-unwind" fn relocated_prctl(
    option: c_int,
    a: usize,
    b: usize,
    c: usize,
    d: usize,
) -> c_int {
    before_prctl(option, a);
    // SAFETY: the C contract.
    unsafe { next::prctl(option, [a, b, c, d]) }
}

fn before_prctl(option: c_int, value: usize) {
    match (option, value as u32) {
        (libc::PR_SET_TSC, mode) if mode == libc::PR_TSC_SIGSEGV as u32 => {
            sandbox::give_up_counter()
        }
        // That mode also turns the counter off.
        (libc::PR_SET_SECCOMP, libc::SECCOMP_MODE_STRICT) => sandbox::give_up_counter(),
        // A filter usually follows, perhaps by an instruction of the program's own.
        (libc::PR_SET_NO_NEW_PRIVS | libc::PR_SET_SECCOMP, _) => sandbox::confine(),
        _ => {}
    }
}

unsafe extern "C-unwind" fn confining(
    number: c_long,
    a: usize,
    b: usize,
    c: usize,
    d: usize,
    e: usize,
    f: usize,
) -> c_long {
    match (number as c_int as c_long, a as u32) {
        (libc::SYS_prctl, option) => before_prctl(option as c_int, b),
        // libseccomp asks what the kernel supports with calls that must fail.
        (_, libc::SECCOMP_SET_MODE_STRICT) if b as u32 == 0 => sandbox::give_up_counter(),
        (_, libc::SECCOMP_SET_MODE_FILTER) if c != 0 => sandbox::confine(),
        _ => {}
    }
    // SAFETY: the C contract.
    unsafe { next::syscall(number, [a, b, c, d, e, f]) }
}

unsafe extern "C-unwind" fn futex_wait(
    number: c_long,
    word: usize,
    operation: usize,
    expected: usize,
    timeout: usize,
    unused: usize,
    queues: usize,
) -> c_long {
    let wait = FutexWait {
        word,
        operation: operation as c_int,
        expected: expected as u32,
        timeout,
        queues: queues as u32,
    };
    let outcome = match options::serves_futex_waits() && !glibc::steps_aside() {
        // SAFETY: a timeout is an argument, and so stays in place during the call.
        true => unsafe { wait.busy_wait() },
        false => Outcome::Sleep(None),
    };
    let timeout = match &outcome {
        Outcome::Changed => {
            Errno::EAGAIN.set();
            return -1;
        }
        Outcome::Sleep(Some(left)) => core::ptr::from_ref(left) as usize,
        Outcome::Sleep(None) => timeout,
    };
    // SAFETY: the C contract.
    unsafe { next::syscall(number, [word, operation, expected, timeout, unused, queues]) }
}
