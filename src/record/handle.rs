//! A handle: an owner of ranges that has its own descriptor, and so needs no proof on each call.

use super::descriptors;
use super::error::{Error, Result};
use super::join::JoinRequest;
use super::latch::Latch;
use super::member::Member;
use super::request::{Access, Found};
use super::table::Lock;
use super::target::{Family, Target};
use super::waiting::{self, Backoff};
use crate::sys::file::Descriptor;
use crate::sys::memory::Mapping;
use crate::sys::signals::undisturbed;
use crate::sys::{self, Errno, fork};
use crate::wait::Deadline;
use core::cell::Cell;
use core::ffi::{CStr, c_int};
use rsync_posix_formats::record::{OwnerKind, Span};
use std::sync::OnceLock;

/// The kernel's `O_LARGEFILE`, which `F_GETFL` reports though glibc defines it as 0.
const LARGE_FILE: c_int = if cfg!(target_arch = "aarch64") {
    0o400_000
} else {
    0o100_000
};

/// A handle never outlasts `exec`, is no terminal, and neither reads nor writes.
const IGNORED_FLAGS: c_int = libc::O_CLOEXEC
    | libc::O_NOCTTY
    | libc::O_NONBLOCK
    | libc::O_APPEND
    | libc::O_SYNC
    | libc::O_DSYNC
    | libc::O_DIRECT
    | libc::O_NOATIME
    | libc::O_ASYNC
    | LARGE_FILE;

pub struct Handle {
    /// Unset while an outsider's write lock lies where the token has to go.
    member: OnceLock<Member>,
    joining: Latch,
    target: Target,
    anchor: Option<Mapping>,
    access: Access,
    generation: u32,
}

impl Handle {
    pub fn open(path: &CStr, flags: c_int) -> sys::Result<Self> {
        let access = Access(flags & !(IGNORED_FLAGS | libc::O_NOFOLLOW));
        if ![libc::O_RDONLY, libc::O_RDWR].contains(&access.0) {
            return Err(Errno::EINVAL);
        }
        let (target, anchor) = descriptors::for_handle(path, access, flags & libc::O_NOFOLLOW)?;
        let handle = Self {
            member: OnceLock::new(),
            joining: Latch::default(),
            target,
            anchor,
            access,
            generation: fork::generation(),
        };
        match repeat(&Deadline::NEVER, false, || handle.member().map(drop)) {
            Ok(()) | Err(Error::WouldBlock) => Ok(handle),
            Err(error) => Err(errno(error)),
        }
    }

    #[inline(always)]
    fn member(&self) -> Result<&Member> {
        self.joined()?.map_or_else(|| self.join(), Ok)
    }

    #[cold]
    fn join(&self) -> Result<&Member> {
        let join = || {
            if let Some(member) = self.member.get() {
                return Ok(member);
            }
            let Self { target, access, .. } = *self;
            let status = &target.fd.status()?;
            let request = JoinRequest {
                target,
                status,
                kind: OwnerKind::Handle,
                access,
                wants_entry: true,
            };
            let published = target.find_table()?;
            let member = request.join(request.find_table(published, &mut None)?, published)?;
            Ok(self.member.get_or_init(|| member))
        };
        undisturbed(|| self.joining.hold_untimed(join))
    }

    /// Waits until `deadline`, or with none, gives `EBUSY` at once.
    #[inline]
    pub fn lock(&self, wanted: Lock, deadline: Option<&Deadline>) -> sys::Result {
        if !self.access.allows(wanted.mode) {
            return Err(Errno::EBADF);
        }
        match (self.try_once(wanted, deadline.is_some()), deadline) {
            (Ok(()), _) => Ok(()),
            (Err(Error::WouldBlock), None) => Err(Errno::EBUSY),
            (Err(_), None) => self.try_again(wanted),
            (Err(_), Some(deadline)) => self.wait_for(wanted, deadline),
        }
    }

    #[inline(always)]
    fn try_once(&self, wanted: Lock, would_wait: bool) -> Result {
        self.member()?.try_lock(wanted, would_wait, true)
    }

    #[cold]
    fn try_again(&self, wanted: Lock) -> sys::Result {
        repeat(&Deadline::NEVER, false, || self.try_once(wanted, false)).map_err(errno)
    }

    #[cold]
    fn wait_for(&self, wanted: Lock, deadline: &Deadline) -> sys::Result {
        let place = Cell::default();
        let result = repeat(deadline, true, || match self.member() {
            Err(Error::WouldBlock) => Err(Error::Stalled),
            member => waiting::acquire(member?, wanted, &place, deadline),
        });
        if let (Err(_), Ok(Some(member))) = (result, self.joined()) {
            member.leave_queue(place.get());
        }
        result.map_err(errno)
    }

    #[inline]
    pub fn unlock(&self, span: Span) -> sys::Result {
        match self.joined()? {
            Some(member) if member.unlock(span, true).is_err() => {
                repeat(&Deadline::NEVER, true, || member.unlock(span, true)).map_err(errno)
            }
            _ => Ok(()),
        }
    }

    pub fn query(&self, wanted: Lock) -> sys::Result<Option<Found>> {
        match repeat(&Deadline::NEVER, false, || self.member()?.query(wanted)) {
            Err(Error::WouldBlock) => self.target.outside_writer(Family::Description, wanted.span),
            result => result.map_err(errno),
        }
    }

    #[inline(always)]
    fn joined(&self) -> sys::Result<Option<&Member>> {
        if self.generation != fork::generation() {
            return Err(Errno::EBADF);
        }
        Ok(self.member.get())
    }
}

impl Drop for Handle {
    fn drop(&mut self) {
        let (member, anchor) = (self.member.take(), self.anchor.take());
        if self.generation != fork::generation() {
            // The mappings stayed with the parent, and their addresses may be something else's now.
            return core::mem::forget((member, anchor));
        }
        drop(anchor);
        if let Some(member) = member {
            // If the table is damaged or stalled, dropping the token is enough.
            if member.is_current() == Ok(true) && member.leave(|_| true).is_err() {
                let _ = Family::Description.set(self.target.fd, Span::ALL, None);
            }
            member.remove_table_if_unused();
        }
        descriptors::release(self.target);
    }
}

/// Repeats `step` while the table is stalled.
#[inline(never)]
fn repeat<R>(deadline: &Deadline, persistent: bool, step: impl Fn() -> Result<R>) -> Result<R> {
    let mut backoff = Backoff::default();
    loop {
        match step() {
            Err(Error::Stalled) => backoff.pause(deadline, persistent)?,
            result => return result,
        }
    }
}

#[cold]
fn errno(error: Error) -> Errno {
    match error {
        Error::WouldBlock => Errno::EBUSY,
        // The program has closed the handle's descriptor.
        Error::Stale => Errno::EBADF,
        Error::Stalled | Error::LatchTimeout | Error::Full => Errno::ENOLCK,
        Error::Damaged => Errno::EBADMSG,
        Error::UnknownVersion => Errno::EPROTO,
        Error::Os(error) => error,
    }
}
