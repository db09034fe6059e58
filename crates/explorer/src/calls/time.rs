//! Clocks, sleeps and the alarm, in virtual time.

use std::ffi::c_void;
use std::ptr::null_mut;

use libc::{
    CLOCK_MONOTONIC, CLOCK_REALTIME, EINTR, EINVAL, c_int, c_uint, clock_t, clockid_t, itimerval,
    time_t, timespec, timeval,
};

use super::cancellation;
use crate::sys::{self, SECOND};
use crate::thread::{On, PointKind};
use crate::turn::{Resumed, Turn};
use crate::world::Alarm;
use crate::{region, sites};

type Time = *const timespec;

hooks! {
    fn clock_gettime(clock: clockid_t, time: *mut timespec) -> c_int = |turn|
        get_time(turn, clock, time);
    fn timespec_get(time: *mut timespec, base: c_int) -> c_int = |turn|
        if base == 1 { 1 + get_time(turn, CLOCK_REALTIME, time) } else { 0 };
    fn gettimeofday(time: *mut timeval, zone: *mut c_void) -> c_int = |turn| {
        let result = real::gettimeofday(time, zone);
        time.as_mut().into_iter().for_each(|time| *time = to_timeval(read(turn, CLOCK_REALTIME).unwrap_or(0)));
        result
    };
    fn time(copy: *mut time_t) -> time_t = |turn| {
        let seconds = (read(turn, CLOCK_REALTIME).unwrap_or(0) / SECOND) as time_t;
        copy.as_mut().into_iter().for_each(|copy| *copy = seconds);
        seconds
    };
    fn clock() -> clock_t = |turn|
        (read(turn, libc::CLOCK_PROCESS_CPUTIME_ID).unwrap_or(0) / 1000) as clock_t;

    fn nanosleep(time: Time, left: *mut timespec) -> c_int = |turn|
        with_errno(sleep_for(turn, "nanosleep", time, left), turn);
    fn clock_nanosleep(
        clock: clockid_t, flags: c_int, time: Time, left: *mut timespec
    ) -> c_int = |turn| match flags & libc::TIMER_ABSTIME {
        0 => sleep_for(turn, "clock_nanosleep", time, left),
        _ => Limit::At(clock, time).deadline().map_or(EINVAL, |deadline| sleep_until(turn, "clock_nanosleep", deadline)),
    };
    fn usleep(microseconds: c_uint) -> c_int = |turn|
        with_errno(sleep_for(turn, "usleep", &sys::to_timespec(u64::from(microseconds) * 1000), null_mut()), turn);
    fn sleep(seconds: c_uint) -> c_uint = |turn| {
        let mut left = sys::to_timespec(0);
        sleep_for(turn, "sleep", &sys::to_timespec(u64::from(seconds) * SECOND), &raw mut left);
        left.tv_sec as c_uint
    };
    fn pause() -> c_int = |turn| with_errno(sleep_until(turn, "pause", None), turn);

    fn alarm(seconds: c_uint) -> c_uint = |turn|
        set_alarm(turn, u64::from(seconds) * SECOND, 0).0.div_ceil(SECOND) as c_uint;
    fn ualarm(first: c_uint, interval: c_uint) -> c_uint = |turn|
        (set_alarm(turn, u64::from(first) * 1000, u64::from(interval) * 1000).0 / 1000) as c_uint;
    fn setitimer(which: c_int, new: *const itimerval, old: *mut itimerval) -> c_int = |turn|
        set_timer(turn, which, new, old);
    fn getitimer(which: c_int, old: *mut itimerval) -> c_int = |turn| match which {
        libc::ITIMER_REAL => report_alarm(alarm_setting(turn), old),
        _ => turn.outside(|| real::getitimer(which, old)),
    };
    fn timer_create(
        clock: clockid_t, event: *mut libc::sigevent, timer: *mut c_void
    ) -> c_int = |turn| {
        turn.has_peers = true;
        // glibc calls the function on a thread that blocks every signal, where a trap would kill.
        if event.as_ref().is_some_and(|event| event.sigev_notify == libc::SIGEV_THREAD) {
            sites::give_up();
        }
        turn.outside(|| real::timer_create(clock, event, timer))
    };
    fn timerfd_settime(
        fd: c_int, flags: c_int, new: *const libc::itimerspec, old: *mut libc::itimerspec
    ) -> c_int = |turn| {
        turn.has_peers = true;
        turn.outside(|| real::timerfd_settime(fd, flags, new, old))
    };
}

/// How long a call may wait.
#[derive(Clone, Copy)]
pub enum Limit {
    None,
    At(clockid_t, Time),
}

impl Limit {
    /// On the virtual clock. `None` if it is malformed.
    pub unsafe fn deadline(self) -> Option<Option<u64>> {
        match self {
            Self::At(clock, time) if !time.is_null() => Some(finite(
                sys::from_timespec(&*time)?.saturating_sub(origin(clock)?),
            )),
            _ => Some(None),
        }
    }
}

