//! The library's messages.

use super::raw;
use super::signals::within_file_size_limit;

/// Writes one line to standard error without stdio, allocation or a cancellation point.
pub fn write_error_line(parts: &[&[u8]]) {
    let mut line = [0; 512];
    let mut length = 0;
    let text = parts.iter().copied().flatten();
    for (slot, &byte) in line[..511].iter_mut().zip(text) {
        *slot = if byte.is_ascii_control() { b'?' } else { byte };
        length += 1;
    }
    line[length] = b'\n';
    let _ = within_file_size_limit(|| raw::write(libc::STDERR_FILENO, &line[..=length]));
}
