//! `librsync_detector.so`. The library's side is `src/watch/module.rs`.

use rsync_posix_detector::within::{self, Interface};

#[unsafe(export_name = "librsync_detector")]
static INTERFACE: Interface = Interface {
    version: within::VERSION,
    run: within::run,
};

#[used]
#[unsafe(link_section = ".init_array")]
static CONSTRUCTOR: extern "C" fn() = touch_thread_storage;

/// The first use in a process takes the loader's lock, which a deadlocked thread may hold later.
extern "C" fn touch_thread_storage() {
    thread_local!(static WORD: u8 = const { 0 });
    WORD.with(|word| _ = std::hint::black_box(word));
}
