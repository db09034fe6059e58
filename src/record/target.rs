//! The kernel locks that the table engine keeps on the user's file: tokens and fences.
//!
//! A token proves that its owner is alive, because the kernel drops it by the very rules that the
//! owner's locks must follow. Tokens also say which table is the file's, so only somebody who can
//! open the file can name one. A fence is a read lock that keeps outsiders' write locks away.

use super::error::{self, Error};
use super::listing::{self, Listed};
use super::request::{Found, describe, span_of};
use crate::sys::file::{Descriptor, FileId};
use crate::sys::{Errno, Result, helper};
use core::ffi::c_int;
use core::ops::ControlFlow::{Break, Continue};
use rsync_posix_formats::record::{Lock, Mode, OwnerKind, Span, Token};
use std::os::fd::BorrowedFd;

/// The two families of kernel locks. Each `GETLK` overlooks the caller's own locks of its family.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Family {
    Process,
    Description,
}

impl Family {
    pub fn of(kind: OwnerKind) -> Self {
        match kind {
            OwnerKind::Process => Self::Process,
            _ => Self::Description,
        }
    }

    fn query(self) -> c_int {
        [libc::F_GETLK, libc::F_OFD_GETLK][self as usize]
    }

    #[inline]
    pub fn set_command(self) -> c_int {
        [libc::F_SETLK, libc::F_OFD_SETLK][self as usize]
    }

    /// The query that overlooks no lock of this family.
    fn revealing_query(self) -> c_int {
        [libc::F_OFD_GETLK, libc::F_GETLK][self as usize]
    }

    /// Sets or clears a kernel lock. False if another is in the way.
    pub fn set(self, fd: BorrowedFd, span: Span, mode: Option<Mode>) -> Result<bool> {
        match fd.record_lock(self.set_command(), &mut describe(mode, span)) {
            Ok(()) => Ok(true),
            Err(Errno::EAGAIN | Errno::EACCES) => Ok(false),
            Err(error) => Err(error),
        }
    }

    /// Fences `span` in. False if an outsider has a write lock there.
    pub fn fence(self, fd: BorrowedFd, span: Span) -> Result<bool> {
        for piece in span.without(Token::GAP).rev() {
            if !self.set(fd, piece, Some(Mode::Read))? {
                return Ok(false);
            }
        }
        Ok(true)
    }

    pub fn unfence(self, fd: BorrowedFd, span: Span) -> Result {
        span.without(Token::GAP)
            .try_for_each(|piece| self.set(fd, piece, None).map(drop))
    }
}

/// The user's file, through one descriptor.
#[derive(Clone, Copy)]
pub struct Target {
    pub fd: BorrowedFd<'static>,
    pub file: FileId,
}

#[inline]
fn ask(fd: BorrowedFd, command: c_int, mode: Option<Mode>, span: Span) -> Result<Option<Found>> {
    let mut answer = describe(mode, span);
    fd.record_lock(command, &mut answer)?;
    let mode = match answer.l_type.into() {
        libc::F_UNLCK => return Ok(None),
        libc::F_RDLCK => Mode::Read,
        _ => Mode::Write,
    };
    let span = span_of(answer.l_start, answer.l_len)?;
    Ok(Some(Found {
        lock: Lock { mode, span },
        pid: answer.l_pid,
    }))
}

/// What one system call shows of a file's tokens.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum TokenProbe {
    Nothing,
    Token,
    /// Another lock lies there and may hide tokens, or the call failed.
    Obstructed,
}

impl TokenProbe {
    /// Overlooks no token of `family`, and of the other family only the caller's own.
    pub fn of(fd: BorrowedFd, family: Family) -> Self {
        let command = family.revealing_query();
        match ask(fd, command, Some(Mode::Write), Token::WINDOW) {
            Ok(None) => Self::Nothing,
            Ok(Some(found)) if Token::from_span(found.lock.span).is_some() => Self::Token,
            _ => Self::Obstructed,
        }
    }
}

impl Target {
    #[inline]
    pub fn new(fd: BorrowedFd<'static>, status: &libc::stat) -> Self {
        let file = FileId::of(status);
        Self { fd, file }
    }

