//! The table engine of `fcntl`.
//!
//! A call that finds its membership cached and needs no wait makes one system call. Everything else
//! runs with signals blocked.

mod outside;
mod session;
mod sleep;

use super::cache::{self, Borrowed};
use super::member::{MANY_OWNERS, Member};
use super::request::{self, Access};
use super::table::{DAMAGED, Lock, STALLED, Table, UNKNOWN_VERSION};
use super::target::{Family, Found, Target};
use super::{folders, kernel};
use crate::sys::file::{self, Fd, FileId, LONGEST_PATH};
use crate::sys::syscall::{syscall, write_error_line};
use crate::sys::tls::per_thread;
use crate::sys::{Errno, Result, probe};
use crate::wait::cancel;
use core::cell::Cell;
use core::ffi::c_int;
use core::sync::atomic::Ordering::{Relaxed, SeqCst};
use core::sync::atomic::{AtomicI32, AtomicU64, compiler_fence};
use rsync_posix_formats::record::{Mode, Span};
use session::{Engine, Session};

per_thread! {
    /// The table that this thread is working on with signals not blocked.
    fn exposed_table() -> Cell<*const Table>
}

/// Counts the calls that have had to find out who serves them, from 1. Relaxed: it matters only to
/// a call that the program has ordered after those.
static LOOK_UPS: AtomicU64 = AtomicU64::new(1);

