//! The C entry points: check pointers, convert, map errors. No algorithm lives here.
//!
//! Each function's safety contract is its C one: a pointer is null or points to a live object of
//! its type. Those that can block are `extern "C-unwind"`, as `wait::cancel` requires.

#![allow(clippy::missing_safety_doc, reason = "one contract for all, above")]

mod aliases;
mod attributes;
mod barrier;
mod c11;
mod condvar;
mod convert;
mod fatal;
mod fcntl;
mod lock;
mod monitor;
mod mutex;
mod mutex_attr;
mod mutexes;
mod next;
mod object;
mod object_channel;
mod object_semset;
mod object_waitable;
mod object_waits;
mod observed;
mod once;
mod record;
mod rwlock;
mod semaphore;
mod shared;
mod spinlock;
mod startup;
mod system_calls;
