//! Reaches the process's unwinder without linking it: loading libgcc_s would slow every start.
//!
//! Personality routines and landing pads call these names, so some unwinder is running by then. It
//! is the one that the program started with, or else the libgcc_s that glibc or a plug-in loaded.

use crate::sys::elf::Object;
use crate::sys::stderr::write_error_line;
use core::ffi::{CStr, c_int, c_void};
use core::sync::atomic::{AtomicUsize, Ordering::Relaxed};

const LIBGCC: &CStr = c"libgcc_s.so.1";

/// Defines each name, for this library alone, as a jump to the real one.
macro_rules! forward {
    ($($name:literal)*) => {
        const NAMES: &[&str] = &[$(concat!($name, "\0")),*];
        core::arch::global_asm!(
            ".set .Lindex, 0",
            $(
                concat!(".globl ", $name, "; .hidden ", $name, "; ", $name, ":"),
                ".cfi_startproc", "mov eax, offset .Lindex", "jmp {jump}", ".cfi_endproc",
                ".set .Lindex, .Lindex + 1",
            )*
            jump = sym jump,
        );
    };
}

forward! {
    "_Unwind_Resume" "_Unwind_GetGR" "_Unwind_SetGR" "_Unwind_GetIPInfo" "_Unwind_SetIP"
    "_Unwind_GetRegionStart" "_Unwind_GetLanguageSpecificData" "_Unwind_GetDataRelBase"
    "_Unwind_GetTextRelBase"
}

/// 0 if the program started without an unwinder. Relaxed: each value stands alone.
static AT_START: [AtomicUsize; NAMES.len()] = [const { AtomicUsize::new(0) }; _];

/// Binds the names as the loader would have, which also keeps their file loaded.
pub fn bind_if_loaded() {
    let is_unwinder = |it: Object| it.address_of(b"_Unwind_Resume").is_some();
    if Object::own().is_some_and(|own| own.all().any(is_unwinder)) {
        for (address, name) in AT_START.iter().zip(NAMES) {
            address.store(look_up(libc::RTLD_DEFAULT, name), Relaxed);
        }
    }
}

fn look_up(scope: *mut c_void, name: &str) -> usize {
    // SAFETY: the name ends in a NUL. `dlerror` leaves no error for the program to find.
    unsafe {
        let address = libc::dlsym(scope, name.as_ptr().cast());
        if address.is_null() {
            libc::dlerror();
        }
        address.addr()
    }
}

/// Takes the name's index in `eax`, and up to three arguments. Leaves no frame to unwind.
#[unsafe(naked)]
unsafe extern "C" fn jump() {
    core::arch::naked_asm!(
        ".cfi_startproc",
        "push rdi", ".cfi_adjust_cfa_offset 8",
        "push rsi", ".cfi_adjust_cfa_offset 8",
        "push rdx", ".cfi_adjust_cfa_offset 8",
        "mov edi, eax",
        "call {find}",
        "pop rdx", ".cfi_adjust_cfa_offset -8",
        "pop rsi", ".cfi_adjust_cfa_offset -8",
        "pop rdi", ".cfi_adjust_cfa_offset -8",
        "jmp rax",
        ".cfi_endproc",
        find = sym find,
    )
}

/// A late libgcc_s is looked for each time, since it may be unloaded with its plug-in.
extern "C" fn find(index: usize) -> usize {
    let name = NAMES[index];
    let is_found = |address: &usize| *address != 0;
    // Only an unwinder that is linked statically gets this far.
    let load = || {
        // SAFETY: the name is a C string.
        let library = unsafe { libc::dlopen(LIBGCC.as_ptr(), libc::RTLD_NOW) };
        (!library.is_null()).then(|| look_up(library, name))
    };
    let address = Some(AT_START[index].load(Relaxed)).filter(is_found);
    let address = address.or_else(|| in_loaded_libgcc(name)).or_else(load);
    address.filter(is_found).unwrap_or_else(|| {
        write_error_line(&[b"librsync: unwinding needs ", LIBGCC.to_bytes()]);
        std::process::abort()
    })
}

/// `dlsym` would wait for a `dlopen` whose constructor may be waiting for this thread.
/// `dl_iterate_phdr` only keeps the list of objects still.
fn in_loaded_libgcc(name: &str) -> Option<usize> {
    type Search<'a> = (&'a [u8], Option<usize>);
    extern "C" fn search(_: *mut libc::dl_phdr_info, _: usize, search: *mut c_void) -> c_int {
        // SAFETY: the argument below.
        let (name, found) = unsafe { &mut *search.cast::<Search>() };
        let libgcc = Object::own().and_then(|own| own.neighbour(LIBGCC.to_bytes()));
        *found = libgcc.and_then(|it| it.address_of(name));
        1
    }
    let mut state: Search = (name.trim_end_matches('\0').as_bytes(), None);
    // SAFETY: `state` outlives the call.
    unsafe { libc::dl_iterate_phdr(Some(search), (&raw mut state).cast()) };
    state.1
}
