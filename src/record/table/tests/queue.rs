//! Who is called, and who has to let whom go first.

use super::Memory;
use crate::record::table::{Asker, Ledger, Now, Place};
use rsync_posix_formats::record::{Holdings, Lock, Mode, Owner, OwnerKind, Span, WAITERS, Waiter};

const BYTE: Span = Span::new(0, 0);

/// Queues a new owner for `BYTE`. Its sign of life is dated ahead, so that a slow run outlasts none.
fn enqueue(ledger: &mut Ledger, mode: Mode) -> Place {
    let mut owner = Owner {
        kind: OwnerKind::Handle,
        ..Owner::default()
    };
    let waiter = Waiter {
        owner: ledger.add_owner(&mut owner).unwrap() as u16,
        mode,
        ..Waiter::default()
    };
    let place = ledger
        .stand_in_queue(Place::default(), BYTE, waiter)
        .unwrap();
    date(ledger, place, 9000);
    place
}

fn date(ledger: &mut Ledger, place: Place, from_now: i32) {
    let waiter = Waiter {
        heartbeat: Now::read().milliseconds().wrapping_add_signed(from_now),
        ..ledger.queued_at(place).unwrap().unwrap().waiter
    };
    ledger.write(WAITERS + 2 * place.slot + 1, waiter).unwrap();
    ledger.commit().unwrap();
}

/// The slots that have been woken since the last time, as bits.
fn woken(ledger: &mut Ledger) -> u32 {
    core::mem::take(&mut ledger.called.0)
}

/// The slot that a writer has to let go first. Without a place it is a try-lock.
fn ahead(ledger: &mut Ledger, place: Option<Place>) -> Option<u32> {
    let (holdings, mode) = (Holdings::default(), Mode::Write);
    let asker = Asker {
        slot: 0,
        holdings,
        place,
    };
    let first = ledger.next_ahead(0, &asker, Lock { mode, span: BYTE });
    first.unwrap().map(|queued| queued.place.slot)
}

#[test]
fn the_earliest_is_called_with_those_that_can_join_it() {
    let memory = Memory::new();
    let ledger = &mut memory.ledger();
    let modes = [Mode::Write, Mode::Read, Mode::Write, Mode::Read];
    let places = modes.map(|mode| enqueue(ledger, mode));
    ledger.call_waiters(BYTE).unwrap();
    assert_eq!(woken(ledger), 0b0001);
    ledger.leave_queue(places[0]).unwrap();
    assert_eq!(woken(ledger), 0b1010);
    assert_eq!(ahead(ledger, Some(places[1])), None);
    assert_eq!(ahead(ledger, Some(places[2])), Some(1));
}

#[test]
fn the_removal_of_a_holder_calls_its_waiters() {
    let memory = Memory::new();
    memory.assign(BYTE, Some(Mode::Read)).unwrap();
    let ledger = &mut memory.ledger();
    enqueue(ledger, Mode::Write);
    ledger.call_waiters(BYTE).unwrap();
    assert_eq!(woken(ledger), 0);
    ledger.remove_owner(0).unwrap();
    assert_eq!(woken(ledger), 1);
}

#[test]
fn a_deferred_waiter_is_woken_at_each_end_of_the_turn() {
    let memory = Memory::new();
    let ledger = &mut memory.ledger();
    enqueue(ledger, Mode::Write);
    for expected in [1, 0] {
        assert_eq!(ledger.defer_waiters(BYTE, 0), Ok(0));
        assert_eq!(woken(ledger), expected);
    }
    assert_eq!(ahead(ledger, None), None);
    assert_eq!(ahead(ledger, Some(Place::default())), Some(0));
    ledger.call_waiters(BYTE).unwrap();
    assert_eq!(woken(ledger), 1);
    assert_eq!(ahead(ledger, None), Some(0));
    // It is awake by now, and finds the mark when it looks.
    assert_eq!(ledger.defer_waiters(BYTE, 0), Ok(0));
    assert_eq!((woken(ledger), ahead(ledger, None)), (0, None));
}

#[test]
fn a_sign_of_life_long_ago_or_far_ahead_is_none() {
    for from_now in [-2000, 86_400_000] {
        let memory = Memory::new();
        let ledger = &mut memory.ledger();
        let [first, _] = [Mode::Write; 2].map(|mode| enqueue(ledger, mode));
        date(ledger, first, from_now);
        ledger.call_waiters(BYTE).unwrap();
        assert_eq!(woken(ledger), 0b10);
    }
}
