//! One owner's ranges: the latest, which it keeps at hand, and the others in its trees.

use super::transaction::Transaction;
use crate::record::error::Result;
use rsync_posix_formats::record::{Holdings, Lock, Mode, Span};

impl Transaction<'_> {
    /// The lowest of the ranges that conflict with `wanted`.
    #[inline(always)]
    pub fn conflict(&self, holdings: &Holdings, wanted: Lock) -> Result<Option<Lock>> {
        let latest = holdings.latest.filter(|lock| lock.conflicts_with(wanted));
        if holdings.roots == [0, 0] {
            return Ok(latest);
        }
        self.lowest_conflict(holdings.roots, wanted, latest)
    }

    fn lowest_conflict(
        &self,
        roots: [u32; 2],
        wanted: Lock,
        mut lowest: Option<Lock>,
    ) -> Result<Option<Lock>> {
        for &mode in wanted.mode.conflicting() {
            if let Some(span) = self.lowest_overlap(roots[mode as usize], wanted.span)?
                && lowest.is_none_or(|lock| span.first < lock.span.first)
            {
                lowest = Some(Lock { mode, span });
            }
        }
        Ok(lowest)
    }

    /// Whether `lock` would neither replace nor merge with anything in the trees.
    #[inline(always)]
    pub fn stands_apart(&self, roots: [u32; 2], lock: Lock) -> Result<bool> {
        let (same, other) = (roots[lock.mode as usize], roots[1 - lock.mode as usize]);
        Ok(
            (same == 0 || self.lowest_overlap(same, lock.span.widened())?.is_none())
                && (other == 0 || self.lowest_overlap(other, lock.span)?.is_none()),
        )
    }

    /// Makes `span` held in `mode`, or not held, splitting and merging ranges as POSIX says.
    /// Returns whether any byte lost a write lock or was unlocked.
    pub fn assign(
        &mut self,
        holdings: &mut Holdings,
        span: Span,
        mode: Option<Mode>,
    ) -> Result<bool> {
        let mut weakened = false;
        if let Some(latest) = holdings.latest.take() {
            weakened = latest.span.overlaps(span)
                && ![Some(Mode::Write), Some(latest.mode)].contains(&mode);
            for remnant in latest.span.without(span) {
                if mode.is_none() && holdings.latest.is_none() {
                    holdings.latest = Some(Lock {
                        span: remnant,
                        ..latest
                    });
                } else {
                    let root = &mut holdings.roots[latest.mode as usize];
                    *root = self.add(*root, remnant)?;
                }
            }
        }
        if let Some(lock) = mode.map(|mode| Lock { mode, span })
            && self.stands_apart(holdings.roots, lock)?
        {
            holdings.latest = Some(lock);
            return Ok(weakened);
        }
        Ok(self.assign_in_trees(&mut holdings.roots, span, mode)? | weakened)
    }
}
