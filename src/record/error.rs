//! Why a step on a table did not succeed. `fcntl` and handles each turn this into an error number.

use crate::sys::Errno;

pub type Result<T = ()> = core::result::Result<T, Error>;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Error {
    /// Another lock is in the way.
    WouldBlock,
    /// The caller's view of the table is out of date, and it has to join afresh.
    Stale,
    /// Somebody else is in the middle of something. The same call can be made again.
    Stalled,
    /// A transaction finds out whether this means `Stalled` or `Damaged`.
    LatchTimeout,
    Full,
    /// Some of the table's bytes are not what the library wrote.
    Damaged,
    UnknownVersion,
    Os(Errno),
}

impl From<Errno> for Error {
    #[inline]
    fn from(error: Errno) -> Self {
        match error {
            Errno::EAGAIN => Self::WouldBlock,
            _ => Self::Os(error),
        }
    }
}
