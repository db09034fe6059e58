//! Tells what a futex word belongs to: by the exported function that waits on it, since glibc's
//! inner ones have no symbols as a rule, and then by the object's bytes.

use rsync_posix_detector::Pid;
use rsync_posix_detector::process::Process;
use rsync_posix_formats::watch::Kind;
use rsync_posix_formats::watch::objects::{MUTEX_KIND, MUTEX_OWNER};

use super::calls::Call;
use super::unwind::{RawFrame, Stack};
use crate::symbols::Read;

/// An entry point is among the innermost so many frames.
const DEPTH: usize = 6;

const ENTRY_POINTS: &[(&str, Kind)] = &[
    ("pthread_mutex_lock", Kind::Mutex),
    ("pthread_mutex_timedlock", Kind::Mutex),
    ("pthread_mutex_clocklock", Kind::Mutex),
    ("pthread_rwlock_rdlock", Kind::ReadLock),
    ("pthread_rwlock_timedrdlock", Kind::ReadLock),
    ("pthread_rwlock_clockrdlock", Kind::ReadLock),
    ("pthread_rwlock_wrlock", Kind::WriteLock),
    ("pthread_rwlock_timedwrlock", Kind::WriteLock),
    ("pthread_rwlock_clockwrlock", Kind::WriteLock),
    ("pthread_cond_wait", Kind::Condvar),
    ("pthread_cond_timedwait", Kind::Condvar),
    ("pthread_cond_clockwait", Kind::Condvar),
    ("sem_wait", Kind::Semaphore),
    ("sem_timedwait", Kind::Semaphore),
    ("sem_clockwait", Kind::Semaphore),
    ("pthread_barrier_wait", Kind::Barrier),
    ("pthread_once", Kind::Once),
    ("__lll_lock_wait_private", Kind::Stream),
    ("__cxa_guard_acquire", Kind::Initialiser),
    ("g_mutex_lock", Kind::FutexLock),
    ("g_cond_wait", Kind::FutexLock),
];

/// Parts of the symbols of Rust's locks and condition variables, and of C++'s futures.
const LOCK_SYMBOLS: &[&str] = &["_contended", "7Condvar", "_M_futex_wait_until"];

#[derive(Clone, Copy)]
pub enum Futex {
    Object {
        kind: Kind,
        address: u64,
        /// How many frames are the runtime's.
        depth: usize,
    },
    Join(Pid),
}

pub fn entry_point(frame: &RawFrame) -> Option<(&'static str, Kind)> {
    let (code, bias) = frame.code.as_ref()?;
    let names: Vec<&str> = ENTRY_POINTS.iter().map(|it| it.0).collect();
    let name = code.entry_point(frame.address.wrapping_sub(*bias), &names)?;
    ENTRY_POINTS.iter().find(|it| it.0 == name).copied()
}

/// The kernel clears a thread's id, and wakes its waiters as it would those of a shared word.
pub fn join(process: &Process, call: Call) -> Option<Futex> {
    let is_private = call.arguments[1] as i32 & libc::FUTEX_PRIVATE_FLAG != 0;
    (!is_private).then(|| process.owner_of(call.arguments[0]).map(Futex::Join))?
}

