//! Signal actions: ours, and the program's, which must not notice ours.

use std::ffi::c_void;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

use libc::{c_int, siginfo_t};
use rsync_posix_explorer_protocol::{Action, Event, NUDGE_SIGNAL, Optional, Verdict};

use crate::processor::Context;
use crate::slot::Slot;
use crate::sys::{self, Global, Signals, raw, signal_bit};
use crate::turn::Turn;
use crate::{region, sites};

const CRASHES: [c_int; 5] = [
    libc::SIGSEGV,
    libc::SIGBUS,
    libc::SIGFPE,
    libc::SIGILL,
    libc::SIGABRT,
];

type Handler = extern "C-unwind" fn(c_int, *mut siginfo_t, *mut c_void);

static IS_INSTALLED: AtomicBool = AtomicBool::new(false);

/// The signals for which the program has a handler.
static HANDLED: AtomicU64 = AtomicU64::new(0);

/// What the program has asked for the signal of our traps, and for that of the nudges.
// SAFETY: zeroes are the default action.
static DISPLACED: Global<[libc::sigaction; 2]> = Global::new(unsafe { std::mem::zeroed() });

fn install(signal: c_int, handler: Handler, flags: c_int) {
    // SAFETY: zeroes are a valid action, and the handler takes three arguments.
    unsafe {
        let mut action: libc::sigaction = std::mem::zeroed();
        (action.sa_sigaction, action.sa_flags) = (
            handler as usize,
            flags | libc::SA_SIGINFO | libc::SA_NODEFER,
        );
        sigaction(signal, &action, std::ptr::null_mut());
    }
}

fn catch_crash(signal: c_int) {
    // gdb stops at a crash by itself.
    if CRASHES.contains(&signal) && !sites::is_debugged() {
        install(signal, on_crash, libc::SA_RESETHAND | libc::SA_ONSTACK);
    }
}

pub fn take_over(on_trap: Handler, on_nudge: Handler) {
    CRASHES
        .into_iter()
        .filter(|&signal| sys::handler_flags(signal).is_none())
        .for_each(catch_crash);
    install(sites::trap_signal(), on_trap, 0);
    install(NUDGE_SIGNAL, on_nudge, libc::SA_RESTART);
    IS_INSTALLED.store(true, Relaxed);
    sys::change_mask(libc::SIG_UNBLOCK, reserved());
}

/// The signals that must never be blocked.
pub fn reserved() -> Signals {
    if IS_INSTALLED.load(Relaxed) {
        signal_bit(sites::trap_signal()) | signal_bit(NUDGE_SIGNAL)
    } else {
        0
    }
}

/// Whether the program has a handler for a signal that comes from outside.
pub fn expects_signal() -> bool {
    let internal =
        CRASHES
            .into_iter()
            .chain([libc::SIGTRAP, libc::SIGPIPE, libc::SIGSYS, libc::SIGALRM]);
    HANDLED.load(Relaxed) & !internal.map(signal_bit).sum::<Signals>() != 0
}

fn displaced(signal: c_int) -> *mut libc::sigaction {
    DISPLACED
        .get()
        .cast::<libc::sigaction>()
        .wrapping_add((signal == NUDGE_SIGNAL).into())
}

/// `sigaction` for the program, which is not to see or remove our handlers.
///
/// # Safety
/// As for `sigaction`.
pub unsafe fn change_action(
    signal: c_int,
    new: *const libc::sigaction,
    old: *mut libc::sigaction,
) -> c_int {
    // SAFETY: passed on to the caller. A set of signals starts with the kernel's 64.
    unsafe {
        let mut new = new.as_ref().copied();
        if reserved() & signal_bit(signal) != 0 {
            old.as_mut()
                .into_iter()
                .for_each(|old| *old = *displaced(signal));
            new.into_iter().for_each(|new| *displaced(signal) = new);
            return 0;
        }
        if let Some(new) = &mut new {
            *(&raw mut new.sa_mask).cast::<Signals>() &= !reserved();
        }
        if sigaction(
            signal,
            new.as_ref().map_or(std::ptr::null(), std::ptr::from_ref),
            old,
        ) != 0
        {
            return -1;
        }
        if old
            .as_ref()
            .is_some_and(|old| old.sa_sigaction == on_crash as Handler as usize)
        {
            *old = std::mem::zeroed();
        }
        match new.map(|new| new.sa_sigaction) {
            Some(handler) if handler > libc::SIG_IGN => {
                HANDLED.fetch_or(signal_bit(signal), Relaxed);
            }
            Some(handler) => {
                HANDLED.fetch_and(!signal_bit(signal), Relaxed);
                if handler == libc::SIG_DFL && reserved() != 0 {
                    catch_crash(signal);
                }
            }
            None => {}
        }
        0
    }
}

fn raise(signal: c_int) {
    // SAFETY: the call takes no pointers.
    unsafe { raw!(libc::SYS_tgkill, sys::pid(), sys::tid(), signal) };
}

/// One of our signals that is meant for the program.
pub fn pass_on(signal: c_int, info: *mut siginfo_t, context: *mut c_void) {
    // SAFETY: the program has given us a handler, which may ignore its last two arguments.
    unsafe {
        match (*displaced(signal)).sa_sigaction {
            libc::SIG_DFL | libc::SIG_IGN if signal == NUDGE_SIGNAL => {}
            libc::SIG_IGN if (*info).si_code <= 0 => {}
            libc::SIG_DFL | libc::SIG_IGN => {
                sigaction(signal, &std::mem::zeroed(), std::ptr::null_mut());
                on_crash(signal, info, context);
            }
            handler => std::mem::transmute::<usize, Handler>(handler)(signal, info, context),
        }
    }
}

extern "C-unwind" fn on_crash(signal: c_int, _: *mut siginfo_t, context: *mut c_void) {
    if region::plan().is_traced != 0
        && let Some(mut turn) = Turn::seize()
    {
        // SAFETY: the kernel passes the thread's registers.
        let context = unsafe { &mut *context.cast::<Context>() };
        context.set_pc(sites::original_of(context.pc()).unwrap_or(context.pc()));
        turn.trace_written_value();
        turn.trace_always(Event {
            value: Optional::new(Some(signal as u64)),
            ..Event::new(Action::Crash, "", 0)
        });
    }
    if sites::is_debugged() {
        raise(libc::SIGTRAP);
    }
    sys::change_mask(libc::SIG_UNBLOCK, signal_bit(signal));
    raise(signal);
}

pub fn stop_in_debugger(verdict: Verdict) {
    let message = match verdict {
        Verdict::Deadlock | Verdict::Livelock => {
            "syncscope: no thread can go on; `thread apply all bt` shows them\n"
        }
        _ => "syncscope: the run does not end, and is given up\n",
    };
    // SAFETY: the pointer and the length are those of `message`.
    unsafe { raw!(libc::SYS_write, 2, message.as_ptr(), message.len()) };
    raise(libc::SIGTRAP);
}

/// # Safety
/// As for the real function, which this is.
unsafe fn sigaction(
    signal: c_int,
    new: *const libc::sigaction,
    old: *mut libc::sigaction,
) -> c_int {
    type Function =
        unsafe extern "C" fn(c_int, *const libc::sigaction, *mut libc::sigaction) -> c_int;
    static REAL: Slot = Slot::new("sigaction\0");
    // SAFETY: that is the function's type, and the rest is passed on to the caller.
    unsafe { std::mem::transmute::<usize, Function>(REAL.address())(signal, new, old) }
}
