//! Allocators.

use super::fields::{Fields, Process, Span, Thread};
use super::queue::{self, PROCESSES, STATE};

pub const MAX_KINDS: usize = 64;
pub const MAX_CLIENTS: usize = 1024;

/// Offsets in [`STATE`].
pub const CLIENTS_USED: usize = 0;

/// Offsets in a client, which starts with a cell that says whether it has joined.
pub const CLIENT_PROCESS: usize = 24;
pub const CLIENT_ACCOUNTS: usize = 64;

/// A client has an account for each kind, which starts with a cell for the units held.
pub const ACCOUNT_SIZE: usize = 24;
pub const ACCOUNT_MAXIMUM: usize = 16;
pub const ACCOUNT_WANTED: usize = 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Layout {
    pub kinds: u32,
}

impl Layout {
    pub fn new(kinds: usize) -> Option<Self> {
        (1..=MAX_KINDS).contains(&kinds).then_some(Self {
            kinds: kinds as u32,
        })
    }

    pub fn totals(self) -> Span {
        PROCESSES.followed_by(4, self.kinds as usize)
    }

    /// A waiter's request is an index into these.
    pub fn clients(self) -> Span {
        let stride = CLIENT_ACCOUNTS + ACCOUNT_SIZE * self.kinds as usize;
        self.totals().followed_by(stride, MAX_CLIENTS)
    }
}

/// A client whose process has ended stays here, with its units, until the next call.
#[derive(Clone, Copy)]
pub struct Client<'a> {
    view: View<'a>,
    offset: usize,
}

impl Client<'_> {
    pub fn process(self) -> Process {
        Process(self.view.file.u64(self.offset + CLIENT_PROCESS))
    }

    fn account(self, kind: usize) -> usize {
        self.offset + CLIENT_ACCOUNTS + ACCOUNT_SIZE * kind
    }

    fn accounts(self) -> impl Iterator<Item = usize> {
        (0..self.view.layout.kinds as usize).map(move |kind| self.account(kind))
    }

    pub fn held(self) -> impl Iterator<Item = u32> {
        self.accounts().map(move |at| self.view.file.cell(at))
    }

    pub fn maximum(self) -> impl Iterator<Item = u32> {
        (self.accounts()).map(move |at| self.view.file.u32(at + ACCOUNT_MAXIMUM))
    }

    /// Only meaningful while it waits.
    pub fn wanted(self) -> impl Iterator<Item = u32> {
        (self.accounts()).map(move |at| self.view.file.u32(at + ACCOUNT_WANTED))
    }
}

#[derive(Clone, Copy)]
pub struct View<'a> {
    pub(super) file: Fields<'a>,
    pub(super) layout: Layout,
}

impl<'a> View<'a> {
    /// The totals never change, so a blurred picture may be compared with them.
    pub(super) fn is_sound(self) -> bool {
        let fits = |(units, total): (u32, u32)| units <= total;
        queue::is_sound(self.file)
            && self.used() as usize <= MAX_CLIENTS
            && queue::waiting(self.file).all(|(_, index)| (index as usize) < MAX_CLIENTS)
            && self.places().all(|offset| self.file.cell(offset) <= 1)
            && self.clients().all(|client| {
                client.held().zip(self.totals()).all(fits)
                    && client.maximum().zip(self.totals()).all(fits)
            })
    }

    fn used(self) -> u32 {
        self.file.u32(STATE.offset + CLIENTS_USED)
    }

    fn places(self) -> impl Iterator<Item = usize> {
        self.layout.clients().first(self.used())
    }

    pub fn totals(self) -> impl Iterator<Item = u32> {
        let totals = self.layout.totals().first(self.layout.kinds);
        totals.map(move |total| self.file.u32(total))
    }

    pub fn available(self) -> impl Iterator<Item = u32> {
        self.totals().enumerate().map(move |(kind, total)| {
            let held = (self.clients()).map(|client| self.file.cell(client.account(kind)));
            held.fold(total, u32::saturating_sub)
        })
    }

    pub fn clients(self) -> impl Iterator<Item = Client<'a>> {
        self.places()
            .filter(move |&offset| self.file.cell(offset) != 0)
            .map(move |offset| Client { view: self, offset })
    }

    pub fn waiters(self) -> impl Iterator<Item = (Thread, Client<'a>)> {
        queue::waiting(self.file).map(move |(thread, index)| {
            let offset = self.layout.clients().at(index as usize);
            (thread, Client { view: self, offset })
        })
    }
}
