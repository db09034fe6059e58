//! The arguments of one `fcntl` call, and the steps that serve it.

use crate::record::error::{self};
use crate::record::kernel;
use crate::record::member::Member;
use crate::record::request::{self, Access, Found};
use crate::record::table::Lock;
use crate::record::target::Family;
use crate::sys::file::{self, Descriptor};
use crate::sys::raw;
use crate::sys::{Errno, Result, probe};
use core::ffi::c_int;
use rsync_posix_formats::record::{Mode, Span};
use std::os::fd::BorrowedFd;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Action {
    Get,
    Set,
    SetWaiting,
}

#[derive(Clone, Copy)]
pub struct Call {
    pub(super) fd: BorrowedFd<'static>,
    pub(super) command: c_int,
    pub(super) action: Action,
    pub(super) family: Family,
    pub(super) lock: *mut libc::flock,
}

impl Call {
    /// None if `command` is not about record locks, or `fd` is negative.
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
            fd: file::of_program(fd).ok()?,
            command,
            action,
            family,
            lock: argument as _,
        })
    }

    #[inline]
    pub fn mode(self) -> Result<Option<Mode>> {
        // SAFETY: promised to `new`.
        request::mode_of(unsafe { self.lock.read_unaligned() }.l_type.into())
    }

    #[inline]
    pub fn is_unlock(self) -> bool {
        self.action != Action::Get && self.mode() == Ok(None)
    }

    /// Locks or unlocks in the kernel, without waiting.
    #[inline(always)]
    pub fn set_in_kernel(self) -> Result {
        let command = self.family.set_command();
        // SAFETY: promised to `new`.
        unsafe { raw::fcntl(self.fd.number(), command, self.lock as usize) }.map(drop)
    }

    #[inline]
    pub fn read(self, access: Access) -> Result<(Option<Mode>, Span)> {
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

    /// Does what can be done without waiting, and otherwise gives `WouldBlock`.
    pub fn serve(
        self,
        member: &Member,
        mode: Option<Mode>,
        span: Span,
        may_fence: bool,
    ) -> error::Result {
        let found = match (self.action, mode.map(|mode| Lock { mode, span })) {
            (Action::Get, Some(wanted)) => member.query(wanted)?,
            (Action::Get, None) => member.query_own(span)?,
            (_, None) => return member.unlock(span, may_fence),
            (action, Some(wanted)) => {
                return member.try_lock(wanted, action == Action::SetWaiting, may_fence);
            }
        };
        Ok(self.answer(found)?)
    }

    pub fn answer(self, found: Option<Found>) -> Result {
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

    pub fn in_kernel(self) -> Result {
        // SAFETY: promised to `new`.
        unsafe { kernel::fcntl(self.fd.number(), self.command, self.lock as usize) }.map(drop)
    }
}
