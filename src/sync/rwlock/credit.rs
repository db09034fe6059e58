//! Whether a bias pays, reckoned in read locks that stayed off a contended cache line.
//!
//! Readers that overlap earn a lock its bias, and writes wear those earnings away. From then on each
//! write is charged for its scan and credited with the reads that the scan finds. A lock that is
//! still in credit is biased again as the writer releases it.

use super::slots::Scan;
use core::sync::atomic::{AtomicU8, Ordering::Relaxed};

/// Overlaps of two readers that earn a bias. Each further reader would lengthen the scans.
const OVERLAPS: u32 = 80;
const OVERLAPS_PER_READER: u32 = 4;
/// A write takes this fraction of the overlaps away.
const WEAR: u8 = 4;

/// From here up a bias is deserved. A lock that falls below starts again from 0.
const DESERVED: u8 = 128;
const ADVANCE: u8 = 64;

/// The lock's line moves back and forth while the writer waits for the readers, and they for it.
const REVOCATION_COST: u32 = 12;
/// The slot's line moves to the writer and back.
const ACTIVE_SLOT_COST: u32 = 4;
const ROWS_PER_UNIT: u32 = 8;
const REFUSAL_COST: u32 = 16;

/// A hint: updates may race, and any value is valid. Always 0 in a shared lock.
#[derive(Default)]
#[repr(transparent)]
pub struct Credit(AtomicU8);

impl Credit {
    #[inline(always)]
    pub fn is_zero(&self) -> bool {
        self.0.load(Relaxed) == 0
    }

    #[cfg(all(test, loom))]
    pub fn fill(&self) {
        self.0.store(u8::MAX, Relaxed);
    }

    /// Notes a reader that found `others` inside. True if a bias is deserved.
    #[inline]
    pub fn note_overlap(&self, others: u32) -> bool {
        let credit = self.0.load(Relaxed);
        if credit >= DESERVED {
            return true;
        }
        let needed = OVERLAPS + OVERLAPS_PER_READER * others.saturating_sub(1).min(11);
        let is_earned = u32::from(credit) >= needed;
        let credit = if is_earned {
            DESERVED + ADVANCE
        } else {
            credit + 1
        };
        self.0.store(credit, Relaxed);
        is_earned
    }

    /// True if a bias is deserved.
    #[inline]
    pub fn note_write(&self) -> bool {
        let credit = self.0.load(Relaxed);
        if (1..DESERVED).contains(&credit) {
            self.0.store(credit - credit.div_ceil(WEAR), Relaxed);
        }
        credit >= DESERVED
    }

    #[inline]
    pub fn note_scan(&self, scan: &Scan, has_revoked: bool) {
        let cost = REVOCATION_COST * u32::from(has_revoked)
            + ACTIVE_SLOT_COST * scan.active
            + scan.rows / ROWS_PER_UNIT;
        self.adjust(scan.uses, cost);
    }

    /// Notes a scan that stood in the way of a bias.
    #[inline]
    pub fn note_refusal(&self) {
        self.adjust(0, REFUSAL_COST);
    }

    #[inline]
    fn adjust(&self, gain: u32, cost: u32) {
        let before = self.0.load(Relaxed);
        let sum = u32::from(before).saturating_add(gain).saturating_sub(cost);
        let after = u8::try_from(sum).unwrap_or(u8::MAX);
        if before >= DESERVED {
            self.0
                .store(if after >= DESERVED { after } else { 0 }, Relaxed);
        }
    }
}
