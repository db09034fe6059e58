//! How a run ends early.

use crate::sys::Errno;

/// Why a run, or a nested part of one, ends early.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Exit {
    /// Another transaction got in the way. The outermost function runs again.
    Conflict,
    Retry,
    /// Ends the innermost transaction with this status.
    Cancel(Errno),
    /// Ends the outermost one, which could not wait any longer.
    GiveUp(Errno),
}

pub type Step<T = ()> = core::result::Result<T, Exit>;

pub const NO_MEMORY: Exit = Exit::Cancel(Errno::ENOMEM);