    /// Whether the descriptor is still of this file.
    #[inline]
    pub fn is_open(self) -> bool {
        self.fd.refers_to(self.file)
    }

    /// Some token of `family` in `span`.
    pub fn find_token(self, family: Family, span: Span) -> Result<Option<Found>> {
        match ask(self.fd, family.revealing_query(), Some(Mode::Write), span)? {
            Some(Found { lock, .. }) if Token::from_span(lock.span).is_none() => {
                self.find_hidden_token(lock, span)
            }
            found => Ok(found),
        }
    }

    /// An outsider's lock that reaches to the end of the file hides the tokens that came after it.
    #[cold]
    #[inline(never)]
    fn find_hidden_token(self, cover: Lock, span: Span) -> Result<Option<Found>> {
        if cover.mode == Mode::Write && cover.span.covers(span) {
            return Ok(None);
        }
        let (mut certain, mut likely, mut devices_agree) = (None, None, false);
        let mut visit = |listed: Listed| {
            let Listed { pid, lock, .. } = listed;
            if listed.inode == self.file.inode {
                let same_device = listed.device == self.file.device;
                devices_agree |= same_device;
                if span.covers(lock.span) && Token::from_span(lock.span).is_some() {
                    let pid = pid.map_or(-1, |pid| pid as libc::pid_t);
                    *(if same_device {
                        &mut certain
                    } else {
                        &mut likely
                    }) = Some(Found { lock, pid });
                }
            }
            if certain.is_some() {
                Break(())
            } else {
                Continue(())
            }
        };
        helper::despite_descriptor_limit(&mut || listing::read_all(&mut visit))?;
        Ok(certain.or(likely.filter(|_| !devices_agree)))
    }

    fn find_any_token(self, span: Span) -> Result<Option<Token>> {
        let found = match self.find_token(Family::Process, span)? {
            None => self.find_token(Family::Description, span)?,
            found => found,
        };
        Ok(found.and_then(|found| Token::from_span(found.lock.span)))
    }

    /// Whether a token is in plain sight.
    pub fn has_tokens(self) -> bool {
        [Family::Process, Family::Description]
            .into_iter()
            .any(|family| TokenProbe::of(self.fd, family) == TokenProbe::Token)
    }

    pub fn has_no_tokens_of(self, table: u32) -> bool {
        self.find_any_token(Token::all_of(table)) == Ok(None) && self.is_open()
    }

    /// The id of the file's table, if it has one.
    pub fn find_table(self) -> error::Result<Option<u32>> {
        let Some(Token { table, .. }) = self.find_any_token(Token::WINDOW)? else {
            return Ok(None);
        };
        self.check_only_table(table).map(|()| Some(table))
    }

    /// Two processes can each make a table at once. Each sets its token and then looks for others,
    /// so at least one sees its rival, withdraws and tries again.
    pub fn check_only_table(self, table: u32) -> error::Result {
        for elsewhere in Token::WINDOW.without(Token::all_of(table)) {
            if self.find_any_token(elsewhere)?.is_some() {
                return Err(Error::Stalled);
            }
        }
        Ok(())
    }

    /// Errs towards alive.
    pub fn is_alive(self, family: Family, token: Token) -> error::Result<bool> {
        match self.find_token(family, token.span()) {
            // Another thread may have closed the descriptor, and the number be another file's.
            Ok(None) | Err(Errno::EBADF) if !self.is_open() => Err(Error::Stale),
            Ok(None) => Ok(false),
            _ => Ok(true),
        }
    }

    /// Whether one system call proves that the caller still has `token`. If so, the descriptor is
    /// also the one it was: closing it would have dropped a process's token, and a description's
    /// token is seen as its own through no other.
    #[inline]
    pub fn plainly_has(self, family: Family, token: Token, pid: u32) -> bool {
        let span = token.span();
        let (mode, pid) = match family {
            Family::Process => (Some(Mode::Write), pid as libc::pid_t),
            Family::Description => (None, -1),
        };
        let found = ask(self.fd, libc::F_OFD_GETLK, mode, span);
        matches!(found, Ok(Some(found)) if found.lock.span == span && found.pid == pid)
    }