pub fn recognise(process: &Process, call: Call, stack: &Stack, read: Read) -> Option<Futex> {
    let (operation, word, expected) = (
        call.futex_operation()?,
        call.arguments[0],
        call.arguments[2] as u32,
    );
    if let Some(join) = join(process, call) {
        return Some(join);
    }
    let frames = &stack.frames[..stack.frames.len().min(DEPTH)];
    let object = |(index, frame)| {
        let (kind, address) = match entry_point(frame)?.1 {
            // The wait is over, but for taking the mutex again.
            Kind::Condvar if operation != libc::FUTEX_WAIT_BITSET => (Kind::Mutex, word),
            Kind::Condvar => (Kind::Condvar, condvar(word, frame, read)?),
            kind @ (Kind::ReadLock | Kind::WriteLock) => (kind, rwlock(word, expected)),
            Kind::Barrier => (Kind::Barrier, word.wrapping_sub(4)),
            Kind::Stream if stream_owner(process, word).is_none() => (Kind::FutexLock, word),
            kind => (kind, word),
        };
        let is_valid = match kind {
            Kind::Mutex => is_mutex(process, address),
            // It is the routine that waits, for something else.
            Kind::Once => index <= 1 && expected & 3 == 1,
            _ => true,
        };
        is_valid.then_some(Futex::Object {
            kind,
            address,
            depth: index + 1,
        })
    };
    // Beyond a signal frame lies the wait that the handler interrupted.
    let is_signal = |frame: &RawFrame| {
        let row = (frame.code.as_ref()).and_then(|it| it.0.row(frame.address.wrapping_sub(it.1)));
        row.is_some_and(|row| row.is_signal)
    };
    let own = frames.iter().take_while(|frame| !is_signal(frame));
    own.clone().enumerate().find_map(object).or_else(|| {
        let mut symbols = own.filter_map(RawFrame::symbol);
        let is_lock = symbols.any(|name| LOCK_SYMBOLS.iter().any(|it| name.contains(it)));
        Some(Futex::Object {
            kind: if is_lock {
                Kind::FutexLock
            } else {
                Kind::Futex
            },
            address: word,
            depth: 0,
        })
    })
}

/// The owner may be 0 for a moment, or a robust mutex's mark.
fn is_mutex(process: &Process, address: u64) -> bool {
    const KIND_BITS: u32 = 0x3f3;
    const CEILING_BITS: u32 = 0xfff8_0000;
    let field = |offset| process.read_u32(address.wrapping_add(offset));
    field(MUTEX_OWNER).is_some()
        && field(MUTEX_KIND).is_some_and(|it| it & !(KIND_BITS | CEILING_BITS) == 0)
}

/// Writers wait on the fourth word. All wait on the third for a change of phase, with a value
/// below 4, and readers on the first for a preferred writer.
fn rwlock(word: u64, expected: u32) -> u64 {
    word.wrapping_sub(match (word % 8, expected) {
        (4, _) => 12,
        (_, 0..4) => 8,
        _ => 0,
    })
}

/// The words that waiters sleep on are 40 bytes in, or 32 since glibc 2.41. The frame has the
/// object's address, for the sake of cancellation.
fn condvar(word: u64, frame: &RawFrame, read: Read) -> Option<u64> {
    let is_kept = |start: &u64| frame.words(read).any(|it| it == *start);
    let starts = [40, 32].map(|offset| (word & !7).wrapping_sub(offset));
    starts.into_iter().find(is_kept)
}

/// The lock of a `FILE` is a word, a depth, and the owner's `pthread_t`.
pub fn stream_owner(process: &Process, lock: u64) -> Option<Pid> {
    let [word_and_depth, owner] = process.memory().words(lock)?;
    // A control block starts with its own address.
    let is_thread = word_and_depth >> 32 < 1 << 16 && process.read_u64(owner) == Some(owner);
    const TID: u64 = 0x2d0;
    is_thread.then(|| process.owner_of(owner.wrapping_add(TID)))?
}

/// Whether `frame` is that of `pthread_once` calling the routine of the object at `address`.
pub fn runs_once(frame: &RawFrame, address: u64, read: Read) -> bool {
    entry_point(frame).is_some_and(|it| it.1 == Kind::Once)
        && frame.words(read).any(|it| it == address)
}

/// Whether `frame` may be initialising the static variable whose guard is at `address`.
pub fn may_initialise(frame: &RawFrame, address: u64) -> bool {
    frame.code.as_ref().is_some_and(|(code, bias)| {
        let row = code.row(frame.address.wrapping_sub(*bias));
        row.is_some_and(|row| code.mentions(row.function.clone(), address.wrapping_sub(*bias)))
    })
}
