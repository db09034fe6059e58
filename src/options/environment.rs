//! The process's environment, which glibc publishes only after the earliest lock calls.

use core::ffi::{CStr, c_char};

type Variables = *const *const c_char;

unsafe extern "C" {
    static mut environ: Variables;
    static __libc_stack_end: *const usize;
}

#[derive(Clone, Copy)]
pub struct Environment(Variables);

impl Environment {
    /// `None` until glibc's constructor has run, and after `clearenv`.
    pub fn current() -> Option<Self> {
        // SAFETY: a program must not change its environment while another thread reads it.
        Some(Self(unsafe { environ })).filter(|it| !it.0.is_null())
    }

    /// For a call that comes before our constructor.
    pub fn at_start_up() -> Self {
        // SAFETY: the first stack starts with the number of arguments, the arguments and a null.
        let on_stack = || unsafe { __libc_stack_end.add(*__libc_stack_end + 2) };
        Self::current().unwrap_or_else(|| Self(on_stack().cast()))
    }

    /// Does what glibc is about to, for the sake of any wrapper that the constructor calls.
    ///
    /// # Safety
    /// `variables` is what the dynamic loader passed to a constructor.
    pub unsafe fn adopt(variables: Variables) -> Self {
        Self::current().unwrap_or_else(|| {
            // SAFETY: only the loader has run so far, or else both values are null.
            unsafe { environ = variables };
            Self(variables)
        })
    }

    /// The text after `prefix`, which ends in `=`. A set-user-ID program has no variables.
    pub fn value(self, prefix: &[u8]) -> Option<&'static [u8]> {
        // SAFETY: the list ends with a null and its strings with a NUL, where a comparison stops.
        // glibc never frees them.
        unsafe {
            if self.0.is_null() {
                return None;
            }
            let variables = (0..).map(|index| *self.0.add(index));
            let found = variables.take_while(|it| !it.is_null()).find(|variable| {
                (0..prefix.len()).all(|at| *variable.add(at) as u8 == prefix[at])
            })?;
            let is_trusted = libc::getauxval(libc::AT_SECURE) == 0;
            is_trusted.then(|| CStr::from_ptr(found.add(prefix.len())).to_bytes())
        }
    }
}
