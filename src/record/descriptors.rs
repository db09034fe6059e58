//! The library's own descriptors of users' files: one for each handle, and a readable one to fence
//! with where the user's is write-only.
//!
//! Closing any descriptor of a file drops the process's locks on it. So one of ours is closed only
//! while the process has no other, and can have no locks. Until then it idles, and may be reused.

use super::latch::Latch;
use super::request::Access;
use super::target::{Family, Target};
use crate::sys::file::{self, Descriptor, File, FileId};
use crate::sys::memory::{Mapping, PagedVec, ProcessLocal};
use crate::sys::signals::{Mask, undisturbed};
use crate::sys::{Errno, Result};
use core::cell::UnsafeCell;
use core::ffi::{CStr, c_int};
use core::sync::atomic::{AtomicBool, Ordering::Relaxed, Ordering::SeqCst};
use nix::unistd::AccessFlags;
use rsync_posix_formats::record::{Mode, Span, Token};
use std::os::fd::{AsFd, BorrowedFd};

/// Flags that tell our descriptor from one that the program opened after closing ours.
const MARK: c_int = libc::O_NONBLOCK | libc::O_APPEND | libc::O_DSYNC;
const MOST_DESCRIPTORS: usize = 16384;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Role {
    Idle,
    Handle,
    ProcessFence,
    DescriptionFence(Token),
}

/// The most lasting of the descriptors that the program has of the same file.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum ProgramUse {
    None,
    UntilExec,
    AcrossExec,
}

#[derive(Clone, Copy)]
struct Private {
    target: Target,
    access: Access,
    role: Role,
    program_use: ProgramUse,
}

impl Private {
    fn has(&self, fd: BorrowedFd) -> bool {
        self.target.fd.number() == fd.number()
    }

    /// # Safety
    /// The number must still be ours, and must not be used again.
    unsafe fn close(self) {
        // SAFETY: the caller's promise.
        drop(unsafe { File::adopt(self.target.fd.number()) });
    }

    fn is_intact(&self) -> bool {
        let is_marked = |flags| flags & MARK == MARK;
        self.target.is_open() && self.target.fd.flags().is_ok_and(is_marked)
    }
}

type Entries = PagedVec<Option<Private>>;

fn all(entries: &mut Entries) -> impl Iterator<Item = &mut Private> {
    entries.iter_mut().flatten()
}

struct Registry {
    entries: UnsafeCell<Option<Entries>>,
    mask_before_fork: UnsafeCell<Option<Mask>>,
}

// SAFETY: `LATCH` protects both fields.
unsafe impl Sync for Registry {}

static REGISTRY: Registry = Registry {
    entries: UnsafeCell::new(None),
    mask_before_fork: UnsafeCell::new(None),
};
// SAFETY: a latch of zero is free.
static LATCH: ProcessLocal<Latch> = unsafe { ProcessLocal::new() };
static HANDLERS_INSTALLED: AtomicBool = AtomicBool::new(false);
static CLOSING: AtomicBool = AtomicBool::new(false);

/// Keeps a lock from being set between a search for the program's descriptors and the close that
/// relies on it. A caller that passes before `CLOSING` is set has its descriptor found instead.
#[inline]
pub fn await_closing() {
    if CLOSING.load(SeqCst) {
        let _ = with_entries(|_| Ok(()));
    }
}

/// Opens a regular file for a handle. The mapping keeps the handle's token in place if the program
/// closes the descriptor, which an uncontended call would not notice.
pub fn for_handle(
    path: &CStr,
    access: Access,
    lookup_flags: c_int,
) -> Result<(Target, Option<Mapping>)> {
    // The one kind of descriptor that can be closed without harm.
    let located = File::open(path, libc::O_PATH | lookup_flags)?;
    let status = located.status()?;
    if status.st_mode & libc::S_IFMT == libc::S_IFLNK {
        return Err(Errno::new(libc::ELOOP));
    }
    if !file::is_regular(&status) {
        return Err(Errno::EINVAL);
    }
    let file = FileId::of(&status);
    with_entries(|entries| {
        let fd = reopen(entries, located.as_fd(), file, access, Role::Handle)?;
        // Under the latch, so that no `fork` copies it.
        Ok((Target { fd, file }, Mapping::anchor(fd).ok()))
    })
}

