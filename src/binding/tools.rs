//! Tools that wrap the standard calls, and are right only if the calls pass through them to glibc.

use crate::sys::clock::{Clock, from_timespec, to_timespec};
use crate::sys::elf::Object;
use crate::sys::glibc::Call;
use core::sync::atomic::{AtomicBool, Ordering::Relaxed};
use libc::{clockid_t, timespec};

/// Relaxed: `settle` publishes these.
static FAKES_TIME: AtomicBool = AtomicBool::new(false);
static FAKES_TIME_AHEAD: AtomicBool = AtomicBool::new(false);
static CONVERTS_DEADLINE: [AtomicBool; Call::COUNT] = [const { AtomicBool::new(false) }; _];

#[derive(Default)]
pub struct Tools {
    pub has_race_detector: bool,
    pub fakes_time: bool,
}

/// Knows a wrapper by what it defines, since it may be linked into the executable.
pub fn find(own: Object, ahead_of_glibc: impl Iterator<Item = Object>) -> Tools {
    let mut tools = Tools::default();
    let mut is_ahead = true;
    for object in ahead_of_glibc {
        let defines = |name: &[u8]| object.address_of(name).is_some();
        let file = object.path().rsplit(|&byte| byte == b'/').next();
        let is_called = |start: &[u8]| file.is_some_and(|file| file.starts_with(start));
        if object == own {
            is_ahead = false;
        } else if is_called(b"vgpreload_helgrind-") || is_called(b"vgpreload_drd-") {
            tools.has_race_detector = true;
        } else if defines(b"pthread_cond_timedwait") && defines(b"clock_gettime") {
            // Only ThreadSanitizer also wraps these. The other sanitizers leave condvars alone.
            if defines(b"malloc") && defines(b"pthread_mutex_lock") {
                tools.has_race_detector = true;
                super::mutex_calls::go_through(object);
                continue;
            }
            tools.fakes_time = true;
            FAKES_TIME.store(true, Relaxed);
            FAKES_TIME_AHEAD.store(is_ahead, Relaxed);
            for (call, name) in Call::all() {
                CONVERTS_DEADLINE[call as usize].store(defines(name), Relaxed);
            }
        }
    }
    tools
}

/// Whether the deadline that reaches our `pthread_cond_timedwait` has been converted already.
pub fn is_time_faked_ahead() -> bool {
    FAKES_TIME_AHEAD.load(Relaxed)
}

/// [`real_deadline`] for a call that is passed on. libfaketime converts the deadlines of only a few.
pub fn real_deadline_for(call: Call, clock: clockid_t, time: timespec) -> timespec {
    match CONVERTS_DEADLINE[call as usize].load(Relaxed) {
        true => time,
        false => real_deadline(clock, time),
    }
}

/// A deadline of the program's, on the kernel's clock. One that is invalid stays so.
#[inline]
pub fn real_deadline(clock: clockid_t, time: timespec) -> timespec {
    #[cold]
    #[inline(never)]
    fn convert(clock: clockid_t, time: timespec) -> timespec {
        let (Ok(clock), 0..1_000_000_000) = (Clock::from_id(clock), time.tv_nsec) else {
            return time;
        };
        let faked = clock.as_the_program_sees_it();
        // A faked clock can lie before its epoch, so both count from an earlier second.
        let since_long_ago = |time: timespec| {
            let tv_sec = time.tv_sec.saturating_add(1 << 40);
            from_timespec(&timespec { tv_sec, ..time })
        };
        let remaining = since_long_ago(time).saturating_sub(since_long_ago(faked));
        to_timespec(clock.kernel_now().saturating_add(remaining))
    }
    match FAKES_TIME.load(Relaxed) {
        true => convert(clock, time),
        false => time,
    }
}
