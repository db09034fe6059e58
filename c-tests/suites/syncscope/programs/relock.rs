//! A Rust program that locks a POSIX mutex twice.

mod journal {
    use std::sync::atomic::AtomicU64;

    unsafe extern "C" {
        fn pthread_mutex_lock(mutex: *const [AtomicU64; 5]) -> i32;
    }

    static GUARD: [AtomicU64; 5] = [const { AtomicU64::new(0) }; 5];

    pub fn append() {
        // SAFETY: forty zero bytes are a default mutex.
        unsafe { pthread_mutex_lock(&GUARD) }; // @locks
    }
}

fn main() {
    journal::append();
    journal::append();
}
