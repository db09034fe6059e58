//! Gives each process a region, and hands it to the command.

use super::unwinder::Unwinder;
use crate::sys::file::{self, Descriptor, File};
use crate::sys::memory::{Mapping, ProcessLocal};
use crate::sys::stderr::write_error_line;
use crate::sys::{Result, process, raw, socket};
use core::ffi::c_void;
use core::ptr::null_mut;
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use core::sync::atomic::{AtomicBool, AtomicPtr, AtomicU8};
use nix::sys::memfd::MFdFlags;
use rsync_posix_formats::watch::{Mode, Region, Session};
use std::sync::OnceLock;

pub struct Settings {
    pub mode: Mode,
    pub unwinder: Unwinder,
    /// Tells us that a thread is ending.
    pub exit_key: Option<libc::pthread_key_t>,
    session: Option<Session>,
}

/// The kernel zeroes it in a child of any kind of fork, which so learns without a system call that
/// the region it has is its parent's.
struct Attachment {
    has_begun: AtomicBool,
    /// Set at the end: one more than the parent's, and never 0.
    number: AtomicU8,
}

// SAFETY: atomics may be zero.
static ATTACHMENT: ProcessLocal<Attachment> = unsafe { ProcessLocal::new() };

/// Tells this process's attachment from its ancestors'. None until it has attached.
#[inline]
pub fn number() -> Option<u8> {
    // Acquire: pairs with the store in `region`, and makes the pointers visible.
    Some(ATTACHMENT.get()?.number.load(Acquire)).filter(|&number| number != 0)
}

/// The latest attachment, with its number. In a child that has yet to attach, it is an ancestor's.
pub fn latest() -> Option<(&'static Region, u8)> {
    Some((current()?, LAST_NUMBER.load(Relaxed)))
}

impl Settings {
    /// Whether a report may be made after the process has ended, and needs names to be recorded.
    pub fn outlives_process(&self) -> bool {
        self.session.is_some()
    }
}

static SETTINGS: OnceLock<Settings> = OnceLock::new();
static CURRENT: AtomicPtr<Region> = AtomicPtr::new(null_mut());
static LAST_NUMBER: AtomicU8 = AtomicU8::new(0);
static INHERITED: AtomicPtr<Region> = AtomicPtr::new(null_mut());

#[inline]
pub fn settings() -> Option<&'static Settings> {
    SETTINGS.get()
}

/// Attaches now, before the program can change its user or its system-call filter.
pub fn configure(
    session: Option<Session>,
    on_thread_exit: unsafe extern "C" fn(*mut c_void),
) -> bool {
    SETTINGS.get_or_init(|| Settings {
        mode: session.map_or(Mode::Deadlock, |session| session.mode),
        unwinder: Unwinder::new(),
        exit_key: new_exit_key(on_thread_exit),
        session,
    });
    let is_attached = region().is_some();
    if !is_attached && session.is_none() {
        write_error_line(&[b"librsync: no deadlock reports: cannot make a memory file for them"]);
    }
    is_attached
}

/// glibc allocates storage for all but its first 32 keys, which a hook must not cause.
fn new_exit_key(on_exit: unsafe extern "C" fn(*mut c_void)) -> Option<libc::pthread_key_t> {
    let mut key = 0;
    // SAFETY: `key` is writable, and the library is never unloaded.
    (unsafe { libc::pthread_key_create(&mut key, Some(on_exit)) } == 0 && key < 32).then_some(key)
}

/// This process's region. A child of `fork` gets its own on first use.
pub fn region() -> Option<&'static Region> {
    const MAX_RETRIES: u32 = 10_000;
    let (settings, attachment) = (settings()?, ATTACHMENT.get_or_map().ok()?);
    if !attachment.has_begun.swap(true, Relaxed) {
        replace_region(settings.session);
        let number = LAST_NUMBER.load(Relaxed) % u8::MAX + 1;
        LAST_NUMBER.store(number, Relaxed);
        attachment.number.store(number, Release);
    }
    (0..MAX_RETRIES).find(|_| {
        number().is_some() || {
            raw::sleep(100_000);
            false
        }
    })?;
    current()
}

/// This process's region, for a caller that has seen its [`number`].
#[inline]
pub fn current() -> Option<&'static Region> {
    // SAFETY: a region stays mapped in its own process.
    unsafe { CURRENT.load(Relaxed).as_ref() }
}

/// The region of the process that this one was forked from, which still writes to it.
pub fn inherited() -> Option<&'static Region> {
    // SAFETY: it is unmapped only in a later child, before that child's first event.
    unsafe { INHERITED.load(Relaxed).as_ref() }
}

fn replace_region(session: Option<Session>) {
    let parents = CURRENT.swap(null_mut(), Relaxed);
    let grandparents = INHERITED.swap(parents, Relaxed);
    if !grandparents.is_null() {
        // SAFETY: whatever used it stayed behind in the parent.
        drop(unsafe { Mapping::adopt(grandparents.addr(), size_of::<Region>()) });
    }
    if let Ok(region) = new_region(process::id(), session) {
        CURRENT.store(core::ptr::from_ref(region).cast_mut(), Relaxed);
    }
}

fn new_region(pid: u32, session: Option<Session>) -> Result<&'static Region> {
    let connect =
        |it: Session| socket::connect(&Session::socket_name(it.pid, it.namespace), it.pid);
    let socket = session.map(connect).transpose()?;
    let file = File::anonymous(Region::FILE_NAME, MFdFlags::MFD_ALLOW_SEALING)?;
    file.resize(size_of::<Region>())?;
    file.seal_length()?;
    let mapping = Mapping::shared(&file, size_of::<Region>())?;
    let _ = mapping.keep_from_core_dumps();
    // SAFETY: the mapping has a region's size, is aligned to a page, and zeroes are an empty region.
    let region: &Region = unsafe { &*mapping.leak().cast() };
    region.header.pid.set(pid);
    region.header.executable.set(
        file::read_link(c"/proc/thread-self/exe", &mut [0; 1024])
            .unwrap_or_default()
            .iter()
            .copied(),
    );
    region.header.magic.set(Region::MAGIC);
    if let Some((socket, session)) = socket.zip(session) {
        // If the command has just gone, the region merely has no reader.
        let _ = socket::send_with_file(&socket, session.token.to_ne_bytes(), &file);
    }
    Ok(region)
}
