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
        Self::new(nix::Error::last_raw())
    }

    /// Makes this the calling thread's `errno`.
    pub fn set(self) {
        nix::Error::set_raw(self.code());
    }
}

#[inline(always)]
pub fn keeping_errno<R>(call: impl FnOnce() -> R) -> R {
    let errno = nix::Error::last_raw();
    let result = call();
    nix::Error::set_raw(errno);
    result
}

/// Makes a call of nix's, and leaves `errno` as the program had it. One that is a cancellation point
/// also needs [`uncancellable`](super::thread::uncancellable). Give it paths as `CStr`, or it copies them.
#[inline(always)]
pub fn through_glibc<T>(call: impl FnOnce() -> nix::Result<T>) -> Result<T> {
    keeping_errno(call).map_err(|error| Errno::new(error as c_int))
}
