//! An allocator's memory.
//!
//! Fields outside cells are hints, or are written before a cell makes them count. The lock guards
//! them all but `decider`, so they are relaxed.

use crate::sys::{Result, process};
use crate::toolkit::shared::{
    Cell, Decider, Place, ProcessSlots, Queue, Region, Shared, Table, Transaction, assert_layout,
    ensure,
};
use crate::wait::Deadline;
use core::ops::Deref;
use core::sync::atomic::{AtomicU32, AtomicU64, Ordering::Relaxed};
use rsync_posix_formats::toolkit::allocator::{self as format, MAX_CLIENTS};
use rsync_posix_formats::toolkit::{Process, queue};

/// A waiter's phase once its request has been granted.
pub const GRANTED: u32 = queue::WAITING + 1;

/// How many entries of each table have had their memory reserved.
#[derive(Default)]
#[repr(C)]
pub struct State {
    pub clients_used: AtomicU32,
    pub processes_used: AtomicU32,
}
assert_layout!(State, queue::STATE.stride, clients_used at format::CLIENTS_USED);

#[derive(Default)]
#[repr(C)]
pub struct Record {
    pub joined: Cell,
    pub id: AtomicU64,
    pub process: AtomicU64,
    /// On the monotonic clock, when `overtakes` reached its limit.
    pub starving_since: AtomicU64,
    /// Where the process's slot was last seen.
    pub slot: AtomicU32,
    pub decider: Decider,
    /// How many later requests have been granted while this client's waits.
    pub overtakes: AtomicU32,
    /// A bit for each kind that it has released since it last took that kind or became a holder.
    pub released: AtomicU64,
}
assert_layout!(Record, format::CLIENT_ACCOUNTS, process at format::CLIENT_PROCESS,
    released at format::CLIENT_ACCOUNTS - 8);

/// One client's dealings in one kind of resource.
#[repr(C)]
pub struct Account {
    pub held: Cell,
    pub maximum: AtomicU32,
    /// The request that is being judged, or that waits.
    pub wanted: AtomicU32,
}
assert_layout!(Account, format::ACCOUNT_SIZE, maximum at format::ACCOUNT_MAXIMUM,
    wanted at format::ACCOUNT_WANTED);

impl Account {
    pub fn maximum(&self) -> u32 {
        self.maximum.load(Relaxed)
    }

    pub fn wanted(&self) -> u32 {
        self.wanted.load(Relaxed)
    }

    /// How much more the client may ask for.
    pub fn need(&self) -> u32 {
        self.maximum().saturating_sub(self.held.get())
    }
}

#[derive(Clone, Copy)]
pub struct Client<'a> {
    pub index: u32,
    pub record: &'a Record,
    pub accounts: &'a [Account],
}

impl Client<'_> {
    pub fn has_joined(&self) -> bool {
        self.joined.get() != 0
    }

    pub fn process(&self) -> Process {
        Process(self.record.process.load(Relaxed))
    }

    pub fn is_holder(&self) -> bool {
        self.accounts.iter().any(|account| account.held.get() != 0)
    }
}

impl Deref for Client<'_> {
    type Target = Record;

    fn deref(&self) -> &Record {
        self.record
    }
}

pub struct Allocator {
    pub(super) queue: Queue,
    pub(super) state: Shared<State>,
    pub(super) processes: ProcessSlots,
    pub(super) totals: Table<AtomicU32>,
    pub(super) records: Table<Record>,
    pub(super) region: Region,
}

impl Allocator {
    pub fn kinds(&self) -> usize {
        self.totals.len()
    }

    pub(super) fn address(&self) -> usize {
        self.region.address()
    }

    pub(super) fn total(&self, kind: usize) -> u32 {
        self.totals.get(kind).map_or(0, |total| total.load(Relaxed))
    }

    /// An entry of the table, whether or not a client has it now.
    pub(super) fn entry(&self, index: u32) -> Option<Client<'_>> {
        let is_used = index < self.state.clients_used.load(Relaxed);
        let record = self.records.get(index as usize).filter(|_| is_used)?;
        let start = self.records.tail(index as usize).cast::<Account>();
        // SAFETY: the layout leaves room after each record, and aligned like it, for an account of
        // each kind. Accounts are made of atomics.
        let accounts = unsafe { core::slice::from_raw_parts(start.as_ptr(), self.kinds()) };
        Some(Client {
            index,
            record,
            accounts,
        })
    }

    pub(super) fn entries(&self) -> impl Iterator<Item = Client<'_>> {
        (0..).map_while(|index| self.entry(index))
    }

    pub(super) fn clients(&self) -> impl Iterator<Item = Client<'_>> {
        self.entries().filter(Client::has_joined)
    }

    pub(super) fn client_at(&self, place: Place) -> Option<Client<'_>> {
        self.entry(place.request.load(Relaxed))
    }

    pub(super) fn lock(&self, deadline: Option<&Deadline>) -> Result<Locked<'_>> {
        let transaction = self.queue.begin(deadline, |visit| {
            for entry in self.entries() {
                visit(&entry.joined);
                entry.accounts.iter().for_each(|one| visit(&one.held));
            }
        })?;
        let mut locked = Locked {
            allocator: self,
            transaction,
        };
        ensure(locked.are_clients_sound())?;
        // In this order, since a process's threads end before it does.
        let has_deaths =
            locked.remove_ended_clients() | self.queue.remove_dead(&locked.transaction);
        ensure(locked.are_waiters_sound())?;
        if has_deaths {
            locked.serve_waiters();
            // A rollback must not bring back an entry that has since been given to another.
            locked.transaction.checkpoint();
        }
        Ok(locked)
    }
}

/// An allocator inside a transaction, rid of the dead and checked for damage.
pub struct Locked<'a> {
    pub allocator: &'a Allocator,
    pub transaction: Transaction<'a>,
}

impl Locked<'_> {
    fn are_clients_sound(&self) -> bool {
        let is_sound = |client: Client| {
            client.joined.get() == 1
                && client.process().pid() != 0
                && (client.accounts.iter().enumerate()).all(|(kind, account)| {
                    account.held.get() <= account.maximum() && account.maximum() <= self.total(kind)
                })
        };
        self.state.clients_used.load(Relaxed) as usize <= MAX_CLIENTS
            && self.state.processes_used.load(Relaxed) as usize <= queue::PROCESSES.count
            && self.clients().all(is_sound)
            && !self.balance().is_overdrawn
    }

    fn are_waiters_sound(&self) -> bool {
        self.queue.iter().all(|place| {
            self.client_at(place).is_some_and(|client| {
                let fits = || client.accounts.iter().all(|one| one.wanted() <= one.need());
                client.has_joined()
                    && client.decider.is_sound()
                    && (place.phase.get() == GRANTED || (place.is_waiting() && fits()))
            })
        })
    }

    /// Says whether there was any.
    fn remove_ended_clients(&self) -> bool {
        let (mut living, mut has_removed) = (process::current(), false);
        for client in self.clients() {
            let (process, used) = (client.process(), &self.state.processes_used);
            if process == living || !self.processes.has_ended(used, process, &client.slot) {
                living = process;
            } else {
                self.transaction.set(&client.joined, 0);
                has_removed = true;
            }
        }
        has_removed
    }
}

impl Deref for Locked<'_> {
    type Target = Allocator;

    fn deref(&self) -> &Allocator {
        self.allocator
    }
}
