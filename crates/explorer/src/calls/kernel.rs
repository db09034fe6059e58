//! A system call that did not come through a hook, in which the command has found a thread asleep.
//!
//! The nudge has interrupted the call. The thread waits here as in a hook, and then makes it again.

use std::sync::atomic::Ordering::Relaxed;

use libc::{EINTR, POLLIN, POLLOUT, c_int, c_long};

use super::{cancellation, futex, io};
use crate::thread::{On, Snapshot};
use crate::turn::{Resumed, Turn};
use crate::{region, sys};

/// Gives the call's result, or `None` to have it made again.
pub fn take_over(
    turn: &mut Turn,
    number: c_long,
    arguments: [usize; 6],
    result: Option<c_long>,
) -> Option<c_long> {
    let [a, b, c, d, ..] = arguments;
    match result {
        None => {}
        Some(error) if error == -c_long::from(EINTR) => {}
        Some(done @ 1..) => {
            // SAFETY: these are the arguments of the program's own call.
            return Some(unsafe { finish_write(turn, number, arguments, done as usize) } as c_long);
        }
        Some(_) => return result,
    }
    let descriptor = |events| On::Descriptors(vec![sys::watch(a as c_int, events)]);
    let (name, on) = match number {
        // A socket's timeout makes it fail with `EINTR`, and only the kernel knows how long that is.
        libc::SYS_read
        | libc::SYS_readv
        | libc::SYS_recvfrom
        | libc::SYS_recvmsg
        | libc::SYS_accept
        | libc::SYS_accept4
            if result.is_none() =>
        {
            ("read", descriptor(POLLIN))
        }
        libc::SYS_write | libc::SYS_writev | libc::SYS_sendto | libc::SYS_sendmsg
            if result.is_none() =>
        {
            ("write", descriptor(POLLOUT))
        }
        libc::SYS_futex
            if [libc::FUTEX_WAIT, libc::FUTEX_WAIT_BITSET].contains(&futex::command(b)) =>
        {
            (
                "futex_wait",
                On::Word {
                    word: Snapshot::of_word(a, c as u32),
                    is_timed: d != 0,
                },
            )
        }
        // `system` and `pclose`.
        libc::SYS_wait4 => ("waitpid", super::process::child(a as c_int, c as c_int)),
        _ => ("a system call", On::Kernel),
    };
    turn.has_peers |= matches!(on, On::Child { .. });
    let is_opaque = matches!(on, On::Kernel | On::Word { is_timed: true, .. });
    let waited = u64::from(region::pulse().grace_ms.load(Relaxed)) * sys::MILLISECOND;
    turn.clock = turn.after(waited);
    if waited == 0 {
        turn.thread().grace_ms = 0;
    }
    let resumed = turn.block(name, on, None);
    if is_opaque {
        region::pulse()
            .grace_ms
            .store(turn.thread().grace_ms, Relaxed);
    }
    // The locks that glibc takes for itself are no cancellation points.
    if number != libc::SYS_futex {
        cancellation::test_cancel(turn);
    }
    matches!(resumed, Resumed::Interrupted { restarts } if !restarts || result.is_some())
        .then_some(-c_long::from(EINTR))
}

/// The nudge may have cut a write short, which the program need not expect.
unsafe fn finish_write(
    turn: &mut Turn,
    number: c_long,
    arguments: [usize; 6],
    mut done: usize,
) -> usize {
    let [fd, data, length, ..] = arguments;
    let single = [libc::iovec {
        iov_base: data as *mut _,
        iov_len: length,
    }];
    let parts = match number {
        libc::SYS_write | libc::SYS_sendto => &single[..],
        libc::SYS_writev => std::slice::from_raw_parts(data as *const libc::iovec, length),
        _ => &[],
    };
    let mut start = 0;
    for part in parts {
        let end = start + part.iov_len;
        if done < end {
            done += io::write_all(
                turn,
                fd as c_int,
                part.iov_base.byte_add(done - start),
                end - done,
            )
            .max(0) as usize;
        }
        if done < end {
            break;
        }
        start = end;
    }
    done
}
