//! The `rsync_*` calls, declared in `rsync.h`.

mod lock;
mod monitor;
mod mutexes;
mod object;
mod object_allocator;
mod object_channel;
mod object_semset;
mod object_waitable;
mod object_waits;
mod record;
mod transaction;
