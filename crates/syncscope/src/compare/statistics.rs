//! Medians and their intervals. Run times are far from normally distributed, so the interval comes
//! from order statistics, which assume nothing about the shape.

const WANTED_CONFIDENCE: f64 = 0.95;
/// The fewest values that reach that confidence.
pub const FEWEST_ROUNDS: usize = 6;
/// A ratio this near to 1 is no difference: loading one more library can account for it.
const NEGLIGIBLE: f64 = 0.02;

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Estimate {
    pub median: f64,
    pub low: f64,
    pub high: f64,
    /// The chance that the true median lies from `low` to `high`.
    pub confidence: f64,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Change {
    Less,
    More,
    Unclear,
}

impl Estimate {
    /// Takes from 1 to 1,000 values.
    pub fn of(values: impl Iterator<Item = f64>) -> Self {
        let mut values: Vec<f64> = values.collect();
        values.sort_by(f64::total_cmp);
        let count = values.len();
        let trimmed = (1..count / 2)
            .take_while(|&trimmed| coverage(count, trimmed) >= WANTED_CONFIDENCE)
            .count();
        Self {
            median: values[(count - 1) / 2].midpoint(values[count / 2]),
            low: values[trimmed],
            high: values[count - 1 - trimmed],
            confidence: coverage(count, trimmed),
        }
    }

    /// What an estimate of a ratio shows.
    pub fn change(&self) -> Change {
        match self.confidence >= WANTED_CONFIDENCE {
            true if self.high < 1.0 - NEGLIGIBLE => Change::Less,
            true if self.low > 1.0 + NEGLIGIBLE => Change::More,
            _ => Change::Unclear,
        }
    }
}

/// The chance that the true median lies among `count` values, less `trimmed` at each end.
fn coverage(count: usize, trimmed: usize) -> f64 {
    let mut term = 0.5_f64.powi(count as i32);
    let mut tail = 0.0;
    for below in 0..=trimmed {
        tail += term;
        term *= (count - below) as f64 / (below + 1) as f64;
    }
    1.0 - 2.0 * tail
}

#[cfg(test)]
mod tests {
    use super::*;

    fn change(ratios: &[f64]) -> Change {
        Estimate::of(ratios.iter().copied()).change()
    }

    #[test]
    fn intervals_match_the_tables_of_the_sign_test() {
        for (count, low, high) in [
            (1, 1, 1),
            (6, 1, 6),
            (10, 2, 9),
            (20, 6, 15),
            (1000, 469, 532),
        ] {
            let estimate = Estimate::of((1..=count).rev().map(f64::from));
            assert_eq!(estimate.median, f64::from(count + 1) / 2.0);
            assert_eq!((estimate.low, estimate.high), (low.into(), high.into()));
        }
        assert!((coverage(10, 1) - (1.0 - 22.0 / 1024.0)).abs() < 1e-12);
    }

    #[test]
    fn a_verdict_needs_enough_rounds_that_agree() {
        assert_eq!(change(&[0.5; FEWEST_ROUNDS]), Change::Less);
        assert_eq!(change(&[2.0; FEWEST_ROUNDS]), Change::More);
        assert_eq!(change(&[0.5; FEWEST_ROUNDS - 1]), Change::Unclear);
        assert_eq!(change(&[1.01; 100]), Change::Unclear);
        assert_eq!(change(&[0.99; 100]), Change::Unclear);
        let mut ratios = [0.5; 10];
        ratios[3] = 9.0;
        assert_eq!(change(&ratios), Change::Less);
        ratios[7] = 1.1;
        assert_eq!(change(&ratios), Change::Unclear);
    }
}
