//! Finds cycles of waiters, across all tables that the caller can open.
//!
//! Tables are read one after another, and their owners may be dead, so a cycle is at first only
//! suspected. It is confirmed when the same waiters form it again and each has since given a sign
//! of life, for which it checks the holders in its way. The latest of them gets `EDEADLK`.
//!
//! A cycle that runs through the order of a queue is no deadlock, as the kernel has no order. The
//! waiter that nothing else holds up overtakes, which is harmless even if the cycle is not real.

use super::listing;
use super::table::{Holder, Now, Place, Queued, Table, sweep};
use crate::sys::Result;
use crate::sys::clock::MILLISECOND;
use crate::sys::memory::PagedVec;
use crate::sys::signals::effective_user;
use core::ops::ControlFlow::{Break, Continue};
use rsync_posix_formats::record::{Owner, OwnerKind, Token};

/// Most waits are over before the first search, and later searches come ever more rarely.
const FIRST_SEARCH: u64 = 4 * MILLISECOND;
const RAREST_SEARCH: u64 = 1000 * MILLISECOND;
/// The latest waiter may have no right to open all of the cycle's tables. After this many
/// milliseconds any waiter that sees the cycle ends it.
const GRACE_FOR_THE_LATEST: u32 = 2000;

/// Any user can put tables in the search's way, so it leaves theirs out once it has taken this long.
const TIME_FOR_STRANGERS: u64 = 200 * MILLISECOND;

const MOST_TABLES: usize = 4096;
const MOST_WAITERS: usize = 1 << 16;

#[derive(Clone, Copy)]
struct Cycle {
    /// A digest of its waiters' tickets.
    members: u64,
    /// Milliseconds since the sign of life that is longest ago.
    longest_silence: u32,
    caller_is_latest: bool,
}

pub enum Verdict {
    Wait,
    Overtake,
    Deadlock,
}

/// Which waits a cycle may consist of.
#[derive(Clone, Copy)]
struct Links {
    last_ticket: u64,
    /// Waits behind earlier waiters, as well as for holders.
    through_queues: bool,
}

#[derive(Default)]
pub struct Detector {
    waited_at_next_search: u64,
    /// A cycle's members, and when it was first seen.
    suspected: Option<(u64, u32)>,
}

impl Detector {
    /// To be called after each look at the table. A caller that `is_yielding` has no holder in its way.
    pub fn judge(&mut self, table: &Table, place: Place, is_yielding: bool) -> Verdict {
        let now = Now::read();
        let waited = now.nanoseconds.saturating_sub(place.ticket);
        if waited < self.waited_at_next_search.max(FIRST_SEARCH) {
            return Verdict::Wait;
        }
        let past_grace = waited > u64::from(GRACE_FOR_THE_LATEST) * MILLISECOND;
        let cycle = match search(table, place, now, past_grace, is_yielding) {
            Ok(Some(cycle)) if !is_yielding => cycle,
            found => {
                self.suspected = None;
                self.waited_at_next_search = waited + waited.min(RAREST_SEARCH);
                return if matches!(found, Ok(Some(_))) {
                    Verdict::Overtake
                } else {
                    Verdict::Wait
                };
            }
        };
        let Some((_, since)) = self
            .suspected
            .filter(|&(members, _)| members == cycle.members)
        else {
            self.suspected = Some((cycle.members, Now::read().milliseconds()));
            return Verdict::Wait;
        };
        let age = now.since(since);
        if cycle.longest_silence < age && (cycle.caller_is_latest || age > GRACE_FOR_THE_LATEST) {
            Verdict::Deadlock
        } else {
            Verdict::Wait
        }
    }
}

#[derive(Clone, Copy)]
struct Node<'a> {
    table: &'a Table,
    queued: Queued,
    owner: Owner,
    /// The node from which the search came here.
    reached_from: Option<usize>,
}

impl Node<'_> {
    /// Whether this wait keeps a holder from unlocking. As in the kernel, a process counts as
    /// waiting when any of its threads waits for a process's lock. Any other owner counts as
    /// waiting when the thread that last locked through it does.
    fn detains(&self, table: &Table, slot: u32, holder: &Owner) -> bool {
        if [holder.kind, self.owner.kind] == [OwnerKind::Process; 2] {
            return holder.pid == self.owner.pid;
        }
        // A thread with two owners in one file is more likely to have handed one on.
        let is_same_file = self.table.name == table.name;
        holder.thread == self.queued.waiter.thread && (!is_same_file || self.queued.owner() == slot)
    }

    fn is_ahead_of(&self, other: &Self) -> bool {
        self.table.name == other.table.name
            && self.queued.place.ticket < other.queued.place.ticket
            && self.queued.owner() != other.queued.owner()
            && self.queued.wanted.conflicts_with(other.queued.wanted)
    }

    /// A stranger could forge a table full of waiters. One in a table of some other user counts
    /// only if the kernel lists its token under its process.
    fn is_genuine(&self, home: &Table) -> bool {
        if !is_a_strangers(self.table, home) {
            return true;
        }
        let token = Token {
            table: self.table.name.id,
            serial: self.owner.serial,
        };
        let expected = (
            self.table.name.device,
            self.table.name.inode,
            token.span(),
            Some(self.owner.pid),
        );
        let mut listed = false;
        let _ = listing::read_all(|lock| {
            listed = (lock.device, lock.inode, lock.span, lock.pid) == expected;
            if listed { Break(()) } else { Continue(()) }
        });
        listed && self.owner.kind == OwnerKind::Process
    }
}

