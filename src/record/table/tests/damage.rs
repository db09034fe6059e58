//! Seeded damage to a busy table gives a right answer or an error, and never a panic or a hang.

use super::{BYTES, Memory, add_owner, below, change, enqueue, random_change};
use crate::record::error::{Error, Result};
use crate::record::table::{Place, Requester, Transaction};
use crate::sys::Errno;
use core::sync::atomic::Ordering::Relaxed;
use core::time::Duration;
use rsync_posix_formats::record::{
    self as format, Cell, END, JOURNAL, JOURNAL_LENGTH, Lock, MAX_OWNERS, MAX_RANGES, Mode, NODES,
    OWNERS, Owner, OwnerKind, STATE, Span, WAITERS, Waiter,
};
use std::sync::mpsc::{RecvTimeoutError, channel};

const SLOTS: u32 = 4;
const ROUNDS: u64 = 4000;

/// A table with owners, trees, discarded nodes and waiters, and a copy of its cells in use.
fn busy_table() -> (Memory, Vec<(u32, Cell)>) {
    let (memory, mut seed) = (Memory::new(), 3);
    let mut txn = memory.txn();
    for slot in 0..SLOTS {
        add_owner(&mut txn).unwrap();
        for _ in 0..12 {
            let (span, mode) = random_change(&mut seed);
            change(&mut txn, slot, span, mode).unwrap();
        }
        enqueue(&mut txn, slot, random_change(&mut seed).0, Mode::Write).unwrap();
    }
    txn.remove_owner(1).unwrap();
    let copy = (STATE..JOURNAL + 2)
        .chain(OWNERS..OWNERS + 2 * (SLOTS + 1))
        .chain(WAITERS..WAITERS + 2 * SLOTS)
        .chain(NODES..NODES + txn.state.nodes)
        .map(|index| {
            (
                index,
                memory.cells()[index as usize]
                    .each_ref()
                    .map(|word| word.load(Relaxed)),
            )
        })
        .collect();
    (memory, copy)
}

fn put(memory: &Memory, (index, cell): (u32, Cell)) {
    for (word, value) in memory.cells()[index as usize].iter().zip(cell) {
        word.store(value, Relaxed);
    }
}

fn first_holder(memory: &Memory, span: Span) -> Result<Option<(u32, Lock)>> {
    let mode = Mode::Write;
    let holder =
        Transaction::open(memory.cells(), memory)?.next_holder(0, SLOTS, Lock { mode, span })?;
    Ok(holder.map(|holder| (holder.slot, holder.lock)))
}

fn random_step(memory: &Memory, seed: &mut u64) -> Result {
    let mut txn = Transaction::open(memory.cells(), memory)?;
    let (slot, (span, mode)) = (below(seed, SLOTS.into()) as u32, random_change(seed));
    match below(seed, 8) {
        0 => add_owner(&mut txn).map(drop),
        1 => txn.remove_owner(slot),
        2 => enqueue(&mut txn, slot, span, Mode::Write).and_then(|place| txn.leave_queue(place)),
        3 => txn.defer_waiters(Span::ALL, slot).map(drop),
        4 => {
            let requester = Requester {
                slot,
                holdings: txn.holdings(slot)?,
                place: Some(Place::default()),
            };
            let (mode, span) = (Mode::Write, Span::ALL);
            txn.next_ahead(0, &requester, Lock { mode, span }).map(drop)
        }
        5 => change(&mut txn, slot, Span::new(span.first, Span::FOREVER), mode).map(drop),
        _ => change(&mut txn, slot, span, mode).map(drop),
    }?;
    txn.commit()
}

fn within_a_minute(body: fn()) {
    let (ended, end) = channel::<()>();
    let thread = std::thread::spawn(move || {
        let _ended = ended;
        body();
    });
    let outcome = end.recv_timeout(Duration::from_secs(60));
    assert_ne!(outcome, Err(RecvTimeoutError::Timeout));
    thread.join().unwrap();
}

#[test]
fn a_broken_seal_changes_no_answer() {
    let (memory, copy) = busy_table();
    let mut noticed = 0;
    for mut seed in 0..ROUNDS {
        let span = random_change(&mut seed).0;
        let right = first_holder(&memory, span);
        let intact @ (index, mut cell) = copy[below(&mut seed, copy.len() as u64) as usize];
        cell[below(&mut seed, 4) as usize] ^= (1 + below(&mut seed, 255)) << below(&mut seed, 57);
        put(&memory, (index, cell));
        let answer = first_holder(&memory, span);
        assert!(
            answer == right || answer == Err(Error::Damaged),
            "cell {index}: {answer:?}"
        );
        noticed += u64::from(answer != right);
        put(&memory, intact);
    }
    assert!(noticed > ROUNDS / 20);
}

/// The scan for holders has a short cut past owners that have no trees.
#[test]
fn no_flipped_bit_hides_an_only_range() {
    let (memory, span) = (Memory::new(), Span::new(5, 5));
    let mut txn = memory.txn();
    let slot = add_owner(&mut txn).unwrap();
    change(&mut txn, slot, span, Some(Mode::Write)).unwrap();
    assert_eq!(txn.holdings(slot).unwrap().roots, [0, 0]);
    for word in &memory.cells()[format::owner_cell(slot) as usize + 1] {
        for bit in 0..64 {
            word.fetch_xor(1 << bit, Relaxed);
            assert_eq!(first_holder(&memory, span), Err(Error::Damaged));
            word.fetch_xor(1 << bit, Relaxed);
        }
    }
}

#[test]
fn nonsense_under_a_valid_seal_is_an_error_at_worst() {
    within_a_minute(|| {
        let (memory, copy) = busy_table();
        let limits = [
            0,
            1,
            STATE,
            OWNERS,
            MAX_OWNERS,
            MAX_RANGES,
            END,
            1 << 31,
            u32::MAX,
        ];
        let mut noticed = 0;
        for round in 0..ROUNDS {
            let seed = &mut { round };
            copy.iter().for_each(|&cell| put(&memory, cell));
            for _ in 0..1 + below(seed, 4) {
                let (index, [a, b, c, _]) = copy[below(seed, copy.len() as u64) as usize];
                let value = match below(seed, 3) {
                    0 => limits[below(seed, limits.len() as u64) as usize].into(),
                    1 => u64::from(NODES) + below(seed, 40),
                    _ => below(seed, BYTES as u64),
                };
                let (mut words, shift) = ([a, b, c], 32 * below(seed, 2));
                let word = &mut words[below(seed, 3) as usize];
                *word = *word & !(0xffff_ffff << shift) | value << shift;
                // A journal entry is put in force, for whichever cell it names.
                let named = if (JOURNAL..OWNERS).contains(&index) {
                    put(
                        &memory,
                        (JOURNAL_LENGTH, [format::journal_word(2), 0, 0, 0]),
                    );
                    value as u32 % (1 << 24)
                } else {
                    index
                };
                put(&memory, (index, format::seal(named, words)));
            }
            for _ in 0..8 {
                let holder = first_holder(&memory, random_change(seed).0);
                if let Ok(Some((_, Lock { span, .. }))) = holder {
                    assert!(
                        span.first <= span.last && span.last <= Span::FOREVER,
                        "round {round}"
                    );
                }
                let outcome = holder.and(random_step(&memory, seed));
                assert!(
                    matches!(outcome, Ok(()) | Err(Error::Damaged | Error::Full)),
                    "round {round}"
                );
                noticed += u64::from(outcome.is_err());
            }
        }
        assert!(noticed > ROUNDS / 2);
    });
}
