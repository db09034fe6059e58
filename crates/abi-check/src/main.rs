//! Runs the comparisons that `build.rs` generates.

#![allow(
    warnings,
    clippy::undocumented_unsafe_blocks,
    reason = "all of the code is generated"
)]

include!(concat!(env!("OUT_DIR"), "/declarations.rs"));
include!(concat!(env!("OUT_DIR"), "/checks.rs"));
