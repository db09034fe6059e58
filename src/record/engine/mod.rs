//! The table engine of `fcntl`.
//!
//! A call that finds its membership cached and needs no wait makes one system call. Everything else
//! runs with signals blocked.

mod call;
mod outside;
mod session;
mod sleep;

pub use call::Call;

use super::cache::{self, Borrowed};
use super::error::Error;
use super::folders;
use super::member::Member;
use super::request::Access;
use super::table::{Lock, Table};
use super::target::{Family, Target};
use crate::sys::file::{self, Descriptor, LONGEST_PATH};
use crate::sys::stderr::write_error_line;
use crate::sys::tls::per_thread;
use crate::sys::{Errno, Result, probe};
use crate::wait::cancel;
use call::Action;
use core::cell::Cell;
use core::sync::atomic::Ordering::{Relaxed, SeqCst};
use core::sync::atomic::{AtomicPtr, compiler_fence};
use session::{Engine, Session};

per_thread! {
    /// The table that this thread is working on with signals not blocked.
    fn exposed_table() -> Cell<*const Table>
}

impl Call {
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
            Err(Error::WouldBlock) if self.action == Action::Set => Some(Err(Errno::EAGAIN)),
            Err(_) => None,
        }
    }

    /// Whether one system call shows that the call is for `member` to serve.
    #[inline]
    fn is_through(self, member: &Member) -> bool {
        let Some(entry) = member.entry else {
            return false;
        };
        let look_ups = cache::LOOK_UPS.load(Relaxed);
        // If the token has gone since it was seen, so have all the process's locks on the file, and
        // it cannot have taken others without a look-up. Then an unlock may go anywhere.
        // That takes two quick calls, which pays once the kernel has this many tokens to pass.
        const SLOW_TOKEN_CHECK: u32 = 32;
        if member.table.rough_owners() >= SLOW_TOKEN_CHECK
            && self.family == Family::Process
            && self.is_unlock()
            && member.seen_at.load(Relaxed) == look_ups
        {
            let can_lock = |flags| flags & libc::O_PATH == 0;
            return member.target.is_open() && self.fd.flags().is_ok_and(can_lock);
        }
        let token = member.token(entry.serial);
        let is_current = member.target.plainly_has(self.family, token, member.pid);
        member
            .seen_at
            .store(if is_current { look_ups } else { 0 }, Relaxed);
        is_current
    }

    /// The file, unless it is the kernel's.
    #[inline(never)]
    fn look_up(self) -> Result<Option<Target>> {
        let epoch = outside::epoch(self.fd);
        let status = self.fd.status()?;
        let target = Target::new(self.fd, &status);
        let is_regular = file::is_regular(&status);
        // A file that has a table uses it, by whatever name it was opened.
        if is_regular && target.has_tokens() {
            return Ok(Some(target));
        }
        let fingerprint = outside::Fingerprint::of(self.fd, epoch);
        if is_regular && folders::contain(self.fd, &status) {
            return Ok(Some(target));
        }
        cache::note_look_up();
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
    fn explain(self, error: Error) -> Errno {
        static LAST_EXPLAINED: AtomicPtr<u8> = AtomicPtr::new(core::ptr::null_mut());
        const PASSED_ON: [Errno; 5] = [
            Errno::EFAULT,
            Errno::EINTR,
            Errno::EDEADLK,
            Errno::EBADF,
            Errno::ENOLCK,
        ];
        let reason: &[u8] = match error {
            Error::WouldBlock => return Errno::EAGAIN,
            Error::Full => return Errno::ENOLCK,
            Error::Os(error) if PASSED_ON.contains(&error) => return error,
            Error::Damaged => b"is damaged",
            Error::UnknownVersion => b"has a format version that this library does not know",
            Error::Stalled => b"is held up by a stopped process, or damaged",
            Error::Os(Errno::EACCES | Errno::EPERM) => {
                b"is closed to this user, or was not made by a user of the file"
            }
            Error::Os(Errno::EFBIG) => b"is larger than this process's limit on file sizes",
            Error::Os(Errno::ENOENT) => b"is not in this process's /dev/shm and PID namespace",
            _ => b"cannot be made or opened: memory, descriptors, /dev/shm or /proc are lacking",
        };
        if LAST_EXPLAINED
            .swap(reason.as_ptr().cast_mut(), Relaxed)
            .cast_const()
            != reason.as_ptr()
        {
            let mut buffer = [0; LONGEST_PATH / 16];
            let path = self.fd.path(&mut buffer).unwrap_or(b"a file");
            write_error_line(&[b"librsync: the lock table of ", path, b" ", reason]);
        }
        Errno::ENOLCK
    }
}
