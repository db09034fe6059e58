//! glibc's synchronization calls, on futexes and shared memory.
//!
//! The modules are layers: each imports only from those listed after it in
//! `docs/internals/architecture.md`.

// Unit tests and models leave out the C entry points, which would replace the test harness's own
// locks. Whatever only those entry points call then looks unused.
#![cfg_attr(any(test, loom), allow(dead_code, unused_imports))]

mod binding;
#[cfg(not(any(test, loom)))]
mod ffi;
mod options;
mod record;
mod sync;
mod sys;
mod toolkit;
mod wait;
mod watch;