fn note_look_up() {
    LOOK_UPS.fetch_add(1, Relaxed);
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Action {
    Get,
    Set,
    SetWaiting,
}

#[derive(Clone, Copy)]
pub struct Call {
    fd: Fd,
    command: c_int,
    action: Action,
    family: Family,
    lock: *mut libc::flock,
}

impl Call {
    /// None if `command` is not about record locks.
    ///
    /// # Safety
    /// If it is, `argument` must point to a `struct flock` for as long as the call lives, or to
    /// memory that cannot be read.
    #[inline]
    pub unsafe fn new(fd: c_int, command: c_int, argument: usize) -> Option<Self> {
        let (action, family) = match command {
            libc::F_GETLK => (Action::Get, Family::Process),
            libc::F_SETLK => (Action::Set, Family::Process),
            libc::F_SETLKW => (Action::SetWaiting, Family::Process),
            libc::F_OFD_GETLK => (Action::Get, Family::Description),
            libc::F_OFD_SETLK => (Action::Set, Family::Description),
            libc::F_OFD_SETLKW => (Action::SetWaiting, Family::Description),
            _ => return None,
        };
        Some(Self {
            fd: Fd(fd),
            command,
            action,
            family,
            lock: argument as _,
        })
    }

    pub fn make(self) -> Result {
        if self.action == Action::SetWaiting {
            cancel::test();
        }
        if !probe::is_readable(self.lock) {
            // The kernel knows whether the descriptor's error comes first.
            let lock = core::ptr::null_mut();
            return Self { lock, ..self }.in_kernel();
        }
        if let Some(outcome) = outside::serve(self) {
            return outcome;
        }
        // SAFETY: a table is borrowed for as long as it is exposed.
        if let Some(table) = unsafe { exposed_table().get().as_ref() } {
            table
                .evict_interrupted_holder()
                .map_err(|_| Errno::ENOLCK)?;
        }
        self.fast_path().unwrap_or_else(|| self.slow_path())
    }

    #[inline(never)]
    fn fast_path(self) -> Option<Result> {
        let outer = exposed_table().get();
        let borrowed = Cell::new(None::<Borrowed>);
        let finish = || {
            exposed_table().set(outer);
            compiler_fence(SeqCst);
            if let Some(borrowed) = borrowed.take() {
                compiler_fence(SeqCst);
                // SAFETY: the last use.
                unsafe { borrowed.give_back() };
            }
        };
        // Runs if a signal handler jumps out. The next transaction rolls this one back.
        let abandon = || {
            if let Some(borrowed) = borrowed.get() {
                borrowed.member().table.latch().abandon();
            }
            finish();
        };
        cancel::with_cleanup(abandon, || {
            borrowed.set(cache::borrow(self.fd, self.family));
            let cached = borrowed.get()?;
            exposed_table().set(&cached.member().table);
            compiler_fence(SeqCst);
            let outcome = self.serve_cached(cached.member());
            compiler_fence(SeqCst);
            finish();
            outcome
        })
    }

    /// None leaves the call, and any error to explain, to `slow_path`.
    #[inline]
    fn serve_cached(self, member: &Member) -> Option<Result> {
        if !self.is_through(member) {
            return None;
        }
        let (mode, span) = self.read(member.access).ok()?;
        match self.serve(member, mode, span, false) {
            Ok(()) => Some(Ok(())),
            Err(Errno::EAGAIN) if self.action == Action::Set => Some(Err(Errno::EAGAIN)),
            Err(_) => None,
        }
    }

    /// Whether one system call shows that the call is for `member` to serve.
    #[inline]
    fn is_through(self, member: &Member) -> bool {
        let Some(entry) = member.entry else {
            return false;
        };
        let look_ups = LOOK_UPS.load(Relaxed);
        // If the token has gone since it was seen, so have all the process's locks on the file, and
        // it cannot have taken others without a look-up. Then an unlock may go anywhere.
        if member.table.rough_owners() >= MANY_OWNERS
            && self.family == Family::Process
            && self.is_unlock()
            && member.seen_at.load(Relaxed) == look_ups
        {
            return self.fd.refers_to(member.target.file);
        }
        let token = member.token(entry.serial);
        let is_current = member.target.plainly_has(self.family, token, member.pid);
        member
            .seen_at
            .store(if is_current { look_ups } else { 0 }, Relaxed);
        is_current
    }

    #[inline]
    fn mode(self) -> Result<Option<Mode>> {
        // SAFETY: promised to `new`.
        request::mode_of(unsafe { self.lock.read_unaligned() }.l_type.into())
    }

    #[inline]
    fn is_unlock(self) -> bool {
        self.action != Action::Get && self.mode() == Ok(None)
    }

    /// Locks or unlocks in the kernel, without waiting.
    #[inline(always)]
    fn set_in_kernel(self) -> Result {
        let command = [libc::F_SETLK, libc::F_OFD_SETLK][self.family as usize];
        let arguments = [self.fd.0 as usize, command as usize, self.lock as usize];
        // SAFETY: promised to `new`.
        unsafe { syscall(libc::SYS_fcntl, arguments) }.map(drop)
    }

    #[inline]
    fn read(self, access: Access) -> Result<(Option<Mode>, Span)> {
        // SAFETY: promised to `new`.
        let lock = unsafe { self.lock.read_unaligned() };
        let mode = request::mode_of(lock.l_type.into());
        if self.command == libc::F_GETLK && !matches!(mode, Ok(Some(_))) {
            return Err(Errno::EINVAL);
        }
        let (span, mode) = (request::span_in(self.fd, &lock)?, mode?);
        if self.action != Action::Get && mode.is_some_and(|mode| !access.allows(mode)) {
            return Err(Errno::EBADF);
        }
        if self.family == Family::Description && lock.l_pid != 0 {
            return Err(Errno::EINVAL);
        }
        Ok((mode, span))
    }

    /// Does what can be done without waiting, and otherwise gives `EAGAIN`.
    fn serve(self, member: &Member, mode: Option<Mode>, span: Span, may_fence: bool) -> Result {
        let found = match (self.action, mode.map(|mode| Lock { mode, span })) {
            (Action::Get, Some(wanted)) => member.query(wanted)?,
            (Action::Get, None) => member.query_own(span)?,
            (_, None) => return member.unlock(span, may_fence),
            (action, Some(wanted)) => {
                return member.try_lock(wanted, action == Action::SetWaiting, may_fence);
            }
        };
        self.answer(found)
    }

    fn answer(self, found: Option<Found>) -> Result {
        // SAFETY: promised to `new`.
        unsafe {
            if !probe::is_writable(self.lock) {
                return Err(Errno::EFAULT);
            }
            let mut lock = self.lock.read_unaligned();
            request::answer(&mut lock, found);
            self.lock.write_unaligned(lock);
        }
        Ok(())
    }

    fn in_kernel(self) -> Result {
        // SAFETY: promised to `new`.
        unsafe { kernel::fcntl(self.fd.0, self.command, self.lock as usize) }.map(drop)
    }

    /// The file, unless it is the kernel's.
    #[inline(never)]
    fn look_up(self) -> Result<Option<Target>> {
        let epoch = outside::epoch(self.fd);
        let status = self.fd.status()?;
        let target = Target {
            fd: self.fd,
            file: FileId::of(&status),
        };
        let is_regular = file::is_regular(&status);
        // A file that has a table uses it, by whatever name it was opened.
        if is_regular && target.has_tokens() {
            return Ok(Some(target));
        }
        let fingerprint = outside::Fingerprint::of(self.fd, epoch);
        if is_regular && folders::contain(self.fd, &status) {
            return Ok(Some(target));
        }
        note_look_up();
        if let Some(fingerprint) = fingerprint {
            outside::remember(self.fd, epoch, &fingerprint);
        }
        Ok(None)
    }

    #[cold]
    #[inline(never)]
    fn slow_path(self) -> Result {
        let Some(target) = self.look_up()? else {
            return self.in_kernel();
        };
        let flags = self.fd.flags()?;
        if flags & libc::O_PATH != 0 {
            return self.in_kernel();
        }
        let access = Access::from_flags(flags);
        let (mode, span) = self.read(access)?;
        match Session::serve(self, target, access, mode, span) {
            Ok(Engine::Table) => Ok(()),
            Ok(Engine::Kernel) => match mode.filter(|_| self.action == Action::Get) {
                Some(mode) => target
                    .outside_lock(self.family, Lock { mode, span })
                    .and_then(|found| self.answer(found)),
                None => self.in_kernel(),
            },
            Err(error) => Err(self.explain(error)),
        }
    }

    /// `fcntl` has only `ENOLCK` for trouble with a table, so the reason goes to standard error.
    #[inline(never)]
    fn explain(self, error: Errno) -> Errno {
        static LAST_EXPLAINED: AtomicI32 = AtomicI32::new(0);
        let reason: &[u8] = match error {
            Errno::EAGAIN
            | Errno::EFAULT
            | Errno::EINTR
            | Errno::EDEADLK
            | Errno::EBADF
            | Errno::ENOLCK => {
                return error;
            }
            DAMAGED => b"is damaged",
            UNKNOWN_VERSION => b"has a format version that this library does not know",
            STALLED => b"is held up by a stopped process, or damaged",
            Errno::EACCES | Errno::EPERM => {
                b"is closed to this user, or was not made by a user of the file"
            }
            Errno::EFBIG => b"is larger than this process's limit on file sizes",
            Errno::ENOENT => b"is not in this process's /dev/shm and PID namespace",
            _ => b"cannot be made or opened: memory, descriptors, /dev/shm or /proc are lacking",
        };
        if LAST_EXPLAINED.swap(error.code(), Relaxed) != error.code() {
            let mut buffer = [0; LONGEST_PATH / 16];
            let path = self.fd.path(&mut buffer).unwrap_or(b"a file");
            write_error_line(&[b"librsync: the lock table of ", path, b" ", reason]);
        }
        Errno::ENOLCK
    }
}