fn is_a_strangers(table: &Table, home: &Table) -> bool {
    table.user != home.user && table.user != 0 && table.user != effective_user()
}

fn is_worth_a_look(table: &Table, home: &Table, start: Now) -> bool {
    !is_a_strangers(table, home) || Now::read().nanoseconds - start.nanoseconds < TIME_FOR_STRANGERS
}

fn search(
    home: &Table,
    place: Place,
    now: Now,
    past_grace: bool,
    is_yielding: bool,
) -> Result<Option<Cycle>> {
    let mut others = PagedVec::with_capacity(MOST_TABLES)?;
    // Without the others, a cycle within this table can still be found.
    let _ = sweep::for_each_name(|name| {
        if let Some(table) = (name != home.name)
            .then(|| Table::open_if_awaited(name))
            .flatten()
        {
            let _ = others.push(table);
        }
    });
    let mut nodes = PagedVec::with_capacity(MOST_WAITERS)?;
    collect(home, now, &mut nodes)?;
    let Some(caller) = nodes.iter().position(|node| node.queued.place == place) else {
        return Ok(None);
    };
    nodes.swap(0, caller);
    for table in others
        .iter()
        .filter(|table| is_worth_a_look(table, home, now))
    {
        let _ = collect(table, now, &mut nodes);
    }
    let any = Links {
        last_ticket: u64::MAX,
        through_queues: is_yielding,
    };
    let earlier = Links {
        last_ticket: place.ticket,
        ..any
    };
    match find_cycle(&mut nodes, earlier, now) {
        None if past_grace || is_yielding => Ok(find_cycle(&mut nodes, any, now)),
        cycle => Ok(cycle),
    }
}

fn collect<'a>(table: &'a Table, now: Now, nodes: &mut PagedVec<Node<'a>>) -> Result {
    table.transact(|ledger| {
        for slot in 0..ledger.state.waiters {
            if let Some(queued) = ledger.queued(slot)?
                && !queued.waiter.timed
                && !queued.is_silent(now)
            {
                let owner = ledger.owner(queued.owner())?;
                nodes.push(Node {
                    table,
                    queued,
                    owner,
                    reached_from: None,
                })?;
            }
        }
        Ok(())
    })
}

/// Searches breadth first from node 0 back to it. The nodes that it has reached are moved to the front.
fn find_cycle(nodes: &mut [Node], links: Links, now: Now) -> Option<Cycle> {
    let (mut current, mut reached) = (0, 1);
    while current < reached {
        let node @ Node { table, queued, .. } = nodes[current];
        let may_look = is_worth_a_look(table, nodes[0].table, now);
        // Reaches the nodes that this one waits for, and says whether node 0 is among them.
        let mut follow = |is_awaited: &dyn Fn(&Node) -> bool| {
            let unreached = reached..nodes.len();
            for next in unreached {
                if nodes[next].queued.place.ticket <= links.last_ticket && is_awaited(&nodes[next])
                {
                    nodes[next].reached_from = Some(current);
                    nodes.swap(next, reached);
                    reached += 1;
                }
            }
            is_awaited(&nodes[0])
        };
        let closes_cycle = may_look
            && (links.through_queues && follow(&|other| other.is_ahead_of(&node))
                || table.transact(|ledger| {
                    let mut from = 0;
                    while let Some(Holder { slot, .. }) =
                        ledger.next_holder(from, queued.owner(), queued.wanted)?
                    {
                        from = slot + 1;
                        let owner = ledger.owner(slot)?;
                        if follow(&|other| other.detains(table, slot, &owner)) {
                            return Ok(true);
                        }
                    }
                    Ok(false)
                }) == Ok(true));
        if closes_cycle && let Some(cycle) = trace(nodes, current, now) {
            return Some(cycle);
        }
        current += 1;
    }
    None
}

fn trace(nodes: &[Node], last: usize, now: Now) -> Option<Cycle> {
    let mut cycle = Cycle {
        members: 0,
        longest_silence: 0,
        caller_is_latest: true,
    };
    for index in core::iter::successors(Some(last), |&index| nodes[index].reached_from) {
        let Queued { place, waiter, .. } = nodes[index].queued;
        if !nodes[index].is_genuine(nodes[0].table) {
            return None;
        }
        cycle.members = cycle.members.rotate_left(7) ^ place.ticket;
        cycle.longest_silence = cycle.longest_silence.max(now.since(waiter.heartbeat));
        cycle.caller_is_latest &= place.ticket <= nodes[0].queued.place.ticket;
    }
    Some(cycle)
}
