//! A call of `fcntl` that has to join a table, move a fence or wait.

use super::call::{Action, Call};
use super::sleep::InterruptibleSleep;
use crate::record::cache::{self, MemberRef};
use crate::record::error::{Error, Result};
use crate::record::join::JoinRequest;
use crate::record::latch::Latch;
use crate::record::member::Member;
use crate::record::request::Access;
use crate::record::table::{Lock, Place, Table};
use crate::record::target::{Family, Target};
use crate::record::waiting::{self, Backoff, Sleeper};
use crate::sys::atomic::AtomicU32;
use crate::sys::file::{Descriptor, FileId};
use crate::sys::futex::Queues;
use crate::sys::memory::ProcessLocal;
use crate::sys::signals::Mask;
use crate::sys::{self, Errno, process};
use crate::wait::cancel;
use crate::watch;
use core::cell::{Cell, UnsafeCell};
use core::mem::ManuallyDrop;
use nix::unistd::AccessFlags;
use rsync_posix_formats::record::{Mode, OwnerKind, Span};

/// Keeps one thread's unlock in the kernel from breaching the fence that another is just raising.
// SAFETY: a latch of zero is free.
static JOINING: ProcessLocal<Latch> = unsafe { ProcessLocal::new() };

/// Who serves a call.
pub enum Engine {
    Table,
    Kernel,
}

/// A call with signals blocked. It has no destructor, so that cancellation can unwind past it.
pub struct Session {
    call: Call,
    target: Target,
    access: Access,
    mask: Mask,
    sleeper: InterruptibleSleep,
    cached: UnsafeCell<ManuallyDrop<Option<MemberRef>>>,
    place: Cell<Place>,
}

impl Session {
    #[inline(never)]
    pub fn serve(
        call: Call,
        target: Target,
        access: Access,
        mode: Option<Mode>,
        span: Span,
    ) -> Result<Engine> {
        let cached = UnsafeCell::new(ManuallyDrop::new(None));
        let mask = Mask::block_all();
        let session = Self {
            call,
            target,
            access,
            mask,
            sleeper: InterruptibleSleep::new(mask),
            cached,
            place: Cell::default(),
        };
        let outcome = cancel::with_cleanup(|| session.end(), || session.run(mode, span));
        session.end();
        outcome
    }

    fn run(&self, mode: Option<Mode>, span: Span) -> Result<Engine> {
        let sets = self.call.action != Action::Get;
        let wanted = mode.filter(|_| sets).map(|mode| Lock { mode, span });
        let waits = wanted.filter(|_| self.call.action == Action::SetWaiting);
        let is_unlock = mode.is_none() && sets;
        let mut backoff = Backoff::default();
        let mut trust_cache = true;
        loop {
            let served = match self.bind(wanted.is_some(), is_unlock, trust_cache) {
                Ok(None) if is_unlock => return Ok(Engine::Table),
                Ok(None) => return Ok(Engine::Kernel),
                Ok(Some(member)) => match waits {
                    Some(wanted) => waiting::acquire(member, wanted, &self.place, self)
                        .inspect(|()| self.place.set(Place::default())),
                    None => self.call.serve(member, mode, span, true),
                },
                Err(error) => Err(error),
            };
            trust_cache = served != Err(Error::Stale);
            match served {
                Err(Error::Stale | Error::Stalled) => {}
                Err(Error::WouldBlock) if waits.is_some() => {}
                served => return served.map(|()| Engine::Table),
            }
            match backoff.pause(self, waits.is_some() || is_unlock) {
                Err(Error::Os(Errno::EINTR)) if waits.is_none() => {}
                paused => paused?,
            }
        }
    }

    /// The membership to use. None leaves the call to the kernel, which has already made an unlock.
    #[inline(never)]
    fn bind(
        &self,
        wants_entry: bool,
        is_unlock: bool,
        trust_cache: bool,
    ) -> Result<Option<&Member>> {
        // The place in the queue is kept, and claimed again if the table is the same.
        self.replace_member(None);
        let Call { fd, family, .. } = self.call;
        let cached = cache::borrow(fd, family)
            .map(MemberRef::Cached)
            .filter(|_| trust_cache);
        let cached = match cached {
            Some(cached)
                if cached.member().target.file == self.target.file
                    && cached.member().is_current()? =>
            {
                Some(cached)
            }
            stale => {
                drop(stale);
                cache::note_look_up();
                JOINING.get_or_map()?.hold_untimed(|| -> Result<_> {
                    let cached = self.join(wants_entry)?;
                    let entry = cached.as_ref().and_then(|cached| cached.member().entry);
                    if is_unlock && entry.is_none() {
                        self.call.set_in_kernel()?;
                        return Ok(None);
                    }
                    Ok(cached)
                })?
            }
        };
        self.replace_member(cached);
        Ok(self.member())
    }

    #[inline(never)]
    fn join(&self, wants_entry: bool) -> Result<Option<MemberRef>> {
        let Call { fd, family, .. } = self.call;
        let status = fd.status()?;
        if FileId::of(&status) != self.target.file {
            // Another thread has closed the descriptor.
            return Err(Errno::EBADF.into());
        }
        let published = self.target.find_table()?;
        let can_fence = self.access.allows(Mode::Read) || fd.may_reopen(AccessFlags::R_OK);
        if published.is_none() && !(wants_entry && can_fence)
            || self.target.is_outside_writer(family, process::id())?
        {
            return Ok(None);
        }
        let kind = match family {
            Family::Process => OwnerKind::Process,
            Family::Description => OwnerKind::Description,
        };
        let request = JoinRequest {
            target: self.target,
            status: &status,
            kind,
            access: self.access,
            wants_entry: wants_entry && can_fence,
        };
        cache::note_join()?;
        let table = request.find_table(published, &mut cache::evict(fd, family))?;
        Self::enter(&request, table, published, wants_entry)
    }

    #[inline(never)]
    fn enter(
        request: &JoinRequest,
        table: Table,
        published: Option<u32>,
        needs_entry: bool,
    ) -> Result<Option<MemberRef>> {
        let member = request.join(table, published)?;
        let is_of_use = member.entry.is_some() || !needs_entry;
        Ok(is_of_use.then(|| cache::keep(member)).transpose()?)
    }

    fn member(&self) -> Option<&Member> {
        // SAFETY: the reference changes only in `replace_member`, when no member is in use.
        unsafe { &*self.cached.get() }
            .as_ref()
            .map(MemberRef::member)
    }

    fn replace_member(&self, cached: Option<MemberRef>) {
        // SAFETY: as in `member`.
        **unsafe { &mut *self.cached.get() } = cached;
    }

    /// Also runs on cancellation, and when a signal handler jumps out of the wait.
    fn end(&self) {
        if let Some(member) = self.member().filter(|_| self.place.get().ticket != 0) {
            Mask::block_all();
            watch::end_wait();
            member.leave_queue(self.place.get());
        }
        self.replace_member(None);
        self.mask.restore();
    }
}

impl Sleeper for Session {
    fn sleep(&self, word: &AtomicU32, expected: u32, queues: Queues, nap: u64) -> sys::Result {
        self.sleeper.sleep(word, expected, queues, nap)?;
        if self.call.action == Action::SetWaiting {
            cancel::test();
        }
        Ok(())
    }

    fn confirm(&self, member: &Member) -> Result {
        member.is_current()?.then_some(()).ok_or(Error::Stale)
    }
}
