//! POSIX error numbers.

use core::ffi::c_int;
use core::num::NonZero;

/// Never 0, so that a `Result` is the very int that C expects and slow paths can be tail calls.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Errno(NonZero<c_int>);

pub type Result<T = ()> = core::result::Result<T, Errno>;

macro_rules! named_errors {
    ($($name:ident)*) => {
        #[allow(dead_code, reason = "a plain table of names")]
        impl Errno {
            $(pub const $name: Self = Self::new(libc::$name);)*
        }
    };
}

named_errors! {
    E2BIG EACCES EAGAIN EBADF EBADMSG EBUSY EDEADLK EEXIST EFAULT EFBIG EIDRM EINTR EINVAL EIO
    EMFILE EMSGSIZE ENAMETOOLONG ENOENT ENOLCK ENOMEM ENOSPC ENOSYS ENOTRECOVERABLE ENOTSUP
    EOVERFLOW EOWNERDEAD EPERM EPIPE EPROTO ERANGE ESRCH ETIMEDOUT
}

impl Errno {
    /// A `code` of 0, which is no error, becomes `EIO`.
    pub const fn new(code: c_int) -> Self {
        match NonZero::new(code) {
            Some(code) => Self(code),
            None => Self::new(libc::EIO),
        }
    }

    #[inline(always)]
    pub const fn code(self) -> c_int {
        self.0.get()
    }

    /// The calling thread's `errno`.
    pub fn last() -> Self {
        // SAFETY: glibc returns the address of this thread's errno, valid while the thread lives.
        Self::new(unsafe { *libc::__errno_location() })
    }

    /// Makes this the calling thread's `errno`.
    pub fn set(self) {
        // SAFETY: as in `last`.
        unsafe { *libc::__errno_location() = self.code() }
    }
}
