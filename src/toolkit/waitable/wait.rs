//! Waiting for any or for all of several objects.
//!
//! Each look locks them all, in an order that every process agrees on.

use super::claim::{Claim, Round, Wanted};
use super::sleep::Sleep;
use super::state::Waitable;
use super::undo::Records;
use super::units::Locked;
use crate::sys::{Errno, Result};
use crate::toolkit::shared::{Object, Place, ensure};
use crate::wait::Deadline;
use crate::watch::{self, Kind};
use rsync_posix_formats::toolkit::queue::VACANT;
use rsync_posix_formats::toolkit::waitable::{FOR_ALL, FOR_ANY};

#[derive(Clone, Copy, PartialEq, Eq)]
#[repr(u32)]
pub enum WaitFor {
    Any = FOR_ANY,
    All = FOR_ALL,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Taken {
    /// After a wait for all: the first abandoned mutex, or else 0.
    pub index: usize,
    pub abandoned: bool,
}

/// What taking an object along with others has used up.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Consumed {
    Nothing,
    Unit,
    AbandonedMutex,
}

struct Entry<'a> {
    object: &'a Waitable,
    /// Its position in the caller's list.
    index: u8,
    consumed: Consumed,
    round: Round,
    place: Option<Place<'a>>,
    locked: Option<Locked<'a>>,
}

impl Drop for Entry<'_> {
    fn drop(&mut self) {
        match (self.place, &self.locked) {
            (Some(place), Some(locked)) => locked.leave(place),
            // The lock was not to be had. The next caller will take this waiter for a dead one.
            (Some(place), None) => _ = place.liveness.release(),
            (None, _) => {}
        }
    }
}

/// Waits for at most `N` objects. Without a deadline, gives `EAGAIN` rather than wait.
pub fn wait<const N: usize>(
    objects: &[&Waitable],
    wait_for: WaitFor,
    deadline: Option<&Deadline>,
) -> Result<Taken> {
    if !(1..=N).contains(&objects.len()) {
        return Err(Errno::EINVAL);
    }
    // All of one is any of one, which is served in its turn.
    let wait_for = match objects {
        [_] => WaitFor::Any,
        _ => wait_for,
    };
    let taken = take::<N>(objects, wait_for, deadline)?;
    // A wait for several is no step in an order of locks: it holds none while it waits for another.
    let blocking = objects.len() == 1 && deadline.is_some_and(|deadline| !deadline.is_set());
    match wait_for {
        WaitFor::Any => objects[taken.index].note_taken(blocking),
        WaitFor::All => objects.iter().for_each(|one| one.note_taken(blocking)),
    }
    Ok(taken)
}

fn take<const N: usize>(
    objects: &[&Waitable],
    wait_for: WaitFor,
    deadline: Option<&Deadline>,
) -> Result<Taken> {
    // As constants, this and the sleep are built in place, which the smallest stack needs.
    let mut entries = const { Entries([const { None }; N]) };
    entries.fill(objects, wait_for)?;
    if let Some(taken) = entries.look(wait_for, deadline)? {
        return Ok(taken);
    }
    let deadline = deadline.ok_or(Errno::EAGAIN)?;
    if deadline.has_passed() {
        return Err(Errno::ETIMEDOUT);
    }
    let (kind, address) = match objects {
        [only] => only.watched_as(),
        _ => (Kind::Waitable, objects[0].address()),
    };
    watch::begin_wait!(kind, address, deadline.is_set());
    let result = entries.block(wait_for, address, deadline);
    watch::end_wait();
    result
}

/// The distinct objects of a wait, in locking order.
struct Entries<'a, const N: usize>([Option<Entry<'a>>; N]);

impl<'a, const N: usize> Entries<'a, N> {
    /// In place, since a copy would not fit on the smallest stack.
    fn fill(&mut self, objects: &[&'a Waitable], wait_for: WaitFor) -> Result {
        let identity = |index: u8| objects[usize::from(index)].region.identity();
        let mut order: [u8; N] = core::array::from_fn(|index| index as u8);
        let order = &mut order[..objects.len()];
        // An insertion sort: the list is short, and std's sort would add 12 KB to the library.
        for end in 1..order.len() {
            let key = identity(order[end]);
            let place = order[..end].partition_point(|&index| identity(index) <= key);
            order.copy_within(place..end, place + 1);
            order[place] = end as u8;
        }
        let duplicates = order.chunk_by(|&one, &other| identity(one) == identity(other));
        for (entry, indices) in self.0.iter_mut().zip(duplicates) {
            if wait_for == WaitFor::All && indices.len() > 1 {
                return Err(Errno::EINVAL);
            }
            *entry = Some(Entry {
                object: objects[usize::from(indices[0])],
                index: indices[0],
                consumed: Consumed::Nothing,
                round: Round::default(),
                place: None,
                locked: None,
            });
        }
        Ok(())
    }

    fn iter_mut(&mut self) -> impl Iterator<Item = &mut Entry<'a>> {
        self.0.iter_mut().map_while(Option::as_mut)
    }

