//! Requests to Valgrind.

/// Keeps Helgrind from taking a look at an object's words for a race with glibc's use of them.
pub fn unseen<R>(look: impl FnOnce() -> R) -> R {
    change_silence(1);
    let result = look();
    change_silence(-1);
    result
}

fn change_silence(change: isize) {
    const CHANGE_ERR_DISABLEMENT: isize = 0x1801;
    let request = [CHANGE_ERR_DISABLEMENT, change, 0, 0, 0, 0];
    // SAFETY: Valgrind's sequence for a client request. On a real processor it changes nothing.
    unsafe {
        core::arch::asm!(
            "rol rdi, 3", "rol rdi, 13", "rol rdi, 61", "rol rdi, 51", "xchg rbx, rbx",
            in("rax") &raw const request, inout("rdx") 0_usize => _, options(nostack),
        );
    }
}