/// A readable descriptor for the fence of the process, or of the description that has `token`.
#[inline(never)]
pub fn for_fence(target: Target, token: Option<Token>) -> Result<BorrowedFd<'static>> {
    let role = token.map_or(Role::ProcessFence, Role::DescriptionFence);
    with_entries(|entries| {
        let serves = |entry: &&Private| {
            entry.target.file == target.file && entry.role == role && entry.is_intact()
        };
        if let Some(entry) = entries.iter().flatten().find(serves) {
            return Ok(entry.target.fd);
        }
        close_unneeded(entries);
        match reopen(
            entries,
            target.fd,
            target.file,
            Access(libc::O_RDONLY),
            role,
        ) {
            Err(Errno::EACCES) if token.is_none() => find_readable(target.file),
            reopened => reopened,
        }
    })
}

/// For a process that has lost the right to read the file. Any of its descriptors will do, since
/// closing one drops the token along with the fence.
#[cold]
fn find_readable(file: FileId) -> Result<BorrowedFd<'static>> {
    let is_readable =
        |flags| flags & libc::O_PATH == 0 && Access::from_flags(flags).allows(Mode::Read);
    let mut found = None;
    file::for_each_open(|fd| {
        if fd.refers_to(file) && fd.flags().is_ok_and(is_readable) {
            found = Some(fd);
        }
    })?;
    found.ok_or(Errno::EACCES)
}

/// Takes back a handle's descriptor, and drops its kernel locks.
pub fn release(target: Target) {
    let _ = with_entries(|entries| {
        let is_it = |entry: &&mut Private| entry.has(target.fd) && entry.role == Role::Handle;
        all(entries).find(is_it).map(retire);
        close_unneeded(entries);
        Ok(())
    });
}

fn retire(entry: &mut Private) {
    if entry.is_intact() {
        let _ = Family::Description.set(entry.target.fd, Span::ALL, None);
    }
    entry.role = Role::Idle;
}

#[inline(never)]
fn reopen(
    entries: &mut Entries,
    original: BorrowedFd,
    file: FileId,
    access: Access,
    role: Role,
) -> Result<BorrowedFd<'static>> {
    let rights = if access.0 == libc::O_RDONLY {
        AccessFlags::R_OK
    } else {
        AccessFlags::R_OK | AccessFlags::W_OK
    };
    let is_spare = |entry: &&mut Private| {
        (entry.target.file, entry.access, entry.role) == (file, access, Role::Idle)
            && entry.is_intact()
    };
    let fd = match entries.iter_mut().flatten().find(is_spare) {
        Some(spare) if original.may_reopen(rights) => {
            spare.role = role;
            spare.target.fd
        }
        _ => {
            if entries.iter().all(Option::is_some) {
                entries.push(None).map_err(|_| Errno::EMFILE)?;
            }
            let fd = open_above_standard_streams(&original.link(), access.0 | MARK)?.leak();
            // The program has closed whatever had this number before.
            let mut reusable = entries
                .iter_mut()
                .filter(|entry| entry.is_none_or(|entry| entry.has(fd)));
            let new = Private {
                target: Target { fd, file },
                access,
                role,
                program_use: ProgramUse::None,
            };
            reusable.next().map(|entry| entry.replace(new));
            reusable.for_each(|entry| *entry = None);
            fd
        }
    };
    // `exec` would close a fence's descriptor, and with it drop locks that have to survive.
    fd.set_survives_exec(role != Role::Handle);
    Ok(fd)
}

/// The program may have closed one of those to reuse its number, or may go on writing to it. Moving
/// a descriptor afterwards would take a close.
fn open_above_standard_streams(path: &CStr, flags: c_int) -> Result<File> {
    let placeholder = File::open(path, libc::O_PATH)?;
    if placeholder.number() <= libc::STDERR_FILENO {
        return open_above_standard_streams(path, flags);
    }
    drop(placeholder);
    File::open(path, flags)
}