    fn locked(&self) -> impl Iterator<Item = (&Entry<'a>, &Locked<'a>)> + Clone {
        let entries = self.0.iter().map_while(Option::as_ref);
        entries.filter_map(|entry| Some((entry, entry.locked.as_ref()?)))
    }

    /// Takes what was asked for, if it is there. Leaves every object locked.
    fn look(&mut self, wait_for: WaitFor, deadline: Option<&Deadline>) -> Result<Option<Taken>> {
        for entry in self.iter_mut() {
            let locked = entry.locked.insert(entry.object.lock(deadline)?);
            if locked.would_overflow() {
                return Err(Errno::EOVERFLOW);
            }
            if let Some(place) = entry.place {
                ensure(cfg!(loom) || (place.liveness.is_mine() && place.phase.get() != VACANT))?;
                place.resume();
                if wait_for == WaitFor::All {
                    locked.forget_release(place);
                }
            }
        }
        match wait_for {
            WaitFor::Any => self.take_any(),
            WaitFor::All => self.take_all(),
        }
    }

    fn take_any(&self) -> Result<Option<Taken>> {
        let available = (self.locked()).filter(|(entry, locked)| locked.is_available(entry.place));
        let take = |(entry, locked): (&Entry, &Locked)| {
            let (index, abandoned) = (entry.index.into(), locked.take(entry.place)?);
            Ok(Taken { index, abandoned })
        };
        let first = available.min_by_key(|(entry, _)| entry.index);
        first.map(take).transpose()
    }

    fn take_all(&mut self) -> Result<Option<Taken>> {
        if !(self.locked()).all(|(entry, locked)| locked.is_available(entry.place)) {
            return Ok(None);
        }
        let mut first_abandoned = None;
        for entry in self.iter_mut() {
            let Some(locked) = &entry.locked else {
                continue;
            };
            let is_consumable = locked.is_consumable();
            let abandoned = locked.take(entry.place)?;
            entry.consumed = match (is_consumable, abandoned) {
                (false, _) => Consumed::Nothing,
                (true, false) => Consumed::Unit,
                (true, true) => Consumed::AbandonedMutex,
            };
            if abandoned && first_abandoned.is_none_or(|first| entry.index < first) {
                first_abandoned = Some(entry.index);
            }
        }
        let mut records = Records::new()?;
        for entry in self.iter_mut() {
            if entry.consumed != Consumed::Nothing
                && let Some(locked) = &mut entry.locked
            {
                let was_abandoned = entry.consumed == Consumed::AbandonedMutex;
                records.commit(&entry.object.undo, locked, was_abandoned);
            }
        }
        Ok(Some(Taken {
            index: first_abandoned.unwrap_or(0).into(),
            abandoned: first_abandoned.is_some(),
        }))
    }

    fn wanted(&self) -> impl Iterator<Item = Wanted<'a, '_>> + Clone {
        self.locked().filter_map(|(entry, object)| {
            Some(Wanted {
                object,
                place: entry.place?,
                round: &entry.round,
            })
        })
    }

    #[cold]
    fn block(&mut self, wait_for: WaitFor, address: usize, deadline: &Deadline) -> Result<Taken> {
        for entry in self.iter_mut() {
            if let Some(locked) = &entry.locked {
                entry.place = Some(locked.join(wait_for as u32)?);
            }
        }
        let mut claim = Claim::new();
        loop {
            let mut sleep = const { Sleep::<N>::new() };
            if wait_for == WaitFor::All {
                sleep.alarm = claim.advance(self.wanted());
                // A claim may have taken units from later claimants.
                if let Some(taken) = self.take_all()? {
                    return Ok(taken);
                }
            }
            for one in self.wanted() {
                sleep.add(one.object, one.place)?;
            }
            self.iter_mut().for_each(|entry| entry.locked = None);
            let in_time = sleep.run(address, deadline);
            if let Some(taken) = self.look(wait_for, Some(deadline))? {
                return Ok(taken);
            }
            if !in_time? || deadline.has_passed() {
                return Err(Errno::ETIMEDOUT);
            }
        }
    }
}
