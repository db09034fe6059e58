//! Finds cycles of waiters, across all tables that the caller can open.
//!
//! Tables are read one after another, and their owners may be dead, so a cycle is at first only
//! suspected. It is confirmed when the same waiters form it again and each has since given a sign
//! of life, for which it checks the holders in its way. The latest of them gets `EDEADLK`.
//!
//! A cycle that runs through the order of a queue is no deadlock, as the kernel has no order. The
//! waiter that nothing else holds up overtakes, which is harmless even if the cycle is not real.

use super::error::{Error, Result};
use super::listing;
use super::table::{Holder, Now, Place, Queued, Table, sweep};
use crate::sys::clock::MILLISECOND;
use crate::sys::file::{self, ShortPath};
use crate::sys::memory::PagedVec;
use crate::sys::process::effective_user;
use crate::sys::stderr::write_error_line;
use crate::sys::{self, Errno, helper};
use core::ops::ControlFlow::{Break, Continue};
use core::sync::atomic::{AtomicBool, Ordering::Relaxed};
use rsync_posix_formats::record::{Owner, OwnerKind, Token};

/// Most waits are over before the first search, and later searches come ever more rarely.
const FIRST_SEARCH: u64 = 4 * MILLISECOND;
const RAREST_SEARCH: u64 = 1000 * MILLISECOND;
/// The latest waiter may have no right to open all of the cycle's tables. After this many
/// milliseconds any waiter that sees the cycle ends it.
const GRACE_FOR_THE_LATEST: u32 = 2000;
/// A thread that locks a file through one owner and then waits through another may have handed the
/// first to another thread, which gets this many milliseconds to unlock it.
const GRACE_FOR_A_HANDOVER: u32 = 1000;

/// Any user can put tables in the search's way, so it leaves theirs out once it has taken this
/// long.
const TIME_FOR_UNTRUSTED: u64 = 200 * MILLISECOND;

const MOST_TABLES: usize = 4096;
const MOST_WAITERS: usize = 1 << 16;

