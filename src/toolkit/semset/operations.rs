//! Applying a list of operations, all or nothing.

use super::state::Locked;
use crate::sys::{Errno, Result};
use rsync_posix_formats::toolkit::Process;
use rsync_posix_formats::toolkit::semset::{FOR_ZERO, MAX_VALUE};

/// Laid out as `rsync_semset_op_t`.
#[derive(Clone, Copy, Default)]
#[repr(C)]
pub struct Operation {
    pub index: u16,
    pub flags: u16,
    /// Zero waits for the value to be zero.
    pub change: i32,
}

impl Operation {
    pub const NO_WAIT: u16 = 1;
    pub const UNDO: u16 = 2;

    pub(super) fn has_known_flags(self) -> bool {
        self.flags & !(Self::NO_WAIT | Self::UNDO) == 0
    }

    pub(super) fn is_undone(self) -> bool {
        self.flags & Self::UNDO != 0 && self.change != 0
    }

    pub(super) fn pack(self) -> u64 {
        u64::from(self.index) | u64::from(self.flags) << 16 | u64::from(self.change as u32) << 32
    }

    pub(super) fn unpack(bits: u64) -> Self {
        Self {
            index: bits as u16,
            flags: (bits >> 16) as u16,
            change: (bits >> 32) as i32,
        }
    }
}

/// A list, which lies in the caller's memory or in the set's.
pub trait List: Iterator<Item = Operation> + Clone {}
impl<T: Iterator<Item = Operation> + Clone> List for T {}

pub enum Verdict {
    Ready,
    /// With the waiter's request.
    Blocked(u32),
    /// Blocked by an operation that may not wait.
    Refused,
}

/// Whether there are any values from which the list could be applied.
#[cold]
pub fn is_feasible(list: &[Operation]) -> bool {
    const MOST: i64 = MAX_VALUE as i64;
    let has_start = |index: u16| {
        let (mut lowest, mut highest, mut sum) = (0, MOST, 0);
        for operation in list.iter().filter(|one| one.index == index) {
            sum += i64::from(operation.change);
            let ceiling = if operation.change == 0 { 0 } else { MOST };
            lowest = lowest.max(-sum);
            highest = highest.min(ceiling - sum);
        }
        lowest <= highest
    };
    list.iter().all(|operation| has_start(operation.index))
}

impl Locked<'_> {
    /// Judges the operations in order, each as if the earlier ones had been applied.
    #[inline]
    pub(super) fn judge(&self, list: impl List, process: Process) -> Result<Verdict> {
        for (position, operation) in list.clone().enumerate() {
            let so_far = list.clone().take(position + 1);
            let so_far = so_far.filter(|other| other.index == operation.index);
            let change = |one: Operation| i64::from(one.change);
            let before = self.checked_value(operation.index.into())?;
            let after = i64::from(before) + so_far.clone().map(change).sum::<i64>();
            let for_zero = operation.change == 0;
            if after < 0 || (for_zero && after != 0) {
                if operation.flags & Operation::NO_WAIT != 0 {
                    return Ok(Verdict::Refused);
                }
                let reason = if for_zero { FOR_ZERO } else { 0 };
                return Ok(Verdict::Blocked(u32::from(operation.index) | reason));
            }
            if after > MAX_VALUE.into() {
                return Err(Errno::ERANGE);
            }
            if operation.is_undone() {
                let undone: i64 = so_far.filter(|one| one.is_undone()).map(change).sum();
                let amount = i64::from(self.adjustment(process, operation.index)) - undone;
                i16::try_from(amount).or(Err(Errno::ERANGE))?;
            }
        }
        Ok(Verdict::Ready)
    }

    /// Applies a list that was judged ready.
    #[inline]
    pub(super) fn perform(&self, list: impl List, process: Process) -> Result {
        // Only finding room can fail, so that comes first.
        for operation in list.clone().filter(|operation| operation.is_undone()) {
            self.adjust(process, operation.index, 0)?;
        }
        for operation in list {
            let value = self.value(operation.index.into())?;
            let changed = value.get().wrapping_add_signed(operation.change);
            self.transaction.set(value, changed);
            if operation.is_undone() {
                self.adjust(process, operation.index, operation.change.wrapping_neg())?;
            }
        }
        self.trim_adjustments();
        Ok(())
    }
}
