//! Stops a running thread for as long as it takes to copy its registers and stack.
//!
//! The tracer is a thread of its own, which never calls `wait` and detaches by ending. The kernel
//! then keeps a signal that arrived meanwhile, and a stopped process stopped. So it is the same
//! if we are killed, or the thread does not stop in time.

use std::time::{Duration, Instant};

use gimli::X86_64;
use libc::user_regs_struct;
use nix::errno::Errno;
use nix::sys::ptrace;
use rsync_posix_detector::Pid;
use rsync_posix_detector::memory::Memory;

use super::sample::Context;
use crate::symbols::Registers;

/// The kernel's "start the call again, unless a handler runs".
const ERESTARTNOHAND: i64 = 514;

pub fn context_of(memory: &Memory, tid: Pid, time_limit: Duration) -> nix::Result<Context> {
    let trace = || {
        let tracee = nix::unistd::Pid::from_raw(tid as i32);
        ptrace::seize(tracee, ptrace::Options::empty())?;
        ptrace::interrupt(tracee)?;
        let deadline = Instant::now() + time_limit;
        let registers = loop {
            match ptrace::getregs(tracee) {
                Err(Errno::ESRCH) if Instant::now() < deadline => {
                    std::thread::sleep(Duration::from_micros(20));
                }
                result => break result?,
            }
        };
        // It has only just entered a call such as `epoll_wait`, which any stop makes fail.
        let call = registers.orig_rax as i64;
        if call >= 0 && call != libc::SYS_close && registers.rax as i64 == -i64::from(libc::EINTR) {
            let rax = -ERESTARTNOHAND as u64;
            ptrace::setregs(tracee, user_regs_struct { rax, ..registers })?;
        }
        let read = |bytes: &mut [u8], address| memory.read_some(bytes, address);
        Ok(Context::copy(read, tid, numbered(&registers)))
    };
    std::thread::scope(|scope| {
        let tracer = std::thread::Builder::new().spawn_scoped(scope, trace);
        let result = tracer.map_err(|_| Errno::EAGAIN)?.join();
        result.unwrap_or(Err(Errno::EIO))
    })
}

fn numbered(it: &user_regs_struct) -> Registers {
    let values = [
        it.rax, it.rdx, it.rcx, it.rbx, it.rsi, it.rdi, it.rbp, it.rsp, it.r8, it.r9, it.r10,
        it.r11, it.r12, it.r13, it.r14, it.r15, it.rip,
    ];
    Registers::of((0..=X86_64::RA.0).map(gimli::Register).zip(values))
}