#[inline(never)]
fn close_unneeded(entries: &mut Entries) {
    for entry in all(entries) {
        if let Role::DescriptionFence(token) = entry.role
            && entry.target.is_alive(Family::Description, token) != Ok(true)
        {
            retire(entry);
        }
    }
    if all(entries).all(|entry| entry.role == Role::Handle) {
        return;
    }
    CLOSING.store(true, SeqCst);
    if find_program_use(entries).is_ok() {
        for slot in entries.iter_mut() {
            let Some(entry) = slot.filter(|entry| entry.role != Role::Handle) else {
                continue;
            };
            if !entry.is_intact() {
                *slot = None;
            } else if entry.program_use == ProgramUse::None {
                // SAFETY: it is intact, has no use, and leaves the list.
                unsafe { entry.close() };
                *slot = None;
            } else if entry.role == Role::Idle {
                let survives = entry.program_use == ProgramUse::AcrossExec;
                entry.target.fd.set_survives_exec(survives);
            }
        }
    }
    CLOSING.store(false, SeqCst);
}

#[inline(never)]
fn find_program_use(entries: &mut Entries) -> Result {
    all(entries).for_each(|entry| entry.program_use = ProgramUse::None);
    file::for_each_open(|fd| {
        if let Ok(file) = fd.status().map(|status| FileId::of(&status))
            && all(entries).any(|entry| entry.target.file == file && entry.role != Role::Handle)
            && !all(entries).any(|entry| entry.has(fd) && entry.is_intact())
            && fd.flags().is_ok_and(|flags| flags & libc::O_PATH == 0)
        {
            let found = match fd.survives_exec() {
                true => ProgramUse::AcrossExec,
                false => ProgramUse::UntilExec,
            };
            for entry in all(entries).filter(|entry| entry.target.file == file) {
                entry.program_use = entry.program_use.max(found);
            }
        }
    })
}

#[cold]
fn with_entries<R>(body: impl FnOnce(&mut Entries) -> Result<R>) -> Result<R> {
    undisturbed(|| {
        let latch = LATCH.get_or_map()?;
        if !HANDLERS_INSTALLED.swap(true, Relaxed) {
            // SAFETY: the handlers are never unloaded.
            unsafe { libc::pthread_atfork(Some(before_fork), Some(after_fork), Some(in_child)) };
        }
        latch.hold_untimed(|| {
            // SAFETY: under the latch.
            let entries = unsafe { &mut *REGISTRY.entries.get() };
            match entries {
                Some(entries) => body(entries),
                None => body(entries.insert(PagedVec::with_capacity(MOST_DESCRIPTORS)?)),
            }
        })
    })
}

extern "C" fn before_fork() {
    let mask = Mask::block_all();
    let _ = LATCH.get_or_map().and_then(Latch::lock_untimed);
    // SAFETY: under the latch.
    unsafe { *REGISTRY.mask_before_fork.get() = Some(mask) };
}

extern "C" fn after_fork() {
    // SAFETY: under the latch, or in a child's only thread.
    let mask = unsafe { (*REGISTRY.mask_before_fork.get()).take() };
    if let Some(latch) = LATCH.get() {
        latch.unlock();
    }
    if let Some(mask) = mask {
        mask.restore();
    }
}

/// The child has no locks to lose yet, and must not keep its parent's handles alive. It does share
/// the parent's descriptions, and so their fences.
extern "C" fn in_child() {
    // SAFETY: the child's only thread.
    let entries = unsafe { &mut *REGISTRY.entries.get() };
    for slot in entries.as_deref_mut().unwrap_or_default() {
        let closed = slot.take_if(|entry| !matches!(entry.role, Role::DescriptionFence(_)));
        if let Some(entry) = closed.filter(Private::is_intact) {
            // SAFETY: it is intact and has left the list, and its users stayed in the parent.
            unsafe { entry.close() };
        }
    }
    after_fork();
}
