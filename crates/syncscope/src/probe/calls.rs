//! The system calls in which threads wait.

use std::ffi::c_long;

use gimli::X86_64;
use libc::*;

use crate::symbols::Registers;

#[derive(Clone, Copy)]
pub struct Call {
    pub number: c_long,
    pub arguments: [u64; 6],
}

/// What a call waits for.
#[derive(Clone, Copy)]
pub enum Purpose {
    Futex,
    Child,
    /// These three are about the descriptor in its first argument.
    Read,
    Write,
    Descriptor(&'static str),
    Other(&'static str),
}

const SLEEPS: Purpose = Purpose::Other("sleeps");
const POLLS: Purpose = Purpose::Other("waits for events on descriptors");
const SIGNAL: Purpose = Purpose::Other("waits for a signal");
const OPENS: Purpose = Purpose::Other("waits to open a file or FIFO");
const SYSTEM_V: Purpose = Purpose::Other("waits for a System V semaphore");
const QUEUE: Purpose = Purpose::Other("waits on a message queue");
const ASYNCHRONOUS: Purpose = Purpose::Other("waits for asynchronous input or output");
const SPAWNS: Purpose = Purpose::Other("waits for a new child to call exec or end");
const COPIES: Purpose = Purpose::Other("waits to move data between descriptors");
const ACCEPTS: Purpose = Purpose::Descriptor("waits for a connection on");
const SYNCS: Purpose = Purpose::Descriptor("waits for the disk, on");
const LOCKS: Purpose = Purpose::Descriptor("waits to lock");

macro_rules! calls {
    ($($($number:ident)+ => $purpose:expr,)*) => {
        &[$($(($number, stringify!($number), $purpose),)+)*]
    };
}

const CALLS: &[(c_long, &str, Purpose)] = calls! {
    SYS_futex SYS_futex_waitv => Purpose::Futex,
    SYS_wait4 SYS_waitid => Purpose::Child,
    SYS_read SYS_readv SYS_pread64 SYS_recvfrom SYS_recvmsg SYS_recvmmsg => Purpose::Read,
    SYS_write SYS_writev SYS_pwrite64 SYS_sendto SYS_sendmsg SYS_sendmmsg => Purpose::Write,
    SYS_nanosleep SYS_clock_nanosleep => SLEEPS,
    SYS_poll SYS_ppoll SYS_select SYS_pselect6 => POLLS,
    SYS_epoll_wait SYS_epoll_pwait SYS_epoll_pwait2 => POLLS,
    SYS_pause SYS_rt_sigsuspend SYS_rt_sigtimedwait => SIGNAL,
    SYS_open SYS_openat SYS_openat2 => OPENS,
    SYS_semop SYS_semtimedop => SYSTEM_V,
    SYS_msgrcv SYS_msgsnd SYS_mq_timedreceive SYS_mq_timedsend => QUEUE,
    SYS_io_getevents SYS_io_uring_enter => ASYNCHRONOUS,
    SYS_vfork SYS_clone SYS_clone3 => SPAWNS,
    SYS_splice SYS_tee SYS_sendfile SYS_copy_file_range => COPIES,
    SYS_accept SYS_accept4 => ACCEPTS,
    SYS_fsync SYS_fdatasync => SYNCS,
    SYS_flock SYS_fcntl => LOCKS,
    SYS_connect => Purpose::Descriptor("waits to connect"),
    SYS_ioctl => Purpose::Descriptor("waits for"),
    SYS_restart_syscall => Purpose::Other("waits on in a timed call that was interrupted"),
};

impl Call {
    /// From a thread's `syscall` file. A thread can be asleep outside any call.
    pub fn parse(line: &str) -> Option<(Option<Self>, Registers)> {
        use X86_64 as X;
        let mut fields = line.split_whitespace();
        let number: c_long = fields.next()?.parse().ok()?;
        let hex = |field: &str| u64::from_str_radix(field.strip_prefix("0x")?, 16).ok();
        let words: Vec<u64> = fields.map(hex).collect::<Option<_>>()?;
        let (arguments, &[sp, pc]) = words.split_last_chunk()?;
        let places = [X::RDI, X::RSI, X::RDX, X::R10, X::R8, X::R9].into_iter();
        let known = places.zip(arguments.iter().copied());
        let registers = Registers::of(known.chain([(X::RSP, sp), (X::RA, pc)]));
        let call = (arguments.try_into().ok()).map(|arguments| Self { number, arguments });
        Some((call, registers))
    }

    fn listed(self) -> Option<(&'static str, Purpose)> {
        let &(_, constant, purpose) = CALLS.iter().find(|it| it.0 == self.number)?;
        Some((constant.strip_prefix("SYS_")?, purpose))
    }

    pub fn name(self) -> String {
        (self.listed()).map_or_else(|| self.number.to_string(), |it| it.0.into())
    }

    pub fn purpose(self) -> Option<Purpose> {
        self.listed().map(|it| it.1)
    }

    pub fn descriptor(self) -> c_int {
        self.arguments[0] as c_int
    }

    /// The operation, if this is a futex call that waits.
    pub fn futex_operation(self) -> Option<c_int> {
        let operation = self.arguments[1] as c_int & FUTEX_CMD_MASK;
        let waits = [FUTEX_WAIT, FUTEX_WAIT_BITSET, FUTEX_LOCK_PI, FUTEX_LOCK_PI2];
        (self.number == SYS_futex && waits.contains(&operation)).then_some(operation)
    }

    pub fn has_futex_deadline(self) -> bool {
        self.arguments[3] != 0
    }

    pub fn may_deadlock(self) -> bool {
        match self.purpose() {
            Some(Purpose::Futex) => self.futex_operation().is_some() && !self.has_futex_deadline(),
            Some(Purpose::Child | Purpose::Read | Purpose::Write) => true,
            _ => [SYS_flock, SYS_fcntl].contains(&self.number),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_thread_may_run_or_sleep_outside_any_call() {
        assert!(Call::parse("running\n").is_none());
        let (call, registers) = Call::parse("-1 0x10 0x20\n").unwrap();
        assert!(call.is_none());
        assert_eq!(registers.get(X86_64::RA), Some(0x20));
        let (call, _) = Call::parse("202 0x8 0x80 0x2 0x0 0x0 0x0 0x10 0x20\n").unwrap();
        assert!(call.is_some_and(|call| call.name() == "futex" && call.may_deadlock()));
    }
}
