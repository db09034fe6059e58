//! An allocator of several kinds of counted resource, which avoids deadlock by the banker's
//! algorithm.
//!
//! Whoever gives units back also grants the queued requests that this allows. A client belongs to
//! its process, as a semaphore set's undo does, and every call first removes those that have ended.

mod fairness;
#[cfg(all(test, loom))]
mod models;
mod safety;
mod state;
mod waiting;

pub use fairness::OVERTAKES;
pub use state::Allocator;

use super::shared::{FOREVER, Object, ProcessSlots, Queue, Region};
use crate::sys::{Errno, Result, hash, process};
use crate::watch;
use core::ffi::CStr;
use core::sync::atomic::Ordering::Relaxed;
use rsync_posix_formats::toolkit::allocator::{Layout, MAX_CLIENTS, MAX_KINDS};
use rsync_posix_formats::toolkit::{Family, Shape, queue};
use state::{Client, Locked};

/// A client's id has its index at the bottom, and this bit, so that it is never 0.
const ID_MARK: u64 = 1 << 63;

/// The units of each kind at one instant.
pub struct Snapshot {
    pub totals: [u32; MAX_KINDS],
    pub available: [u32; MAX_KINDS],
    pub held: [u32; MAX_KINDS],
}

impl Object for Allocator {
    const FAMILY: Family = Family::Allocator;

    fn watched_as(&self) -> (watch::Kind, usize) {
        (watch::Kind::Allocator, self.address())
    }

    fn attach(region: Region) -> Result<Self> {
        let Shape::Allocator(layout) = region.shape() else {
            return Err(Errno::EBADMSG);
        };
        // SAFETY: the types are made of atomics, the spans are this shape's, and the allocator owns
        // the region.
        unsafe {
            Ok(Self {
                queue: Queue::attach(&region),
                state: region.single(queue::STATE),
                processes: ProcessSlots::attach(&region),
                totals: region.table(layout.totals()),
                records: region.table(layout.clients()),
                region,
            })
        }
    }

    fn is_sound(&self) -> bool {
        self.queue.is_sound()
    }

    fn let_go(&self) -> bool {
        // A request may have been granted before its waiter has woken.
        let is_in_use = match self.lock(None) {
            Ok(_locked) => self.queue.iter().any(|place| place.liveness.pins_memory()),
            Err(error) => error != Errno::EBADMSG,
        };
        self.processes.let_go(&self.state.processes_used) && !is_in_use
    }
}

impl Allocator {
    pub fn create(name: Option<&CStr>, mode: u32, totals: &[u32]) -> Result<Self> {
        let shape = Shape::Allocator(Layout::new(totals.len()).ok_or(Errno::EINVAL)?);
        Region::create(name, mode, shape, |allocator: &Self| {
            allocator.queue.initialise();
            allocator.totals.reserve_all()?;
            for (place, &total) in allocator.totals.first(u32::MAX).zip(totals) {
                place.store(total, Relaxed);
            }
            Ok(())
        })
    }

    pub fn check_size(&self, kinds: usize) -> Result {
        (kinds == self.kinds()).then_some(()).ok_or(Errno::EINVAL)
    }

    /// Returns the new client's id.
    pub fn join(&self, maximum: &[u32]) -> Result<u64> {
        self.check_size(maximum.len())?;
        let locked = self.lock(FOREVER)?;
        if (maximum.iter().enumerate()).any(|(kind, &most)| most > self.total(kind)) {
            return Err(Errno::ERANGE);
        }
        let (client, process) = (locked.vacancy()?, process::current());
        self.processes.take(&self.state.processes_used, process);
        // No two joins share a transaction. The inode keeps one allocator's ids from another's.
        let serial = hash::mix(self.region.identity().1).wrapping_add(locked.transaction.number());
        let id = ID_MARK | serial << MAX_CLIENTS.ilog2() | u64::from(client.index);
        client.id.store(id, Relaxed);
        client.record.process.store(process.0, Relaxed);
        for (account, &most) in client.accounts.iter().zip(maximum) {
            account.maximum.store(most, Relaxed);
            locked.transaction.set(&account.held, 0);
        }
        locked.transaction.set(&client.joined, 1);
        if locked.has_stranger_to(client) {
            self.queue.waiting().for_each(|one| one.start_napping());
        }
        Ok(id)
    }

    pub fn release(&self, id: u64, units: &[u32]) -> Result {
        self.check_size(units.len())?;
        let locked = self.lock(FOREVER)?;
        let client = locked.own_client(id)?;
        let accounts = || client.accounts.iter().zip(units);
        if accounts().any(|(account, &count)| count > account.held.get()) {
            return Err(Errno::EPERM);
        }
        for (kind, (account, &count)) in accounts().enumerate().filter(|(_, one)| *one.1 != 0) {
            let left = account.held.get().saturating_sub(count);
            locked.transaction.set(&account.held, left);
            client.released.fetch_or(1 << kind, Relaxed);
        }
        locked.serve_waiters();
        Ok(())
    }

    pub fn leave(&self, id: u64) -> Result {
        let locked = self.lock(FOREVER)?;
        locked.transaction.set(&locked.idle_client(id)?.joined, 0);
        locked.serve_waiters();
        Ok(())
    }

    /// Without a client, `held` is all zero.
    pub fn snapshot(&self, id: Option<u64>) -> Result<Snapshot> {
        let locked = self.lock(FOREVER)?;
        let mut snapshot = Snapshot {
            totals: [0; MAX_KINDS],
            available: locked.balance().available,
            held: [0; MAX_KINDS],
        };
        for (total, place) in snapshot.totals.iter_mut().zip(self.totals.first(u32::MAX)) {
            *total = place.load(Relaxed);
        }
        if let Some(id) = id {
            for (held, account) in snapshot.held.iter_mut().zip(locked.client(id)?.accounts) {
                *held = account.held.get();
            }
        }
        Ok(snapshot)
    }
}

impl<'a> Locked<'a> {
    fn vacancy(&self) -> Result<Client<'a>> {
        let allocator = self.allocator;
        if let Some(entry) = allocator.entries().find(|entry| !entry.has_joined()) {
            return Ok(entry);
        }
        let used = self.state.clients_used.load(Relaxed);
        self.records.reserve(used as usize)?;
        self.state.clients_used.store(used + 1, Relaxed);
        allocator.entry(used).ok_or(Errno::EBADMSG)
    }

    fn client(&self, id: u64) -> Result<Client<'a>> {
        let entry = self.allocator.entry((id % MAX_CLIENTS as u64) as u32);
        let is_named = |client: &Client| client.has_joined() && client.id.load(Relaxed) == id;
        entry.filter(is_named).ok_or(Errno::ESRCH)
    }

    fn own_client(&self, id: u64) -> Result<Client<'a>> {
        let (client, process) = (self.client(id)?, process::current());
        if !client.process().may_be(process) {
            return Err(Errno::EPERM);
        }
        // The thread that had the slot may have ended.
        self.processes.take(&self.state.processes_used, process);
        Ok(client)
    }

    /// One of the calling process's clients that has no request under way.
    fn idle_client(&self, id: u64) -> Result<Client<'a>> {
        let client = self.own_client(id)?;
        let is_busy = (self.queue.iter()).any(|one| one.request.load(Relaxed) == client.index);
        (!is_busy).then_some(client).ok_or(Errno::EBUSY)
    }
}