/// Programs write "never" as a time that is centuries away.
pub fn finite(deadline: u64) -> Option<u64> {
    (deadline < 1 << 62).then_some(deadline)
}

/// What a clock showed when the run began.
fn origin(clock: clockid_t) -> Option<u64> {
    match clock {
        CLOCK_REALTIME | libc::CLOCK_REALTIME_COARSE | libc::CLOCK_TAI => {
            Some(region::setup().realtime_ns)
        }
        CLOCK_MONOTONIC
        | libc::CLOCK_MONOTONIC_COARSE
        | libc::CLOCK_MONOTONIC_RAW
        | libc::CLOCK_BOOTTIME => Some(region::setup().monotonic_ns),
        _ => None,
    }
}

/// The same distance from now, on the kernel's monotonic clock.
pub fn in_real_time(turn: &Turn, deadline: u64) -> timespec {
    sys::to_timespec(sys::now(CLOCK_MONOTONIC) + deadline.saturating_sub(turn.clock))
}

fn read(turn: &mut Turn, clock: clockid_t) -> Option<u64> {
    turn.note_input();
    turn.call_point("clock_gettime", 0, PointKind::Quiet);
    match clock {
        libc::CLOCK_PROCESS_CPUTIME_ID | libc::CLOCK_THREAD_CPUTIME_ID => Some(turn.work),
        _ => Some(origin(clock)?.saturating_add(turn.clock)),
    }
}

pub unsafe fn get_time(turn: &mut Turn, clock: clockid_t, time: *mut timespec) -> c_int {
    let Some(now) = read(turn, clock) else {
        return turn.outside(|| real::clock_gettime(clock, time));
    };
    *time = sys::to_timespec(now);
    0
}

pub fn to_timeval(ns: u64) -> timeval {
    timeval {
        tv_sec: (ns / SECOND) as _,
        tv_usec: (ns % SECOND / 1000) as _,
    }
}

pub fn from_timeval(time: &timeval) -> Option<u64> {
    let (seconds, microseconds) = (
        u64::try_from(time.tv_sec).ok()?,
        u64::try_from(time.tv_usec).ok()?,
    );
    Some(
        seconds
            .saturating_mul(SECOND)
            .saturating_add(microseconds.saturating_mul(1000)),
    )
}

/// A length of time, if it is well formed.
pub fn duration(time: &timespec) -> Option<u64> {
    sys::from_timespec(time).filter(|_| time.tv_sec >= 0)
}

fn with_errno(error: c_int, turn: &mut Turn) -> c_int {
    if error == 0 { 0 } else { turn.fail(error) }
}

pub unsafe fn sleep_for(
    turn: &mut Turn,
    name: &'static str,
    time: Time,
    left: *mut timespec,
) -> c_int {
    let Some(length) = time.as_ref().and_then(duration) else {
        return EINVAL;
    };
    let deadline = turn.after(length);
    let error = sleep_until(turn, name, finite(deadline));
    if error == EINTR && !left.is_null() {
        *left = sys::to_timespec(deadline.saturating_sub(turn.clock));
    }
    error
}

fn sleep_until(turn: &mut Turn, name: &'static str, deadline: Option<u64>) -> c_int {
    loop {
        cancellation::test_cancel(turn);
        match turn.block(name, On::Time, deadline) {
            Resumed::TimedOut => return 0,
            Resumed::Interrupted { .. } => return EINTR,
            _ => {}
        }
    }
}

/// The time that is left, and the interval.
fn alarm_setting(turn: &Turn) -> (u64, u64) {
    turn.alarm.as_ref().map_or((0, 0), |alarm| {
        (
            alarm.deadline.saturating_sub(turn.clock).max(1000),
            alarm.interval,
        )
    })
}

fn set_alarm(turn: &mut Turn, first: u64, interval: u64) -> (u64, u64) {
    let earlier = alarm_setting(turn);
    turn.alarm = (first > 0).then(|| Alarm {
        deadline: turn.after(first),
        interval,
    });
    earlier
}

unsafe fn report_alarm((left, interval): (u64, u64), into: *mut itimerval) -> c_int {
    if !into.is_null() {
        *into = itimerval {
            it_value: to_timeval(left),
            it_interval: to_timeval(interval),
        };
    }
    0
}

unsafe fn set_timer(
    turn: &mut Turn,
    which: c_int,
    new: *const itimerval,
    old: *mut itimerval,
) -> c_int {
    let setting = new
        .as_ref()
        .and_then(|new| from_timeval(&new.it_value).zip(from_timeval(&new.it_interval)));
    match setting.filter(|_| which == libc::ITIMER_REAL) {
        Some((first, interval)) => report_alarm(set_alarm(turn, first, interval), old),
        None => turn.outside(|| real::setitimer(which, new, old)),
    }
}
