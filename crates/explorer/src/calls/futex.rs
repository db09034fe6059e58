//! `syscall`, through which Rust's and C++'s libraries make their futex calls.

use libc::{
    CLOCK_MONOTONIC, CLOCK_REALTIME, EAGAIN, EFAULT, EINTR, EINVAL, ETIMEDOUT, c_int, c_long,
    timespec,
};

use super::time::{self, Limit};
use super::{process, threads};
use crate::sys;
use crate::thread::{On, Snapshot};
use crate::turn::{Resumed, Turn};

hooks! {
    fn syscall(
        number: c_long, a: usize, b: usize, c: usize, d: usize, e: usize, f: usize
    ) -> c_long = |turn| dispatch(turn, number, [a, b, c, d, e, f]);
}

pub fn command(operation: usize) -> c_int {
    operation as c_int & !(libc::FUTEX_PRIVATE_FLAG | libc::FUTEX_CLOCK_REALTIME)
}

unsafe fn dispatch(turn: &mut Turn, number: c_long, arguments: [usize; 6]) -> c_long {
    let [a, b, c, d, e, f] = arguments;
    let is_selective = f as u32 != u32::MAX;
    match (number, command(b)) {
        (libc::SYS_futex, libc::FUTEX_WAIT) => {
            match (d as *const timespec).as_ref().map(time::duration) {
                Some(None) => turn.fail(EINVAL),
                length => wait(
                    turn,
                    a,
                    c as u32,
                    length
                        .flatten()
                        .and_then(|length| time::finite(turn.after(length))),
                ),
            }
        }
        (libc::SYS_futex, libc::FUTEX_WAIT_BITSET) => {
            let clock = if b as c_int & libc::FUTEX_CLOCK_REALTIME != 0 {
                CLOCK_REALTIME
            } else {
                CLOCK_MONOTONIC
            };
            match Limit::At(clock, d as *const timespec).deadline() {
                Some(deadline) => wait(turn, a, c as u32, deadline),
                None => turn.fail(EINVAL),
            }
        }
        // Waking more than was asked for is allowed, and stands in for bitsets and requeueing.
        (libc::SYS_futex, libc::FUTEX_WAKE_BITSET) if is_selective => {
            wake(turn, arguments, usize::MAX).min(c as c_int as c_long)
        }
        (libc::SYS_futex, libc::FUTEX_WAKE | libc::FUTEX_WAKE_BITSET) => {
            wake(turn, arguments, (c as u32).max(1) as usize)
        }
        (libc::SYS_futex, libc::FUTEX_REQUEUE | libc::FUTEX_CMP_REQUEUE) => {
            wake(turn, arguments, usize::MAX)
        }
        (libc::SYS_futex, libc::FUTEX_WAKE_OP) => {
            turn.queues.wake(e, usize::MAX);
            wake(turn, arguments, usize::MAX)
        }
        (libc::SYS_sched_yield, _) => threads::give_way(turn).into(),
        (libc::SYS_clock_gettime, _) => time::get_time(turn, a as c_int, b as *mut timespec).into(),
        (libc::SYS_getrandom, _) => process::fill_randomly(turn, a as *mut _, b) as c_long,
        _ => turn.outside(|| real::syscall(number, a, b, c, d, e, f)),
    }
}

fn wait(turn: &mut Turn, address: usize, expected: u32, deadline: Option<u64>) -> c_long {
    const NAME: &str = "futex_wait";
    turn.call(NAME, address);
    match sys::peek_number(address, 4) {
        None => return turn.fail(EFAULT),
        Some(value) if value != u64::from(expected) => return turn.fail(EAGAIN),
        Some(_) => {}
    }
    let (word, ticket) = (
        Snapshot::of_word(address, expected),
        turn.queues.join(address),
    );
    let resumed = turn.block(NAME, On::Futex { word, ticket }, deadline);
    match resumed {
        _ if turn.queues.leave(address, ticket) => 0,
        Resumed::TimedOut => turn.fail(ETIMEDOUT),
        Resumed::Interrupted { .. } => turn.fail(EINTR),
        _ => 0,
    }
}

unsafe fn wake(turn: &mut Turn, arguments: [usize; 6], count: usize) -> c_long {
    let address = arguments[0];
    turn.call("futex_wake", address);
    // There may be waiters that we do not schedule.
    let others = sys::call(libc::SYS_futex, &arguments);
    if others < 0 {
        return turn.fail(sys::errno());
    }
    let woken = turn.queues.wake(address, count);
    turn.has_news |= woken > 0;
    turn.wake_if(|on| matches!(on, On::Word { word, .. } if word.address == address));
    turn.thread().spin.note_write();
    turn.after_call(address);
    others + woken as c_long
}
