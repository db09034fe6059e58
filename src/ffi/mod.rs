//! The C entry points: check pointers, convert, map errors. No algorithm lives here.
//!
//! Each function's safety contract is its C one: a pointer is null or points to a live object of
//! its type. Those that can block are `extern "C-unwind"`, as `wait::cancel` requires.

#![allow(clippy::missing_safety_doc, reason = "one contract for all, above")]

mod convert;
mod fatal;
mod standard;
mod startup;
mod toolkit;
#[cfg(not(feature = "archive"))]
mod unwinder;
