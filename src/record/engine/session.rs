//! A call of `fcntl` that has to join a table, move a fence or wait.

use super::dozing::Dozer;
use super::{Call, Verb};
use crate::record::bindings::{self, Lease};
use crate::record::guard::Guard;
use crate::record::join::Applicant;
use crate::record::member::Member;
use crate::record::request::Access;
use crate::record::site::{Family, Site};
use crate::record::table::{Lock, Place, STALE, STALLED, Table};
use crate::record::waiting::{self, Retries, Sleeper};
use crate::sys::atomic::AtomicU32;
use crate::sys::file::FileId;
use crate::sys::futex::Queues;
use crate::sys::memory::ProcessLocal;
use crate::sys::signals::Mask;
use crate::sys::{Errno, Result, process};
use crate::wait::cancel;
use crate::watch;
use core::cell::{Cell, UnsafeCell};
use core::mem::ManuallyDrop;
use rsync_posix_formats::record::{Mode, OwnerKind, Span};

/// Keeps one thread's unlock in the kernel from breaching the fence that another is just raising.
// SAFETY: a guard of zero is free.
static JOINING: ProcessLocal<Guard> = unsafe { ProcessLocal::new() };

/// Who serves a call.
pub enum Engine {
    Table,
    Kernel,
}

/// A call with signals blocked. It has no destructor, so that cancellation can unwind past it.
pub struct Session {
    call: Call,
    site: Site,
    access: Access,
    mask: Mask,
    dozer: Dozer,
    lease: UnsafeCell<ManuallyDrop<Option<Lease>>>,
    place: Cell<Place>,
}

impl Session {
    #[inline(never)]
    pub fn serve(
        call: Call,
        site: Site,
        access: Access,
        mode: Option<Mode>,
        span: Span,
    ) -> Result<Engine> {
        let lease = UnsafeCell::new(ManuallyDrop::new(None));
        let mask = Mask::block_all();
        let session = Self {
            call,
            site,
            access,
            mask,
            dozer: Dozer::new(mask),
            lease,
            place: Cell::default(),
        };
        let outcome = cancel::with_cleanup(|| session.end(), || session.run(mode, span));
        session.end();
        outcome
    }

    fn run(&self, mode: Option<Mode>, span: Span) -> Result<Engine> {
        let wanted = mode
            .filter(|_| self.call.verb != Verb::Get)
            .map(|mode| Lock { mode, span });
        let waits = wanted.filter(|_| self.call.verb == Verb::SetWaiting);
        let is_unlock = mode.is_none() && self.call.verb != Verb::Get;
        let mut retries = Retries::default();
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
            trust_cache = served != Err(STALE);
            match served {
                Err(STALE | STALLED) => {}
                Err(Errno::EAGAIN) if waits.is_some() => {}
                served => return served.map(|()| Engine::Table),
            }
            match retries.pause(self, waits.is_some() || is_unlock) {
                Err(Errno::EINTR) if waits.is_none() => {}
                paused => paused?,
            }
        }
    }

    /// The membership to use. None leaves the call to the kernel, which has already made an unlock.
    #[inline(never)]
    fn bind(
        &self,
        wants_seat: bool,
        is_unlock: bool,
        trust_cache: bool,
    ) -> Result<Option<&Member>> {
        // The place in the queue is kept, and claimed again if the table is the same.
        self.replace_lease(None);
        let Call { fd, family, .. } = self.call;
        let cached = bindings::borrow(fd, family)
            .map(Lease::Cached)
            .filter(|_| trust_cache);
        let lease = match cached {
            Some(lease)
                if lease.member().site.file == self.site.file && lease.member().is_current()? =>
            {
                Some(lease)
            }
            stale => {
                drop(stale);
                super::note_look_up();
                JOINING.get_or_map()?.hold_patiently(|| {
                    let lease = self.join(wants_seat)?;
                    if is_unlock
                        && lease
                            .as_ref()
                            .is_none_or(|lease| lease.member().seat.is_none())
                    {
                        return self.call.set_in_kernel().map(|()| None);
                    }
                    Ok(lease)
                })?
            }
        };
        self.replace_lease(lease);
        Ok(self.member())
    }

    #[inline(never)]
    fn join(&self, wants_seat: bool) -> Result<Option<Lease>> {
        let Call { fd, family, .. } = self.call;
        let status = fd.status()?;
        if FileId::of(&status) != self.site.file {
            // Another thread has closed the descriptor.
            return Err(Errno::EBADF);
        }
        let published = self.site.find_table()?;
        let can_fence = self.access.allows(Mode::Read) || fd.may_reopen(libc::R_OK);
        if published.is_none() && !(wants_seat && can_fence)
            || self.site.is_outside_writer(family, process::id())?
        {
            return Ok(None);
        }
        let kind = if family == Family::Process {
            OwnerKind::Process
        } else {
            OwnerKind::Description
        };
        let applicant = Applicant {
            site: self.site,
            status: &status,
            kind,
            access: self.access,
            wants_seat: wants_seat && can_fence,
        };
        bindings::note_join()?;
        let table = applicant.find_table(published, &mut bindings::evict(fd, family))?;
        Self::enter(&applicant, table, published, wants_seat)
    }

    #[inline(never)]
    fn enter(
        applicant: &Applicant,
        table: Table,
        published: Option<u32>,
        needs_seat: bool,
    ) -> Result<Option<Lease>> {
        let member = applicant.join(table, published)?;
        (member.seat.is_some() || !needs_seat)
            .then(|| bindings::keep(member))
            .transpose()
    }

    fn member(&self) -> Option<&Member> {
        // SAFETY: the lease changes only in `replace_lease`, when no member is in use.
        unsafe { &*self.lease.get() }.as_ref().map(Lease::member)
    }

    fn replace_lease(&self, lease: Option<Lease>) {
        // SAFETY: as in `member`.
        **unsafe { &mut *self.lease.get() } = lease;
    }

    /// Also runs on cancellation, and when a signal handler jumps out of the wait.
    fn end(&self) {
        if let Some(member) = self.member().filter(|_| self.place.get().ticket != 0) {
            Mask::block_all();
            watch::end_wait();
            member.leave_queue(self.place.get());
        }
        self.replace_lease(None);
        self.mask.restore();
    }
}

impl Sleeper for Session {
    fn sleep(&self, word: &AtomicU32, expected: u32, queues: Queues, nap: u64) -> Result {
        self.dozer.sleep(word, expected, queues, nap)?;
        if self.call.verb == Verb::SetWaiting {
            cancel::test();
        }
        Ok(())
    }

    fn confirm(&self, member: &Member) -> Result {
        if member.is_current()? {
            Ok(())
        } else {
            Err(STALE)
        }
    }
}
