//! The settings in `LIBRSYNC_OPTIONS=key=value,key=value`.
//!
//! They are read when the library is loaded, or by the first call that cannot do without them.

mod environment;
mod syntax;

pub use environment::Environment;

use crate::sys::file;
use crate::sys::stderr::write_error_line;
use core::ffi::CStr;
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use core::sync::atomic::{AtomicBool, AtomicU8, AtomicU32};
use rsync_posix_formats::watch::Session;
use std::sync::{Mutex, MutexGuard, OnceLock, PoisonError};
use syntax::{Ambiguity, Setting};

static LOADED: AtomicBool = AtomicBool::new(false);
static SPIN: AtomicU8 = AtomicU8::new(Spin::On as u8);
static FUTEX: AtomicBool = AtomicBool::new(true);
static RECHECK_MILLISECONDS: AtomicU32 = AtomicU32::new(250);
static LOCKS: AtomicU8 = AtomicU8::new(0);
static SHARED: AtomicU8 = AtomicU8::new(0);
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

impl Diagnostics {
    pub fn are_wanted(self) -> bool {
        self.on_deadlock.is_some() || self.session.is_some()
    }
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

#[derive(Clone, Copy, PartialEq)]
pub enum Provider {
    Libc = 1,
    Rsync,
}

fn provider(setting: &AtomicU8) -> Option<Provider> {
    let providers = [Provider::Libc, Provider::Rsync];
    providers
        .into_iter()
        .find(|&it| it as u8 == setting.load(Relaxed))
}

/// Who is to serve the standard calls.
pub fn locks() -> Provider {
    provider(&LOCKS).unwrap_or(Provider::Rsync)
}

/// Who is to initialise process-shared condvars, rwlocks and barriers, if the user has said.
pub fn shared() -> Option<Provider> {
    provider(&SHARED)
}

/// The value of `shm_locks=DIR[:DIR...]`.
#[inline]
pub fn shm_locks() -> Option<&'static [u8]> {
    load();
    SHM_LOCKS.get().copied()
}

#[inline]
fn load() {
    // Acquire pairs with the release below, after which the settings are in place.
    if !LOADED.load(Acquire)
        && let Some(environment) = Environment::current()
    {
        load_from(environment);
    }
}

/// Reads the settings unless that has been done. Threads that race here store the same values.
#[cold]
pub fn load_from(environment: Environment) {
    if LOADED.load(Acquire) {
        return;
    }
    if let Some(text) = environment.value(b"LIBRSYNC_OPTIONS=") {
        syntax::parse(text, &is_folder, &mut apply_or_complain);
    }
    LOADED.store(true, Release);
}

fn is_folder(name: &[u8]) -> bool {
    let mut path = [0; libc::PATH_MAX as usize];
    if name.is_empty() || name.len() + 2 > path.len() {
        return false;
    }
    path[..name.len()].copy_from_slice(name);
    path[name.len()] = b'/';
    CStr::from_bytes_until_nul(&path).is_ok_and(|path| file::status_of(path).is_ok())
}

fn apply_or_complain(setting: Setting<'static>) {
    if let Some(Ambiguity { text, is_folder }) = setting.ambiguity {
        let advice = match is_folder {
            true => "as a folder of shm_locks; for a setting, put a comma before the key",
            false => "as a setting; put a comma before it, or ./ if it is a folder of shm_locks",
        };
        let opening = b"librsync: LIBRSYNC_OPTIONS is ambiguous: taking '";
        write_error_line(&[opening, text, b"' ", advice.as_bytes()]);
    }
    let outcome = apply(setting.key, setting.value);
    if outcome.is_ok() && setting.key.eq_ignore_ascii_case(b"shm_locks") {
        let is_reported = |name| {
            setting
                .ambiguity
                .is_some_and(|ambiguity| ambiguity.text == name)
        };
        for name in setting.value.split(|&byte| byte == b':') {
            if syntax::looks_odd(name) && !is_reported(name) && !is_folder(name) {
                let advice =
                    b"' does not exist; put colons between folders and commas between settings";
                write_error_line(&[b"librsync: the shm_locks folder '", name, advice]);
            }
        }
    }
    if let Err(problem) = outcome {
        let opening = b"librsync: ignoring '";
        let middle = b"' in LIBRSYNC_OPTIONS: ";
        write_error_line(&[opening, setting.text, middle, problem.as_bytes()]);
    }
}

/// Empty if the word is too long to be one of ours.
fn lower_case<'a>(word: &[u8], room: &'a mut [u8; 16]) -> &'a [u8] {
    let Some(copy) = room.get_mut(..word.len()) else {
        return &[];
    };
    copy.copy_from_slice(word);
    copy.make_ascii_lowercase();
    copy
}

fn apply(key: &[u8], as_typed: &'static [u8]) -> Result<(), &'static str> {
    let (mut key_room, mut value_room) = ([0; _], [0; _]);
    let value = lower_case(as_typed, &mut value_room);
    match (lower_case(key, &mut key_room), value) {
        (b"spin", b"on") => SPIN.store(Spin::On as u8, Relaxed),
        (b"spin", b"off") => SPIN.store(Spin::Off as u8, Relaxed),
        (b"spin", b"eager") => SPIN.store(Spin::Eager as u8, Relaxed),
        (b"spin", _) => return Err("the value must be on, off or eager"),
        (b"futex", b"on" | b"off") => FUTEX.store(value == b"on", Relaxed),
        (b"futex", _) => return Err("the value must be on or off"),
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
        (b"locks", b"libc") => LOCKS.store(Provider::Libc as u8, Relaxed),
        (b"locks", b"rsync") => LOCKS.store(Provider::Rsync as u8, Relaxed),
        (b"shared", b"libc") => SHARED.store(Provider::Libc as u8, Relaxed),
        (b"shared", b"rsync") => SHARED.store(Provider::Rsync as u8, Relaxed),
        (b"locks" | b"shared", _) => return Err("the value must be libc or rsync"),
        (b"deadlock", b"off") => diagnostics().on_deadlock = None,
        (b"deadlock", b"report") => diagnostics().on_deadlock = Some(OnDeadlock::Report),
        (b"deadlock", b"abort") => diagnostics().on_deadlock = Some(OnDeadlock::Abort),
        (b"deadlock", _) => return Err("the value must be report, abort or off"),
        (b"watch", _) => {
            diagnostics().session = Some(Session::parse(as_typed).ok_or("only syncscope sets it")?);
        }
        (b"shm_locks", _) if as_typed.split(|&byte| byte == b':').any(<[u8]>::is_empty) => {
            return Err("the value must be folders with colons between them");
        }
        (b"shm_locks", _) if *SHM_LOCKS.get_or_init(|| as_typed) == as_typed => {}
        (b"shm_locks", _) => {
            return Err("give all folders in one setting, with colons between them");
        }
        _ => return Err("unknown key"),
    }
    Ok(())
}