#[derive(Clone, Copy)]
struct Cycle {
    /// A digest of its waiters' tickets.
    members: u64,
    /// Milliseconds since the oldest heartbeat.
    oldest_heartbeat: u32,
    caller_is_latest: bool,
    is_doubtful: bool,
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
    /// To be called after each look at the table. A caller that `is_yielding` has no holder in its
    /// way. The queue alone explains a wait of `usual_wait`.
    #[inline(never)]
    pub fn judge(
        &mut self,
        table: &Table,
        place: Place,
        usual_wait: u64,
        is_yielding: bool,
    ) -> Verdict {
        let now = Now::read();
        let waited = now.nanoseconds.saturating_sub(place.ticket);
        if waited < self.waited_at_next_search.max(FIRST_SEARCH + usual_wait) {
            return Verdict::Wait;
        }
        let past_grace = waited > u64::from(GRACE_FOR_THE_LATEST) * MILLISECOND;
        let cycle = match search(table, place, now, past_grace, is_yielding) {
            Ok(Some(cycle)) if !is_yielding => cycle,
            found => {
                if matches!(found, Err(Error::Os(Errno::ENOMEM))) {
                    warn_of_missed_cycles();
                }
                self.suspected = None;
                self.waited_at_next_search = waited + waited.min(RAREST_SEARCH);
                return match found {
                    Ok(Some(_)) => Verdict::Overtake,
                    _ => Verdict::Wait,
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
        if cycle.oldest_heartbeat < age
            && (cycle.caller_is_latest || age > GRACE_FOR_THE_LATEST)
            && (!cycle.is_doubtful || age > GRACE_FOR_A_HANDOVER)
        {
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
    /// The node from which the search came here, and how that one waits for this.
    reached_from: Option<(usize, Link)>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Link {
    Certain,
    /// Unless this waiter's thread has handed an owner on.
    Doubtful,
}

impl Node<'_> {
    /// Whether this wait keeps a holder from unlocking. As in the kernel, a process counts as
    /// waiting when any of its threads waits for a process's lock. Any other owner counts as
    /// waiting when the thread that last locked through it does.
    fn blocks(&self, table: &Table, slot: u32, holder: &Owner) -> Option<Link> {
        let kinds = [holder.kind, self.owner.kind];
        if kinds == [OwnerKind::Process; 2] {
            (holder.pid == self.owner.pid).then_some(Link::Certain)
        } else if holder.thread != self.queued.waiter.thread {
            None
        } else if self.table.name != table.name || self.queued.owner() == slot {
            Some(Link::Certain)
        } else {
            // Between the owners of `fcntl` the kernel would let this wait for ever.
            kinds.contains(&OwnerKind::Handle).then_some(Link::Doubtful)
        }
    }

    /// Whether the waiter's process has no other thread to hand an owner to.
    #[inline(never)]
    fn is_only_thread(&self) -> bool {
        let threads = ShortPath::new(format_args!("/proc/{}/task", self.queued.waiter.pid));
        file::status_of(&threads).is_ok_and(|status| status.st_nlink == 3)
    }

    fn is_ahead_of(&self, other: &Self) -> bool {
        self.table.name == other.table.name
            && self.queued.place.ticket < other.queued.place.ticket
            && self.queued.owner() != other.queued.owner()
            && self.queued.wanted.conflicts_with(other.queued.wanted)
    }

    /// Another user could forge a table full of waiters. One in a table of some other user counts
    /// only if the kernel lists its token under its process.
    #[inline(never)]
    fn is_genuine(&self, home: &Table) -> bool {
        if !is_untrusted(self.table, home) {
            return true;
        }
        let (name, serial) = (self.table.name, self.owner.serial);
        let span = Token {
            table: name.id,
            serial,
        }
        .span();
        let expected = (name.device, name.inode, span, Some(self.owner.pid));
        let mut listed = false;
        with_descriptors(&mut || {
            listing::read_all(|one| {
                listed = (one.device, one.inode, one.lock.span, one.pid) == expected;
                if listed { Break(()) } else { Continue(()) }
            })
        });
        listed && self.owner.kind == OwnerKind::Process
    }
}

fn is_untrusted(table: &Table, home: &Table) -> bool {
    table.user != home.user && table.user != 0 && table.user != effective_user()
}

fn is_worth_a_look(table: &Table, home: &Table, start: Now) -> bool {
    !is_untrusted(table, home) || Now::read().nanoseconds - start.nanoseconds < TIME_FOR_UNTRUSTED
}

/// Runs a step that opens files, even if the program has used up its descriptors.
fn with_descriptors(step: &mut dyn FnMut() -> sys::Result) {
    if helper::despite_descriptor_limit(step).is_err() {
        warn_of_missed_cycles();
    }
}

#[cold]
#[inline(never)]
fn warn_of_missed_cycles() {
    static REPORTED: AtomicBool = AtomicBool::new(false);
    if !REPORTED.swap(true, Relaxed) {
        write_error_line(&[b"librsync: a deadlock of record locks may go unnoticed: \
            descriptors, memory, /dev/shm or /proc are lacking"]);
    }
}

/// Maps the other tables in which somebody waits.
#[inline(never)]
fn open_others(home: &Table, others: &mut PagedVec<Table>) -> sys::Result {
    others.clear();
    let mut outcome = Ok(());
    sweep::for_each_name(|name| {
        if name != home.name {
            let opened = Table::open_if_awaited(name);
            outcome = outcome
                .and(opened.and_then(|table| table.map_or(Ok(()), |table| others.push(table))));
        }
    })?;
    outcome
}

#[inline(never)]
fn search(
    home: &Table,
    place: Place,
    now: Now,
    past_grace: bool,
    is_yielding: bool,
) -> Result<Option<Cycle>> {
    let mut others = PagedVec::with_capacity(MOST_TABLES)?;
    // Without the others, a cycle within this table can still be found.
    with_descriptors(&mut || open_others(home, &mut others));
    let mut nodes = PagedVec::with_capacity(MOST_WAITERS)?;
    collect(home, now, &mut nodes)?;
    let Some(caller) = nodes.iter().position(|node| node.queued.place == place) else {
        return Ok(None);
    };
    nodes.swap(0, caller);
    for table in others.iter().filter(|one| is_worth_a_look(one, home, now)) {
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

#[inline(never)]
fn collect<'a>(table: &'a Table, now: Now, nodes: &mut PagedVec<Node<'a>>) -> Result {
    table.transact(|txn| {
        for slot in 0..txn.state.waiters {
            if let Some(queued) = txn.queued(slot)?
                && !queued.waiter.timed
                && !queued.is_expired(now)
            {
                let owner = txn.owner(queued.owner())?;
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

/// Searches breadth first from node 0 back to it. The nodes that it has reached are moved to the
/// front.
#[inline(never)]
fn find_cycle(nodes: &mut [Node], links: Links, now: Now) -> Option<Cycle> {
    let (mut current, mut reached) = (0, 1);
    while current < reached {
        if let Some(closing) = follow_waits(nodes, current, &mut reached, links, now)
            && let Some(cycle) = trace(nodes, current, closing, now)
        {
            return Some(cycle);
        }
        current += 1;
    }
    None
}

/// Reaches the nodes that `current` waits for, and returns its link to node 0 if that is among
/// them.
#[inline(never)]
fn follow_waits(
    nodes: &mut [Node],
    current: usize,
    reached: &mut usize,
    links: Links,
    now: Now,
) -> Option<Link> {
    let node @ Node { table, queued, .. } = nodes[current];
    if !is_worth_a_look(table, nodes[0].table, now) {
        return None;
    }
    let mut follow = |link_to: &dyn Fn(&Node) -> Option<Link>| {
        for next in *reached..nodes.len() {
            if nodes[next].queued.place.ticket <= links.last_ticket
                && let Some(link) = link_to(&nodes[next])
            {
                nodes[next].reached_from = Some((current, link));
                nodes.swap(next, *reached);
                *reached += 1;
            }
        }
        link_to(&nodes[0])
    };
    if links.through_queues
        && let Some(link) = follow(&|other| other.is_ahead_of(&node).then_some(Link::Certain))
    {
        return Some(link);
    }
    let through_holders = table.transact(|txn| {
        let mut from = 0;
        while let Some(Holder { slot, .. }) =
            txn.next_holder(from, queued.owner(), queued.wanted)?
        {
            from = slot + 1;
            let owner = txn.owner(slot)?;
            if let Some(link) = follow(&|other| other.blocks(table, slot, &owner)) {
                return Ok(Some(link));
            }
        }
        Ok(None)
    });
    through_holders.ok()?
}

/// Describes the cycle that `last` closes by its link to node 0.
fn trace(nodes: &[Node], last: usize, closing: Link, now: Now) -> Option<Cycle> {
    let mut cycle = Cycle {
        members: 0,
        oldest_heartbeat: 0,
        caller_is_latest: true,
        is_doubtful: false,
    };
    let mut next = Some(&nodes[last]);
    while let Some(node) = next {
        let Queued { place, waiter, .. } = node.queued;
        if !node.is_genuine(nodes[0].table) {
            return None;
        }
        let link = node.reached_from.map_or(closing, |(_, link)| link);
        cycle.members = cycle.members.rotate_left(7) ^ place.ticket;
        cycle.oldest_heartbeat = cycle.oldest_heartbeat.max(now.since(waiter.heartbeat));
        cycle.caller_is_latest &= place.ticket <= nodes[0].queued.place.ticket;
        cycle.is_doubtful |= link == Link::Doubtful && !node.is_only_thread();
        next = node.reached_from.map(|(index, _)| &nodes[index]);
    }
    Some(cycle)
}
