//! glibc's synchronization calls, on futexes and shared memory.
