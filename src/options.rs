//! The settings in `LIBRSYNC_OPTIONS=key=value,key=value`.
//!
//! They are read when the library is loaded, or by the first call that cannot do without them.

use crate::sys::syscall::write_error_line;
use core::ffi::{CStr, c_char};
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use core::sync::atomic::{AtomicBool, AtomicU8, AtomicU32};
use rsync_posix_formats::watch::Session;
use std::sync::{Mutex, MutexGuard, OnceLock, PoisonError};

static LOADED: AtomicBool = AtomicBool::new(false);
static SPIN: AtomicU8 = AtomicU8::new(Spin::On as u8);
static FUTEX: AtomicBool = AtomicBool::new(true);
static LIBC_INITIALISES_SHARED: AtomicBool = AtomicBool::new(false);
static RECHECK_MILLISECONDS: AtomicU32 = AtomicU32::new(250);
static SHM_LOCKS: OnceLock<&[u8]> = OnceLock::new();

#[derive(Clone, Copy, PartialEq)]
pub enum OnDeadlock {
    Report,
    Abort,
}

#[derive(Clone, Copy)]
pub struct Diagnostics {
    pub on_deadlock: Option<OnDeadlock>,
    /// The `syncscope` that the program runs under.
    pub session: Option<Session>,
}

pub fn diagnostics() -> MutexGuard<'static, Diagnostics> {
    static DIAGNOSTICS: Mutex<Diagnostics> = Mutex::new(Diagnostics {
        on_deadlock: None,
        session: None,
    });
    DIAGNOSTICS.lock().unwrap_or_else(PoisonError::into_inner)
}

/// When a waiter stays awake.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Spin {
    Off,
    /// While that saves CPU time.
    On,
    /// While that avoids sleeping, at any cost in CPU time.
    Eager,
}

#[inline]
pub fn spin() -> Spin {
    match SPIN.load(Relaxed) {
        value if value == Spin::On as u8 => Spin::On,
        value if value == Spin::Eager as u8 => Spin::Eager,
        _ => Spin::Off,
    }
}

/// False after `futex=off`.
#[inline]
pub fn serves_futex_waits() -> bool {
    FUTEX.load(Relaxed)
}

/// The milliseconds until a sleeper first looks again. Tests put that off with `recheck=N`, so
/// that it cannot hide a lost wake-up.
pub fn first_recheck() -> u32 {
    RECHECK_MILLISECONDS.load(Relaxed)
}

/// True after `shared=libc`.
pub fn libc_initialises_shared() -> bool {
    load();
    LIBC_INITIALISES_SHARED.load(Relaxed)
}

/// The value of `shm_locks=DIR[:DIR...]`.
#[inline]
pub fn shm_locks() -> Option<&'static [u8]> {
    load();
    SHM_LOCKS.get().copied()
}

/// Reads the settings unless that has been done. Threads that race here store the same values.
pub fn load() {
    unsafe extern "C" {
        static environ: *const *const c_char;
        fn secure_getenv(name: *const c_char) -> *const c_char;
    }
    // Acquire pairs with the release below, after which the settings are in place.
    // SAFETY: glibc sets `environ` once, before any constructor but after `.preinit_array`.
    if LOADED.load(Acquire) || unsafe { environ }.is_null() {
        return;
    }
    // SAFETY: the name ends in a NUL. A set-user-ID program gets null.
    let text = unsafe { secure_getenv(c"LIBRSYNC_OPTIONS".as_ptr()) };
    if !text.is_null() {
        // SAFETY: an environment string, which glibc never frees.
        apply_all(unsafe { CStr::from_ptr(text) }.to_bytes());
    }
    LOADED.store(true, Release);
}

fn apply_all(text: &'static [u8]) {
    let settings = text.split(|&byte| byte == b',').map(<[u8]>::trim_ascii);
    for setting in settings.filter(|setting| !setting.is_empty()) {
        let mut halves = setting
            .splitn(2, |&byte| byte == b'=')
            .map(<[u8]>::trim_ascii);
        let (key, value) = (halves.next().unwrap_or(b""), halves.next().unwrap_or(b""));
        if let Err(problem) = apply(key, value) {
            let opening = b"librsync: ignoring '";
            let middle = b"' in LIBRSYNC_OPTIONS: ";
            write_error_line(&[opening, setting, middle, problem.as_bytes()]);
        }
    }
}

fn apply(key: &[u8], value: &'static [u8]) -> Result<(), &'static str> {
    match (key, value) {
        (b"spin", b"on") => SPIN.store(Spin::On as u8, Relaxed),
        (b"spin", b"off") => SPIN.store(Spin::Off as u8, Relaxed),
        (b"spin", b"eager") => SPIN.store(Spin::Eager as u8, Relaxed),
        (b"spin", _) => return Err("the value must be on, off or eager"),
        (b"futex", b"on" | b"off") => FUTEX.store(value == b"on", Relaxed),
        (b"futex", _) => return Err("the value must be on or off"),
        (b"shared", b"libc" | b"rsync") => LIBC_INITIALISES_SHARED.store(value == b"libc", Relaxed),
        (b"shared", _) => return Err("the value must be libc or rsync"),
        (b"deadlock", b"off") => diagnostics().on_deadlock = None,
        (b"deadlock", b"report") => diagnostics().on_deadlock = Some(OnDeadlock::Report),
        (b"deadlock", b"abort") => diagnostics().on_deadlock = Some(OnDeadlock::Abort),
        (b"deadlock", _) => return Err("the value must be report, abort or off"),
        (b"recheck", _) => {
            let number = str::from_utf8(value)
                .ok()
                .and_then(|text| text.parse().ok());
            let number = number.filter(|&milliseconds| milliseconds > 0);
            RECHECK_MILLISECONDS.store(
                number.ok_or("the value must be milliseconds, from 1")?,
                Relaxed,
            );
        }
        (b"watch", _) => {
            diagnostics().session = Some(Session::parse(value).ok_or("only syncscope sets it")?);
        }
        (b"shm_locks", _) if value.split(|&byte| byte == b':').any(<[u8]>::is_empty) => {
            return Err("the value must be folders with colons between them");
        }
        (b"shm_locks", _) if *SHM_LOCKS.get_or_init(|| value) == value => {}
        (b"shm_locks", _) => {
            return Err("give all folders in one setting, with colons between them");
        }
        _ => return Err("unknown key"),
    }
    Ok(())
}
