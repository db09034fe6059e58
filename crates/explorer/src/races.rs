//! Counts the passes through each site, and learns which sites are worth a switch: those that
//! touch memory which another thread uses too, with a write and without a common lock.

use rsync_posix_explorer_protocol::Mode;

use crate::ledgers::Use;
use crate::sites::{self, RACY, SEEN};
use crate::world::World;
use crate::{guide, region, sys};

/// How often a run passes a site before disarming it: a racy one, another, and any once the run has
/// had `MANY_TRAPS`.
const RACY_PASSES: u32 = 2000;
const PASSES: u32 = 400;
const FEW_PASSES: u32 = 48;
const MANY_TRAPS: u64 = 30_000;
/// Every so many runs are deep: they stay with any site for longer, while they have traps to spend.
const DEEP_PERIOD: u64 = 16;
const DEEP_PASSES: u32 = 50_000;
const DEEP_TRAPS: u64 = 100_000;
/// For so many switches, the next thread gets a look at the sites that others have used up.
const MAX_REVIVALS: u32 = 16;
const USES_PER_WORD: usize = 12;

impl World {
    /// Counting starts with the second thread: until then a site is disarmed at its first pass.
    pub fn begin_counting(&mut self) {
        for (site, _) in self.races.states.drain() {
            sites::all()[site].set_armed(true);
        }
        self.races.names_late_pass = guide::segments()
            .iter()
            .any(|it| sites::of_stop(&it.stop).is_some() && it.stop.count > RACY_PASSES.into());
        for (site, cursor) in guide::named_sites() {
            self.races.states.entry(site).or_default().needed_until = cursor;
        }
    }

    /// Notes a pass before there is a second thread. False if it counts as any other.
    pub fn skip_early_pass(&mut self, site: usize) -> bool {
        let is_early = self.threads.len() == 1 && !self.spins.is_examining();
        if is_early {
            self.mark_seen(site);
            self.races.states.entry(site).or_default();
            sites::all()[site].set_armed(false);
        }
        is_early
    }

    /// Arms the sites that are not, for a few passes.
    pub fn arm_everything(&mut self) {
        for (index, site) in sites::all()
            .iter()
            .enumerate()
            .filter(|(_, site)| !site.is_armed())
        {
            let state = self.races.states.entry(index).or_default();
            (state.passes, state.has_gaps) = (0, true);
            site.set_armed(true);
        }
    }

    /// After a switch: or a site that one thread has passed very often would never be found racy.
    pub fn revive_sites(&mut self) {
        if self.races.retired.is_empty() || self.races.revivals >= MAX_REVIVALS {
            return;
        }
        self.races.revivals += 1;
        for site in self.races.retired.drain(..) {
            let state = self.races.states.entry(site).or_default();
            (state.passes, state.has_gaps) = (FEW_PASSES - 8, true);
            sites::all()[site].set_armed(true);
        }
    }

    /// Which of this thread's passes it is, if that is known.
    pub fn count_pass(&mut self, site: usize) -> Option<u64> {
        let count = self.races.counts.entry((self.me, site)).or_default();
        *count += 1;
        let count = *count;
        if count == 1 {
            self.note_behaviour(|behaviour| behaviour.wrapping_add(sys::digest(site) << 32));
        }
        (!self.races.states.entry(site).or_default().has_gaps).then_some(count)
    }

    /// Disarms the site if it has had its share of the run's time.
    pub fn charge_pass(&mut self, site: usize) {
        let is_racy = self.is_racy(site);
        let is_deep = self.is_deep();
        self.races.traps += 1;
        let state = self.races.states.entry(site).or_default();
        state.passes += 1;
        let is_needed = state.needed_until != 0 && self.record.summary.cursor <= state.needed_until;
        let mode = Mode::from(region::plan().mode);
        let limit = match () {
            () if is_needed && mode == Mode::Exact => u32::MAX,
            () if is_needed && !is_deep => RACY_PASSES,
            () if is_needed => DEEP_PASSES,
            () if sites::is_debugged() => 0,
            () if is_deep && !state.has_gaps => DEEP_PASSES,
            () if state.has_gaps || self.races.traps > MANY_TRAPS => FEW_PASSES,
            () if is_racy => RACY_PASSES,
            () => PASSES,
        };
        if state.passes > limit {
            self.races
                .retired
                .extend((mode == Mode::Search && !is_racy).then_some(site));
            sites::all()[site].set_armed(false);
            self.spins.note_disarming();
            self.trace_lost_sight();
        }
    }

