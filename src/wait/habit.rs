//! What a thread has learnt about waiting for an object. It is per thread, so that learning writes
//! to no shared cache line and needs no room in the object.

use super::Awaited;
use crate::sys::tls::per_thread;
use core::cell::Cell;

/// Tracks whether a tactic pays, which it does if it works two times in three. One that is in debt
/// is skipped for 3, 15, 63 and then 255 waits between tries.
pub struct Record {
    credit: Cell<i8>,
    skips_left: Cell<u8>,
    paid_last_time: Cell<bool>,
}

impl Record {
    const MOST_CREDIT: i8 = 8;
    const MOST_DEBT: i8 = -8;
    const FAILURE_COST: i8 = 2;

    pub fn is_worth_trying(&self) -> bool {
        let skips_left = self.skips_left.get();
        self.skips_left.set(skips_left.saturating_sub(1));
        skips_left == 0
    }

    /// Whether a try can afford to be thorough: the last one paid, or tries are as rare as they get.
    pub fn affords_more(&self) -> bool {
        self.paid_last_time.get() || self.credit.get() == Self::MOST_DEBT
    }

    /// Returns `paid`.
    pub fn note(&self, paid: bool) -> bool {
        let credit = self.credit.get();
        let credit = match paid {
            true => Self::MOST_CREDIT.min(credit.max(credit / 2) + 1),
            false => Self::MOST_DEBT.max(credit - Self::FAILURE_COST),
        };
        self.credit.set(credit);
        self.paid_last_time.set(paid);
        if !paid && credit < 0 {
            self.skips_left.set(((1_u16 << -credit) - 1) as u8);
        }
        paid
    }
}

/// Grants a run of tries, then refuses twelve times as many. A run outlasts the longest skip of a
/// [`Record`], so a partner whose tactics are all in debt gets to try one during it.
pub struct Ration(Cell<u16>);

impl Ration {
    const RUN: u16 = 320;
    const PERIOD: u16 = 13 * Self::RUN;
    const FAILURE_COST: u16 = Self::RUN / 4;

    /// Whether `attempt` was granted and succeeded.
    pub fn spend(&self, attempt: impl FnOnce() -> bool) -> bool {
        let spent = self.0.get();
        let is_granted = spent < Self::RUN;
        let paid = is_granted && attempt();
        let cost = if is_granted && !paid {
            Self::FAILURE_COST
        } else {
            1
        };
        self.0.set((spent + cost) % Self::PERIOD);
        paid
    }

    /// Lengthens a run that is under way.
    pub fn earn(&self) {
        if (1..Self::RUN).contains(&self.0.get()) {
            self.0.update(|spent| spent - 1);
        }
    }
}

pub struct Habit {
    pub spinning: Record,
    /// Staying awake once spinning has failed or been skipped.
    pub persisting: Record,
    pub long_spins: Ration,
}

const HABITS_PER_KIND: usize = 16;

per_thread!(fn habits() -> [[Habit; HABITS_PER_KIND]; 2]);

/// Objects whose addresses collide share a habit, which can only make it less apt.
pub fn habit(object: usize, awaited: Awaited) -> &'static Habit {
    const GOLDEN_RATIO: usize = 0x9e37_79b9_7f4a_7c15;
    let slot = object.wrapping_mul(GOLDEN_RATIO) >> (usize::BITS - HABITS_PER_KIND.ilog2());
    &habits()[usize::from(matches!(awaited, Awaited::Event))][slot]
}

#[cfg(all(test, not(loom)))]
mod tests {
    use super::*;

    fn tries_in(waits: usize, record: &Record, pays: impl Fn(usize) -> bool) -> usize {
        let tried = (0..waits).filter(|_| record.is_worth_trying());
        tried.fold(0, |tries, _| {
            record.note(pays(tries));
            tries + 1
        })
    }

    #[test]
    fn a_failing_tactic_is_dropped_fast_and_taken_up_again() {
        let record = &habit(0, Awaited::Event).spinning;
        assert_eq!(tries_in(4 + 16 + 64 + 256, record, |_| false), 4);
        assert_eq!(tries_in(100, record, |_| true), 100);
    }

    #[test]
    fn a_tactic_that_pays_only_when_thorough_gets_out_of_debt() {
        let record = &habit(0, Awaited::Event).persisting;
        tries_in(1000, record, |_| record.affords_more());
        assert_eq!(tries_in(100, record, |_| record.affords_more()), 100);
    }

    fn grants_in(requests: u16, ration: &Ration, attempt: impl Fn() -> bool) -> usize {
        let grants = Cell::new(0);
        for _ in 0..requests {
            ration.spend(|| {
                grants.update(|count| count + 1);
                attempt()
            });
        }
        grants.get()
    }

    #[test]
    fn a_ration_comes_in_runs_that_failures_cut_short() {
        let ration = Ration(Cell::new(0));
        assert_eq!(grants_in(320, &ration, || true), 320);
        assert_eq!(grants_in(3840, &ration, || true), 0);
        assert_eq!(grants_in(3840, &ration, || false), 4);
    }

    #[test]
    fn earnings_keep_a_run_going() {
        let ration = Ration(Cell::new(0));
        for _ in 0..100 {
            assert_eq!(grants_in(1, &ration, || false), 1);
            (0..80).for_each(|_| ration.earn());
        }
    }

    #[test]
    fn a_rare_failure_costs_no_skips() {
        let record = &habit(0, Awaited::Lock).persisting;
        assert_eq!(tries_in(1000, record, |n| n % 4 != 3), 1000);
    }
}
