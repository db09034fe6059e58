//! The command's own errors and messages.

use std::fmt::Display;
use std::io::Write;

use rsync_posix_detector::text::Printable;

/// Why `syncscope` itself could not go on. The statuses are those of `env` and `timeout`.
#[derive(Debug)]
pub struct Failure {
    pub status: u8,
    pub message: String,
}

pub type Result<T> = std::result::Result<T, Failure>;

impl Failure {
    pub const OWN: u8 = 125;
    pub const CANNOT_EXECUTE: u8 = 126;
    pub const NOT_FOUND: u8 = 127;

    pub fn new(message: impl Into<String>) -> Self {
        Self {
            status: Self::OWN,
            message: message.into(),
        }
    }
}

pub trait Context<T> {
    /// Words the error as "cannot `what`: reason".
    fn cannot(self, what: impl Display) -> Result<T>;
}

impl<T> Context<T> for std::io::Result<T> {
    fn cannot(self, what: impl Display) -> Result<T> {
        self.map_err(|error| Failure::new(format!("cannot {what}: {error}")))
    }
}

/// Prints one line of our own on standard error, which may be closed.
pub fn say(message: &str) {
    let _ = std::io::stderr().write_all(format!("syncscope: {}\n", Printable(message)).as_bytes());
}
