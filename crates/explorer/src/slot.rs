//! The functions that our hooks hide.

use std::ffi::CStr;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

/// The address of a real function.
pub struct Slot {
    name: &'static str,
    address: AtomicUsize,
}

impl Slot {
    /// `name` ends with a zero.
    pub const fn new(name: &'static str) -> Self {
        Self {
            name,
            address: AtomicUsize::new(0),
        }
    }

    pub fn address(&self) -> usize {
        if self.address.load(Relaxed) == 0 {
            let name = CStr::from_bytes_with_nul(self.name.as_bytes())
                .unwrap_or_default()
                .as_ptr();
            // SAFETY: the names are C strings.
            let address = unsafe {
                // Before glibc 2.36 `dlsym` gives the oldest version, whose condvars are not today's.
                let is_versioned = cfg!(target_arch = "x86_64")
                    && self.name.starts_with("pthread_cond_")
                    && !self.name.contains("clock");
                let versioned = is_versioned
                    .then(|| libc::dlvsym(libc::RTLD_NEXT, name, c"GLIBC_2.3.2".as_ptr()));
                versioned
                    .filter(|address| !address.is_null())
                    .unwrap_or_else(|| libc::dlsym(libc::RTLD_NEXT, name))
            };
            self.address.store(address as usize, Relaxed);
        }
        self.address.load(Relaxed)
    }
}
