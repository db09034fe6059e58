//! Per-thread storage in the initial-exec model.
//!
//! `thread_local!` in a shared library goes through `__tls_get_addr`, which can allocate. This
//! storage exists before a thread runs and until it is gone. When the library is loaded by
//! `dlopen`, all of it must fit in what others have left of the 1.5 KB or so that glibc sets aside.
//! A test holds it to 64 bytes, of which Rust's count of panics takes 16.

/// `per_thread!(fn name() -> Type)` defines a function that returns the calling thread's `Type`,
/// which starts as zero bytes and is never dropped. Build `Type` from `Cell`s, so that the
/// reference cannot reach another thread. `name` must be unique in the crate.
macro_rules! per_thread {
    ($(#[$attribute:meta])* $visibility:vis fn $name:ident() -> $type:ty) => {
        // SAFETY: evaluated by the compiler, which rejects a type that cannot be all zeros.
        const _: $type = unsafe { core::mem::zeroed() };

        #[cfg(not(loom))]
        core::arch::global_asm!(
            ".pushsection .tbss,\"awT\",@nobits",
            // The most strictly aligned come first, which leaves no gaps.
            ".subsection 64 / {align}",
            ".balign {align}",
            concat!(".globl rsync_tls_", stringify!($name)),
            concat!(".hidden rsync_tls_", stringify!($name)),
            concat!(".type rsync_tls_", stringify!($name), ", @tls_object"),
            concat!(".size rsync_tls_", stringify!($name), ", {size}"),
            concat!("rsync_tls_", stringify!($name), ": .zero {size}"),
            ".popsection",
            align = const align_of::<$type>(),
            size = const size_of::<$type>(),
        );

        #[cfg(not(loom))]
        $(#[$attribute])*
        #[inline(always)]
        $visibility fn $name() -> &'static $type {
            let address: *const $type;
            // SAFETY: the ABI's initial-exec sequence gives this thread's copy of the symbol
            // above, which has the type's size and alignment and starts as zeros.
            unsafe {
                core::arch::asm!(
                    "mov {0}, qword ptr fs:[0]",
                    concat!("add {0}, qword ptr [rip + rsync_tls_", stringify!($name), "@gottpoff]"),
                    out(reg) address,
                    options(pure, nomem, nostack),
                );
                &*address
            }
        }

        #[cfg(loom)]
        $(#[$attribute])*
        $visibility fn $name() -> &'static $type {
            loom::thread_local! {
                // SAFETY: zeros are valid, as checked above.
                static STORAGE: Box<$type> = Box::new(unsafe { core::mem::zeroed() });
            }
            // SAFETY: the box lives as long as the modelled thread.
            STORAGE.with(|storage| unsafe { &*core::ptr::from_ref::<$type>(storage) })
        }
    };
}
pub(crate) use per_thread;
