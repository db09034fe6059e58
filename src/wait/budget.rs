//! The CPU time that a thread may spend on staying awake.
//!
//! A tactic earns the cost of each sleep that it avoids, and pays for all the time that it takes. One
//! that reaches its overdraft is suspended until a small allowance for each wait has paid off the
//! debt. So however the waits fall, they cost little more than sleeping through them all.

use crate::sys::clock::MICROSECOND;
use core::sync::atomic::Ordering::Relaxed;
use core::sync::atomic::{AtomicBool, AtomicI32};

/// The CPU time that it takes to sleep and be woken, the waker's included.
pub const SLEEP_COST: u64 = 8 * MICROSECOND;

/// In nanoseconds.
pub struct Limits {
    pub overdraft: u64,
    /// Keeps an old run of luck from paying for a long run of failures.
    pub most_savings: u64,
}

/// A hint, so relaxed, and updates may race.
pub struct Budget {
    balance: AtomicI32,
    is_suspended: AtomicBool,
}

impl Budget {
    pub const fn new() -> Self {
        Self {
            balance: AtomicI32::new(0),
            is_suspended: AtomicBool::new(false),
        }
    }

    /// The time that one wait may spend, which is 0 during a suspension. That ends only at a wait
    /// for which `may_resume` is true.
    pub fn grant(&self, limits: &Limits, allowance: u64, may_resume: bool) -> u64 {
        let mut balance = i64::from(self.balance.load(Relaxed));
        if self.is_suspended.load(Relaxed) {
            balance = (balance + allowance as i64).min(0);
            self.balance.store(balance as i32, Relaxed);
            if balance < 0 || !may_resume {
                return 0;
            }
            self.is_suspended.store(false, Relaxed);
        }
        limits.overdraft.saturating_add_signed(balance).max(1)
    }

    pub fn settle(&self, limits: &Limits, earned: u64, spent: u64) {
        let balance = i64::from(self.balance.load(Relaxed)) + earned as i64 - spent as i64;
        self.balance
            .store(balance.min(limits.most_savings as i64) as i32, Relaxed);
        if balance <= -(limits.overdraft as i64) {
            self.is_suspended.store(true, Relaxed);
        }
    }
}

#[cfg(all(test, not(loom)))]
mod tests {
    use super::*;

    const LIMITS: Limits = Limits {
        overdraft: 1000,
        most_savings: 4000,
    };

    /// Waits of the given lengths, each worth 200 if seen out. Returns the time lost, and how many were.
    fn play(budget: &Budget, waits: impl Iterator<Item = u64>) -> (i64, usize) {
        waits.fold((0, 0), |(lost, seen_out), wait| {
            let limit = budget.grant(&LIMITS, 10, true);
            let (earned, spent) = (if wait <= limit { 200 } else { 0 }, wait.min(limit));
            budget.settle(&LIMITS, earned, spent);
            (
                lost + spent as i64 - earned as i64,
                seen_out + usize::from(earned > 0),
            )
        })
    }

    #[test]
    fn no_run_of_waits_loses_more_than_the_allowance() {
        for longest in [100, 300, 450, 1000, 100_000] {
            let waits = (1..=10_000_u64).map(|n| n.wrapping_mul(0x9e37_79b9) % longest + 1);
            let (lost, _) = play(&Budget::new(), waits);
            assert!(lost <= 10_000 * 10 + 1000, "{lost} with waits to {longest}");
        }
    }

    #[test]
    fn a_rare_failure_suspends_nothing() {
        let waits = (1..=1000).map(|n| if n % 50 == 0 { 3000 } else { 10 });
        assert!(play(&Budget::new(), waits).1 >= 980);
    }

    #[test]
    fn a_suspension_ends_when_it_is_paid_off_and_allowed_to() {
        let budget = Budget::new();
        budget.settle(&LIMITS, 0, 1000);
        assert!((0..99).all(|_| budget.grant(&LIMITS, 10, true) == 0));
        assert!((0..500).all(|_| budget.grant(&LIMITS, 10, false) == 0));
        assert_eq!(budget.grant(&LIMITS, 10, true), 1000);
    }
}
