//! POSIX error numbers.

use core::ffi::c_int;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Errno(pub c_int);

pub type Result<T = ()> = core::result::Result<T, Errno>;

macro_rules! named_errors {
    ($($name:ident)*) => {
        #[allow(dead_code, reason = "a plain table of names")]
        impl Errno {
            $(pub const $name: Self = Self(libc::$name);)*
        }
    };
}

named_errors! {
    E2BIG EACCES EAGAIN EBADF EBADMSG EBUSY EDEADLK EEXIST EFAULT EFBIG EIDRM EINTR EINVAL EIO
    EMFILE EMSGSIZE ENAMETOOLONG ENOENT ENOLCK ENOMEM ENOSPC ENOSYS ENOTRECOVERABLE ENOTSUP
    EOVERFLOW EOWNERDEAD EPERM EPIPE EPROTO ERANGE ESRCH ETIMEDOUT
}

impl Errno {
    /// The calling thread's `errno`.
    pub fn last() -> Self {
        // SAFETY: glibc returns the address of this thread's errno, valid while the thread lives.
        Self(unsafe { *libc::__errno_location() })
    }

    /// Makes this the calling thread's `errno`.
    pub fn set(self) {
        // SAFETY: as in `last`.
        unsafe { *libc::__errno_location() = self.0 }
    }
}
