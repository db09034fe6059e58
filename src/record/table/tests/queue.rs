//! Who is woken, and who has to let whom go first.

use super::Memory;
use crate::record::table::{Now, Place, Requester, Transaction};
use rsync_posix_formats::record::{Holdings, Lock, Mode, Owner, OwnerKind, Span, WAITERS, Waiter};

const BYTE: Span = Span::new(0, 0);

/// Queues a new owner for `BYTE`. Its heartbeat is dated ahead, so that a slow run outlasts none.
fn enqueue(txn: &mut Transaction, mode: Mode) -> Place {
    let slot = super::add_owner(txn).unwrap();
    let place = super::enqueue(txn, slot, BYTE, mode).unwrap();
    date(txn, place, 9000);
    place
}

fn date(txn: &mut Transaction, place: Place, from_now: i32) {
    let waiter = Waiter {
        heartbeat: Now::read().milliseconds().wrapping_add_signed(from_now),
        ..txn.queued_at(place).unwrap().unwrap().waiter
    };
    txn.write(WAITERS + 2 * place.slot + 1, waiter).unwrap();
    txn.commit().unwrap();
}

/// The slots that have been woken since the last time, as bits.
fn woken(txn: &mut Transaction) -> u32 {
    core::mem::take(&mut txn.to_wake.0)
}

/// The slot that a writer has to let go first. Without a place it is a try-lock.
fn ahead(txn: &mut Transaction, place: Option<Place>) -> Option<u32> {
    let (holdings, mode) = (Holdings::default(), Mode::Write);
    let requester = Requester {
        slot: 0,
        holdings,
        place,
    };
    let first = txn.next_ahead(0, &requester, Lock { mode, span: BYTE });
    first.unwrap().map(|queued| queued.place.slot)
}

#[test]
fn the_earliest_is_woken_with_those_that_can_join_it() {
    let memory = Memory::new();
    let txn = &mut memory.txn();
    let modes = [Mode::Write, Mode::Read, Mode::Write, Mode::Read];
    let places = modes.map(|mode| enqueue(txn, mode));
    txn.wake_waiters(BYTE).unwrap();
    assert_eq!(woken(txn), 0b0001);
    txn.leave_queue(places[0]).unwrap();
    assert_eq!(woken(txn), 0b1010);
    assert_eq!(ahead(txn, Some(places[1])), None);
    assert_eq!(ahead(txn, Some(places[2])), Some(1));
}

#[test]
fn the_removal_of_a_holder_wakes_its_waiters() {
    let memory = Memory::new();
    memory.assign(BYTE, Some(Mode::Read)).unwrap();
    let txn = &mut memory.txn();
    enqueue(txn, Mode::Write);
    txn.wake_waiters(BYTE).unwrap();
    assert_eq!(woken(txn), 0);
    txn.remove_owner(0).unwrap();
    assert_eq!(woken(txn), 1);
}

#[test]
fn a_deferred_waiter_is_woken_at_each_end_of_the_slice() {
    let memory = Memory::new();
    let txn = &mut memory.txn();
    enqueue(txn, Mode::Write);
    for expected in [1, 0] {
        assert_eq!(txn.defer_waiters(BYTE, 0), Ok(0));
        assert_eq!(woken(txn), expected);
    }
    assert_eq!(ahead(txn, None), None);
    assert_eq!(ahead(txn, Some(Place::default())), Some(0));
    txn.wake_waiters(BYTE).unwrap();
    assert_eq!(woken(txn), 1);
    assert_eq!(ahead(txn, None), Some(0));
    // It is awake by now, and finds the mark when it looks.
    assert_eq!(txn.defer_waiters(BYTE, 0), Ok(0));
    assert_eq!((woken(txn), ahead(txn, None)), (0, None));
}

#[test]
fn a_heartbeat_long_ago_or_far_ahead_is_none() {
    for from_now in [-2000, 86_400_000] {
        let memory = Memory::new();
        let txn = &mut memory.txn();
        let [first, _] = [Mode::Write; 2].map(|mode| enqueue(txn, mode));
        date(txn, first, from_now);
        txn.wake_waiters(BYTE).unwrap();
        assert_eq!(woken(txn), 0b10);
    }
}
