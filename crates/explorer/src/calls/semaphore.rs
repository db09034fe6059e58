//! Semaphores, named or not.

use std::ffi::CStr;

use libc::{
    CLOCK_REALTIME, EAGAIN, EINTR, EINVAL, ETIMEDOUT, c_char, c_int, c_uint, clockid_t, sem_t,
    timespec,
};

use super::cancellation;
use super::time::Limit;
use crate::sys;
use crate::thread::{On, PointKind, Snapshot};
use crate::turn::{Resumed, Turn};

hooks! {
    fn sem_wait(it: *mut sem_t) -> c_int = |turn| wait(turn, "sem_wait", it, Limit::None);
    fn sem_timedwait(it: *mut sem_t, time: *const timespec) -> c_int = |turn|
        wait(turn, "sem_timedwait", it, Limit::At(CLOCK_REALTIME, time));
    fn sem_clockwait(it: *mut sem_t, clock: clockid_t, time: *const timespec) -> c_int = |turn|
        wait(turn, "sem_clockwait", it, Limit::At(clock, time));
    fn sem_trywait(it: *mut sem_t) -> c_int = |turn| try_wait(turn, it);
    fn sem_post(it: *mut sem_t) -> c_int = |turn| post(turn, it);
    fn sem_getvalue(it: *mut sem_t, value: *mut c_int) -> c_int = |turn| {
        turn.call("sem_getvalue", it as usize);
        real::sem_getvalue(it, value)
    };
    fn sem_open(
        name: *const c_char, flags: c_int, mode: c_uint, value: c_uint
    ) -> *mut sem_t = |turn| open(turn, name, flags, mode, value);
    fn sem_unlink(name: *const c_char) -> c_int = |turn| unlink(turn, name);
}

unsafe fn wait(turn: &mut Turn, name: &'static str, semaphore: *mut sem_t, limit: Limit) -> c_int {
    turn.call(name, semaphore as usize);
    let Some(deadline) = limit.deadline() else {
        return turn.fail(EINVAL);
    };
    loop {
        cancellation::test_cancel(turn);
        let snapshot = Snapshot::of(semaphore);
        if real::sem_trywait(semaphore) == 0 {
            turn.note_input();
            return 0;
        }
        if sys::errno() != EAGAIN {
            return turn.fail(sys::errno());
        }
        match turn.block(name, On::Semaphore(snapshot), deadline) {
            Resumed::TimedOut => return turn.fail(ETIMEDOUT),
            Resumed::Interrupted { restarts } if !restarts || deadline.is_some() => {
                return turn.fail(EINTR);
            }
            _ => {}
        }
    }
}

unsafe fn try_wait(turn: &mut Turn, semaphore: *mut sem_t) -> c_int {
    turn.call("sem_trywait", semaphore as usize);
    if real::sem_trywait(semaphore) == 0 {
        turn.note_input();
        return 0;
    }
    let error = sys::errno();
    turn.thread().spin.note_write();
    turn.call_point("", semaphore as usize, PointKind::Yield);
    turn.fail(error)
}

unsafe fn post(turn: &mut Turn, semaphore: *mut sem_t) -> c_int {
    let address = semaphore as usize;
    turn.call("sem_post", address);
    if real::sem_post(semaphore) != 0 {
        return turn.fail(sys::errno());
    }
    turn.note_input();
    turn.wake_if(|on| on.address() == Some(address));
    turn.after_call(address);
    0
}

unsafe fn open(
    turn: &mut Turn,
    name: *const c_char,
    flags: c_int,
    mode: c_uint,
    value: c_uint,
) -> *mut sem_t {
    turn.call("sem_open", 0);
    let semaphore = turn.outside(|| real::sem_open(name, flags, mode, value));
    if semaphore != libc::SEM_FAILED {
        let name = CStr::from_ptr(name).to_bytes().to_vec();
        turn.has_peers |=
            flags & libc::O_CREAT == 0 && turn.public_semaphores.iter().all(|it| it.0 != name);
        turn.unlinked_semaphores
            .retain(|&address| address != semaphore as usize);
        turn.public_semaphores.push((name, semaphore as usize));
    }
    semaphore
}

unsafe fn unlink(turn: &mut Turn, name: *const c_char) -> c_int {
    turn.call("sem_unlink", 0);
    let world = &mut **turn;
    let unlinked = world
        .public_semaphores
        .extract_if(.., |it| it.0 == CStr::from_ptr(name).to_bytes());
    world.unlinked_semaphores.extend(unlinked.map(|it| it.1));
    turn.outside(|| real::sem_unlink(name))
}
