//! The trees and the journal, against a byte-by-byte model.

mod damage;
mod queue;

use super::mapping::SMALLEST_BYTES;
use super::queue::Place;
use super::transaction::{Backing, Cells, STORES_LEFT, Transaction};
use super::tree::FIRST_CAPACITY;
use crate::record::error::{Error, Result};
use crate::sys::memory::Mapping;
use core::cell::Cell;
use core::sync::atomic::Ordering::Relaxed;
use rsync_posix_formats::record::{
    Lock, MAGIC, Mode, NODES, Node, Owner, OwnerKind, Snapshot, Span, VERSION, Waiter,
};

const BYTES: usize = 200;
type Model = [Option<Mode>; BYTES];

fn add_owner(txn: &mut Transaction) -> Result<u32> {
    txn.add_owner(&mut Owner {
        kind: OwnerKind::Handle,
        ..Owner::default()
    })
}

fn change(txn: &mut Transaction, slot: u32, span: Span, mode: Option<Mode>) -> Result<bool> {
    let mut holdings = txn.holdings(slot)?;
    let weakened = txn.assign(&mut holdings, span, mode)?;
    txn.set_holdings(slot, holdings)?;
    txn.commit().map(|()| weakened)
}

fn enqueue(txn: &mut Transaction, slot: u32, span: Span, mode: Mode) -> Result<Place> {
    let waiter = Waiter {
        owner: slot as u16,
        mode,
        ..Waiter::default()
    };
    txn.enqueue(Place::default(), span, waiter)
}

struct Memory(Mapping);

impl Backing for Memory {
    fn reserve(&self, _: u32, _: u32) -> Result {
        Ok(())
    }
}

impl Memory {
    fn new() -> Self {
        let memory = Self(Mapping::private(size_of::<Cells>()).unwrap());
        memory.cells()[0][0].store(MAGIC, Relaxed);
        memory.cells()[0][1].store(VERSION, Relaxed);
        Transaction::format(memory.cells(), FIRST_CAPACITY, 0);
        let mut txn = memory.txn();
        add_owner(&mut txn).unwrap();
        txn.commit().unwrap();
        memory
    }

    fn cells(&self) -> &Cells {
        // SAFETY: zeroed pages of this size.
        unsafe { &*(self.0.start() as *const Cells) }
    }

    fn txn(&self) -> Transaction<'_> {
        Transaction::open(self.cells(), self).unwrap()
    }

    fn assign(&self, span: Span, mode: Option<Mode>) -> Result<bool> {
        change(&mut Transaction::open(self.cells(), self)?, 0, span, mode)
    }

    /// What a reader outside sees, who rolls nothing back.
    fn ranges(&self) -> Vec<(Mode, Span)> {
        // SAFETY: part of the pages, which nobody writes to meanwhile.
        let bytes =
            unsafe { core::slice::from_raw_parts(self.0.start() as *const u8, 2 * SMALLEST_BYTES) };
        let mut ranges = Vec::new();
        Snapshot::new(bytes)
            .unwrap()
            .for_each_held(|held| ranges.push((held.mode, held.span)))
            .unwrap();
        ranges
    }

    /// Every node is in exactly one tree, held or discarded.
    fn check_nodes(&self) {
        let txn = self.txn();
        let read = |index| txn.read::<Node>(index).unwrap();
        let mut found = Vec::from(txn.holdings(0).unwrap().roots);
        let mut discarded = txn.state.discarded;
        while discarded != 0 {
            found.push(discarded);
            discarded = read(discarded).span.first as u32;
        }
        found.retain(|&index| index != 0);
        let mut next = 0;
        while let Some(&index) = found.get(next) {
            found.extend(read(index).children.into_iter().filter(|&child| child != 0));
            next += 1;
        }
        found.sort_unstable();
        assert!(found.into_iter().eq(NODES..NODES + txn.state.nodes));
    }
}

fn ranges_of(model: &Model) -> Vec<(Mode, Span)> {
    let mut first = 0;
    let mut ranges = Vec::new();
    for run in model.chunk_by(PartialEq::eq) {
        let span = Span::new(first, first + run.len() as u64 - 1);
        ranges.extend(run[0].map(|mode| (mode, span)));
        first = span.last + 1;
    }
    ranges.sort_by_key(|&(mode, _)| mode as u8);
    ranges
}

fn below(seed: &mut u64, bound: u64) -> u64 {
    *seed = seed.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1);
    (*seed >> 33) % bound
}

fn random_change(seed: &mut u64) -> (Span, Option<Mode>) {
    let mut below = |bound| below(seed, bound);
    let (first, longest) = (below(BYTES as u64), if below(30) == 0 { 100 } else { 3 });
    let last = (first + below(longest)).min(BYTES as u64 - 1);
    (
        Span::new(first, last),
        [None, Some(Mode::Read), Some(Mode::Write)][below(3) as usize],
    )
}

#[test]
fn ranges_follow_the_model() {
    let (memory, mut model, mut seed) = (Memory::new(), [None; BYTES], 1);
    for _ in 0..3000 {
        let (span, mode) = random_change(&mut seed);
        let bytes = &mut model[span.first as usize..=span.last as usize];
        let strength = |mode: Option<Mode>| mode.map(|mode| mode as u8);
        let weakens = bytes.iter().any(|&old| strength(old) > strength(mode));
        assert_eq!(memory.assign(span, mode), Ok(weakens));
        bytes.fill(mode);
        let expected = ranges_of(&model);
        assert_eq!(memory.ranges(), expected);
        memory.check_nodes();

        let (asked, _) = random_change(&mut seed);
        let txn = memory.txn();
        let wanted = Lock {
            mode: Mode::Read,
            span: asked,
        };
        let lowest = expected
            .iter()
            .find(|(mode, span)| *mode == Mode::Write && span.overlaps(asked));
        assert_eq!(
            txn.conflict(&txn.holdings(0).unwrap(), wanted),
            Ok(lowest.map(|&(mode, span)| Lock { mode, span }))
        );
    }
}

#[test]
fn a_kill_before_any_store_leaves_the_old_ranges() {
    let (memory, mut model, mut seed) = (Memory::new(), [None; BYTES], 2);
    for _ in 0..120 {
        let (span, mode) = random_change(&mut seed);
        let before = ranges_of(&model);
        model[span.first as usize..=span.last as usize].fill(mode);
        for stores in 0.. {
            STORES_LEFT.set(stores);
            let _ = memory.assign(span, mode);
            if STORES_LEFT.get() > 0 {
                break;
            }
            // The one who rolls back is killed too.
            STORES_LEFT.set(stores / 3);
            let _ = Transaction::open(memory.cells(), &memory);
            STORES_LEFT.set(u64::MAX);
            let seen = memory.ranges();
            memory.check_nodes();
            assert_eq!(memory.ranges(), seen);
            if seen != before {
                break;
            }
        }
        STORES_LEFT.set(u64::MAX);
        assert_eq!(memory.ranges(), ranges_of(&model));
    }
}
