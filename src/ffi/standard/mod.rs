//! The calls that replace glibc's, declared in `rsync_posix.h`.

mod aliases;
mod attributes;
mod barrier;
mod c11;
mod condvar;
mod fcntl;
mod mutex;
mod mutex_attr;
mod next;
mod observed;
mod once;
mod rwlock;
mod semaphore;
mod shared;
mod spinlock;
mod system_calls;

pub(super) use next::finish_starting;