    /// So are the runs that follow a deep one which has found a racy site, and edits of a deep one.
    fn is_deep(&self) -> bool {
        let plan = region::plan();
        let last_turn = plan.number / DEEP_PERIOD * DEEP_PERIOD;
        if Mode::from(plan.mode) != Mode::Search {
            return self.races.names_late_pass;
        }
        last_turn > 0
            && (plan.number == last_turn || self.lessons.last_discovery == last_turn)
            && self.races.traps < DEEP_TRAPS
            && self.steps() < plan.max_steps / 2
    }

    pub fn note_behaviour(&mut self, change: impl FnOnce(u64) -> u64) {
        let is_first_run =
            region::plan().number == 0 && Mode::from(region::plan().mode) == Mode::Search;
        if let Some(behaviour) = self
            .lessons
            .behaviours
            .get_mut(self.me)
            .filter(|_| is_first_run)
        {
            *behaviour = change(*behaviour);
        }
    }

    pub fn is_racy(&self, site: usize) -> bool {
        self.lessons.sites[sites::lesson_index(site)] & RACY != 0
    }

    fn mark_seen(&mut self, site: usize) {
        self.lessons.sites[sites::lesson_index(site)] |= SEEN;
    }

    pub fn mark_racy(&mut self, site: usize) {
        if !self.is_racy(site) {
            self.lessons.sites[sites::lesson_index(site)] |= RACY;
            self.lessons.last_discovery = region::plan().number;
        }
    }

    pub fn note_access(&mut self, site: usize, address: usize, size: u8, is_write: bool) {
        self.mark_seen(site);
        let me = &self.threads[self.me];
        let exclusive = me.held.iter().filter(|held| held.is_exclusive);
        let this = Use {
            site,
            thread: self.me,
            step: self.steps(),
            bytes: (((1_u32 << size.clamp(1, 8)) - 1) << (address % 8)) as u8,
            is_write,
            locks: exclusive.fold(0, |locks, held| {
                locks | 1 << (sys::digest(held.address) % 64)
            }),
        };
        let mut racy = Vec::new();
        let first = address / 8;
        for word in first..first + usize::from(size).div_ceil(8).max(1) {
            let uses = self.races.uses.entry(word).or_default();
            let is_ordered = |it: &Use| {
                self.threads[it.thread].is_joined || (it.thread == me.creator && it.step <= me.born)
            };
            let conflicts = |it: &&Use| {
                it.thread != this.thread
                    && (it.is_write || this.is_write)
                    && it.bytes & this.bytes != 0
                    && it.locks & this.locks == 0
            };
            racy.extend(
                uses.iter()
                    .filter(conflicts)
                    .filter(|it| !is_ordered(it))
                    .flat_map(|it| [it.site, site]),
            );
            // Two threads stand for all that use a site.
            let mut same_site = (0..uses.len()).filter(|&index| uses[index].site == site);
            let replaced = same_site
                .clone()
                .find(|&index| uses[index].thread == this.thread)
                .or_else(|| same_site.nth(1));
            match replaced {
                Some(index) => {
                    uses[index] = Use {
                        bytes: this.bytes | uses[index].bytes,
                        ..this
                    }
                }
                None if uses.len() < USES_PER_WORD => uses.push(this),
                None => uses[this.step as usize % USES_PER_WORD] = this,
            }
        }
        racy.into_iter().for_each(|site| self.mark_racy(site));
    }
}