    /// The same question as `plainly_has`, whatever it costs to answer.
    pub fn has(self, family: Family, token: Token, pid: u32) -> Result<bool> {
        if self.plainly_has(family, token, pid) {
            return Ok(true);
        }
        if !self.is_open() {
            return Ok(false);
        }
        let is_token = |lock: Lock| lock.span == token.span();
        if family == Family::Description {
            return Ok(self.own_lock(family, is_token)?.is_some());
        }
        match ask(self.fd, libc::F_OFD_GETLK, Some(Mode::Write), token.span()) {
            // The short list is quicker, but cannot be read without a free descriptor.
            Ok(Some(_)) if matches!(self.own_lock(family, is_token), Ok(Some(_))) => Ok(true),
            Ok(Some(_)) => Ok(self
                .find_token(family, token.span())?
                .is_some_and(|found| found.pid == pid as i32)),
            _ => Ok(false),
        }
    }

    /// The token in `table` of the descriptor's open file description.
    pub fn description_token(self, table: u32) -> Result<Option<Token>> {
        let is_token = |lock: Lock| Token::all_of(table).covers(lock.span);
        let lock = self.own_lock(Family::Description, is_token)?;
        Ok(lock.and_then(|lock| Token::from_span(lock.span)))
    }

    #[inline(never)]
    fn own_lock(self, family: Family, wanted: impl Fn(Lock) -> bool) -> Result<Option<Lock>> {
        let mut found = None;
        listing::read_own(self.fd, |Listed { pid, lock, .. }| {
            let is_family = pid.is_some() == (family == Family::Process);
            found = Some(lock).filter(|&lock| is_family && wanted(lock));
            if found.is_some() {
                Break(())
            } else {
                Continue(())
            }
        })?;
        Ok(found)
    }

    /// An outsider's lock in the way of `wanted`. A fence is none: it can outlast its table.
    pub fn outside_lock(self, family: Family, wanted: Lock) -> Result<Option<Found>> {
        let is_ours = |Lock { mode, span }| {
            Token::WINDOW.covers(span)
                || mode == Mode::Read && Span::ALL.without(Token::GAP).any(|half| half == span)
        };
        match ask(self.fd, family.query(), Some(wanted.mode), wanted.span)? {
            Some(found) if is_ours(found.lock) => self.outside_writer(family, wanted.span),
            found => Ok(found),
        }
    }

    /// A write lock in `span` that an outsider has from the kernel.
    pub fn outside_writer(self, family: Family, span: Span) -> Result<Option<Found>> {
        self.write_lock(family.query(), span)
    }

    fn write_lock(self, command: c_int, span: Span) -> Result<Option<Found>> {
        for piece in span.without(Token::GAP) {
            if let Some(found) = ask(self.fd, command, Some(Mode::Read), piece)? {
                return Ok(Some(found));
            }
        }
        Ok(None)
    }

    /// Whether the caller has a write lock from the kernel, perhaps from before an `exec` or a
    /// `rename`. A fence would turn that into a read lock.
    #[inline(never)]
    pub fn is_outside_writer(self, family: Family, pid: u32) -> Result<bool> {
        let mut rest = Span::ALL;
        while let Some(mut lowest) = self.write_lock(family.revealing_query(), rest)? {
            if family == Family::Description {
                let is_write =
                    |lock: Lock| lock.mode == Mode::Write && !Token::WINDOW.covers(lock.span);
                return Ok(self.own_lock(family, is_write)?.is_some());
            }
            while lowest.lock.span.first > rest.first
                && let below = Span::new(rest.first, lowest.lock.span.first - 1)
                && let Some(lower) = self.write_lock(libc::F_OFD_GETLK, below)?
            {
                lowest = lower;
            }
            if lowest.pid == pid as libc::pid_t || lowest.lock.span.last == Span::FOREVER {
                return Ok(lowest.pid == pid as libc::pid_t);
            }
            rest.first = lowest.lock.span.last + 1;
        }
        Ok(false)
    }
}
