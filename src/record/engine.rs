//! The table engine of `fcntl`.
//!
//! A call that finds its membership cached and needs no wait makes one system call. Everything else
//! runs with signals blocked.

mod dozing;
mod session;

use super::bindings::{self, Borrowed};
use super::member::Member;
use super::request::{self, Access};
use super::site::{Family, Found, Site};
use super::table::{DAMAGED, Lock, STALLED, Table, UNKNOWN_VERSION};
use super::{folders, kernel};
use crate::sys::file::{self, Fd, FileId, LONGEST_PATH};
use crate::sys::syscall::write_error_line;
use crate::sys::tls::per_thread;
use crate::sys::{Errno, Result};
use crate::wait::cancel;
use core::cell::Cell;
use core::ffi::c_int;
use core::sync::atomic::Ordering::{Relaxed, SeqCst};
use core::sync::atomic::{AtomicI32, compiler_fence};
use rsync_posix_formats::record::{Mode, Span};
use session::{Engine, Session};

per_thread! {
    /// The table that this thread is working on with signals not blocked.
    fn exposed_table() -> Cell<*const Table>
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Verb {
    Get,
    Set,
    SetWaiting,
}

#[derive(Clone, Copy)]
pub struct Call {
    fd: Fd,
    command: c_int,
    verb: Verb,
    family: Family,
    lock: *mut libc::flock,
}

impl Call {
    /// None if `command` is not about record locks.
    ///
    /// # Safety
    /// If it is, `argument` must be null or point to a `struct flock` for as long as the call lives.
    #[inline]
    pub unsafe fn new(fd: c_int, command: c_int, argument: usize) -> Option<Self> {
        let (verb, family) = match command {
            libc::F_GETLK => (Verb::Get, Family::Process),
            libc::F_SETLK => (Verb::Set, Family::Process),
            libc::F_SETLKW => (Verb::SetWaiting, Family::Process),
            libc::F_OFD_GETLK => (Verb::Get, Family::Description),
            libc::F_OFD_SETLK => (Verb::Set, Family::Description),
            libc::F_OFD_SETLKW => (Verb::SetWaiting, Family::Description),
            _ => return None,
        };
        (argument != 0).then_some(Self {
            fd: Fd(fd),
            command,
            verb,
            family,
            lock: argument as _,
        })
    }

    pub fn make(self) -> Result {
        if self.verb == Verb::SetWaiting {
            cancel::test();
        }
        // SAFETY: a table is borrowed for as long as it is exposed.
        if let Some(table) = unsafe { exposed_table().get().as_ref() } {
            table
                .evict_interrupted_holder()
                .map_err(|_| Errno::ENOLCK)?;
        }
        self.quickly().unwrap_or_else(|| self.carefully())
    }

    #[inline]
    fn quickly(self) -> Option<Result> {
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
                borrowed.member().table.guard().abandon();
            }
            finish();
        };
        cancel::with_cleanup(abandon, || {
            borrowed.set(bindings::borrow(self.fd, self.family));
            let cached = borrowed.get()?;
            exposed_table().set(&cached.member().table);
            compiler_fence(SeqCst);
            let outcome = self.serve_cached(cached.member());
            compiler_fence(SeqCst);
            finish();
            outcome
        })
    }

    /// None leaves the call, and any error to explain, to `carefully`.
    #[inline]
    fn serve_cached(self, member: &Member) -> Option<Result> {
        let token = member.token(member.seat?.serial);
        if !member.site.plainly_has(self.family, token, member.pid) {
            return None;
        }
        let (mode, span) = self.read(member.access).ok()?;
        match self.serve(member, mode, span, false) {
            Ok(()) => Some(Ok(())),
            Err(Errno::EAGAIN) if self.verb == Verb::Set => Some(Err(Errno::EAGAIN)),
            Err(_) => None,
        }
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
        if self.verb != Verb::Get && mode.is_some_and(|mode| !access.allows(mode)) {
            return Err(Errno::EBADF);
        }
        if self.family == Family::Description && lock.l_pid != 0 {
            return Err(Errno::EINVAL);
        }
        Ok((mode, span))
    }

    /// Does what can be done without waiting, and otherwise gives `EAGAIN`.
    fn serve(self, member: &Member, mode: Option<Mode>, span: Span, may_fence: bool) -> Result {
        let found = match (self.verb, mode.map(|mode| Lock { mode, span })) {
            (Verb::Get, Some(wanted)) => member.query(wanted)?,
            (Verb::Get, None) => member.query_own(span)?,
            (_, None) => return member.unlock(span, may_fence),
            (verb, Some(wanted)) => {
                return member.try_lock(wanted, verb == Verb::SetWaiting, may_fence);
            }
        };
        self.answer(found);
        Ok(())
    }

    fn answer(self, found: Option<Found>) {
        // SAFETY: promised to `new`.
        unsafe {
            let mut lock = self.lock.read_unaligned();
            request::answer(&mut lock, found);
            self.lock.write_unaligned(lock);
        }
    }

    fn in_kernel(self) -> Result {
        // SAFETY: promised to `new`.
        unsafe { kernel::fcntl(self.fd.0, self.command, self.lock as usize) }.map(drop)
    }

    #[cold]
    #[inline(never)]
    fn carefully(self) -> Result {
        let status = self.fd.status()?;
        let site = Site {
            fd: self.fd,
            file: FileId::of(&status),
        };
        // A file that has a table uses it, by whatever name it was opened.
        let is_ours = file::is_regular(&status)
            && (folders::contain(self.fd, &status) || site.has_tokens())
            && self.fd.flags()? & libc::O_PATH == 0;
        if !is_ours {
            return self.in_kernel();
        }
        let access = Access::from_flags(self.fd.flags()?);
        let (mode, span) = self.read(access)?;
        match Session::serve(self, site, access, mode, span) {
            Ok(Engine::Table) => Ok(()),
            Ok(Engine::Kernel) => match mode.filter(|_| self.verb == Verb::Get) {
                Some(mode) => site
                    .outside_lock(self.family, Lock { mode, span })
                    .map(|found| self.answer(found)),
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
            Errno::EAGAIN | Errno::EINTR | Errno::EDEADLK | Errno::EBADF | Errno::ENOLCK => {
                return error;
            }
            DAMAGED => b"is damaged",
            UNKNOWN_VERSION => b"has a format version that this library does not know",
            STALLED => b"is held up by a stopped process, or damaged",
            Errno::EACCES | Errno::EPERM => {
                b"is closed to this user, or was not made by a user of the file"
            }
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
