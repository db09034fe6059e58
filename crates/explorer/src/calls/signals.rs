//! Sending, awaiting and masking signals.

use std::ptr::null_mut;

use libc::{
    EAGAIN, EINTR, EINVAL, SIG_BLOCK, SIG_SETMASK, SIG_UNBLOCK, c_int, pid_t, pthread_t,
    sighandler_t, siginfo_t, sigset_t, timespec,
};

use super::{cancellation, time};
use crate::actions;
use crate::sys::{self, Signals, raw};
use crate::thread::On;
use crate::turn::{Resumed, Turn};

type Set = *const sigset_t;

hooks! {
    fn sigaction(
        signal: c_int, new: *const libc::sigaction, old: *mut libc::sigaction
    ) -> c_int = |_| actions::change_action(signal, new, old);
    fn signal(signal: c_int, handler: sighandler_t) -> sighandler_t = |_|
        set_handler(signal, handler, libc::SA_RESTART);
    fn __sysv_signal(signal: c_int, handler: sighandler_t) -> sighandler_t = |_|
        set_handler(signal, handler, libc::SA_RESETHAND | libc::SA_NODEFER);
    fn pthread_sigmask(how: c_int, new: Set, old: *mut sigset_t) -> c_int = |_|
        change_mask(how, new, old, real::pthread_sigmask);
    fn sigprocmask(how: c_int, new: Set, old: *mut sigset_t) -> c_int = |_|
        change_mask(how, new, old, real::sigprocmask);


    fn kill(pid: pid_t, signal: c_int) -> c_int = |turn| send(turn, pid, signal);
    fn pthread_kill(handle: pthread_t, signal: c_int) -> c_int = |turn|
        send_to_thread(turn, handle, signal, || real::pthread_kill(handle, signal));
    fn pthread_sigqueue(handle: pthread_t, signal: c_int, value: usize) -> c_int = |turn|
        send_to_thread(turn, handle, signal, || real::pthread_sigqueue(handle, signal, value));

    fn sigsuspend(mask: Set) -> c_int = |turn| with_mask(turn, "sigsuspend", mask, suspend);
    fn sigwaitinfo(set: Set, info: *mut siginfo_t) -> c_int = |turn|
        wait(turn, "sigwaitinfo", set, info, None, true);
    fn sigtimedwait(set: Set, info: *mut siginfo_t, limit: *const timespec) -> c_int = |turn| match limit.as_ref().map(time::duration) {
        Some(None) => turn.fail(EINVAL),
        length => wait(turn, "sigtimedwait", set, info, length.flatten(), true),
    };
    fn sigwait(set: Set, signal: *mut c_int) -> c_int = |turn| {
        *signal = wait(turn, "sigwait", set, null_mut(), None, false);
        0
    };
}

unsafe fn bits(set: Set) -> Signals {
    set.cast::<Signals>().read()
}

unsafe fn set_handler(signal: c_int, handler: sighandler_t, flags: c_int) -> sighandler_t {
    let (mut new, mut old): (libc::sigaction, libc::sigaction) = std::mem::zeroed();
    (new.sa_sigaction, new.sa_flags) = (handler, flags);
    if actions::change_action(signal, &new, &mut old) == 0 {
        old.sa_sigaction
    } else {
        libc::SIG_ERR
    }
}

unsafe fn change_mask(
    how: c_int,
    new: Set,
    old: *mut sigset_t,
    real: unsafe fn(c_int, Set, *mut sigset_t) -> c_int,
) -> c_int {
    let mut allowed = new.as_ref().copied();
    let asked = allowed.as_mut().map(|set| {
        let bits = std::ptr::from_mut(set).cast::<Signals>();
        bits.replace(*bits & !actions::reserved()) & actions::reserved()
    });
    let result = real(
        how,
        allowed
            .as_ref()
            .map_or(std::ptr::null(), std::ptr::from_ref),
        old,
    );
    if let Some(mut turn) = Turn::enter().filter(|_| result == 0) {
        let hidden = &mut turn.thread().hidden_mask;
        if !old.is_null() {
            *old.cast::<Signals>() |= *hidden;
        }
        *hidden = match (how, asked) {
            (SIG_BLOCK, Some(asked)) => *hidden | asked,
            (SIG_UNBLOCK, Some(asked)) => *hidden & !asked,
            (_, asked) => asked.unwrap_or(*hidden),
        };
    }
    result
}

/// For the calls that wait with another mask, and fail if that lets a pending signal in.
/// `wait` must have no switch point but its waits, or a handler could run without ending it.
pub unsafe fn with_mask(
    turn: &mut Turn,
    name: &'static str,
    mask: Set,
    wait: impl FnOnce(&mut Turn) -> c_int,
) -> c_int {
    turn.call(name, 0);
    if mask.is_null() {
        return wait(turn);
    }
    let mask = bits(mask) & !actions::reserved();
    let is_interrupted = sys::each_signal(sys::pending_signals() & !mask)
        .any(|signal| sys::handler_flags(signal).is_some());
    let earlier = turn.outside(|| sys::change_mask(SIG_SETMASK, mask));
    let result = if is_interrupted {
        turn.fail(EINTR)
    } else {
        wait(turn)
    };
    turn.outside(|| sys::change_mask(SIG_SETMASK, earlier));
    result
}

fn suspend(turn: &mut Turn) -> c_int {
    loop {
        cancellation::test_cancel(turn);
        if let Resumed::Interrupted { .. } = turn.block("sigsuspend", On::Time, None) {
            return turn.fail(EINTR);
        }
    }
}

unsafe fn send(turn: &mut Turn, pid: pid_t, signal: c_int) -> c_int {
    turn.call("kill", 0);
    if pid == sys::pid() && sys::signal_bit(signal) & sys::PARKED != 0 {
        turn.signal_process(signal);
        return 0;
    }
    turn.outside(|| real::kill(pid, signal))
}

fn send_to_thread(
    turn: &mut Turn,
    handle: pthread_t,
    signal: c_int,
    real: impl FnOnce() -> c_int,
) -> c_int {
    turn.call("pthread_kill", 0);
    turn.note_input();
    if let Some(id) = turn
        .find(handle)
        .filter(|&id| signal != 0 && turn.takes(id, signal))
    {
        turn.wake_thread(id);
    }
    turn.outside(real)
}

unsafe fn wait(
    turn: &mut Turn,
    name: &'static str,
    set: Set,
    info: *mut siginfo_t,
    length: Option<u64>,
    can_fail: bool,
) -> c_int {
    let (set, no_time) = (bits(set) & !actions::reserved(), sys::to_timespec(0));
    let deadline = length.and_then(|length| time::finite(turn.after(length)));
    turn.call(name, 0);
    turn.note_input();
    loop {
        cancellation::test_cancel(turn);
        let signal = raw!(
            libc::SYS_rt_sigtimedwait,
            &raw const set,
            info,
            &raw const no_time,
            8
        ) as c_int;
        if signal > 0 {
            // glibc hides that a signal was sent to one thread.
            info.as_mut()
                .filter(|info| info.si_code == libc::SI_TKILL)
                .into_iter()
                .for_each(|info| info.si_code = libc::SI_USER);
            return signal;
        }
        match turn.block(name, On::Signals(set), deadline) {
            Resumed::TimedOut => return turn.fail(EAGAIN),
            Resumed::Interrupted { .. } if can_fail => return turn.fail(EINTR),
            _ => {}
        }
    }
}
