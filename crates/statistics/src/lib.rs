//! Medians and their intervals. Run times are far from normally distributed, so the interval comes
//! from order statistics, which assume nothing about the shape.

use statrs::distribution::{Binomial, DiscreteCDF};

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Estimate {
    pub median: f64,
    pub low: f64,
    pub high: f64,
    /// The chance that the true median lies from `low` to `high`.
    pub confidence: f64,
}

impl Estimate {
    /// The narrowest interval that has the wanted confidence, or the whole range if none has.
    ///
    /// # Panics
    /// If there is no value.
    pub fn of(values: impl Iterator<Item = f64>, wanted_confidence: f64) -> Self {
        let mut values: Vec<f64> = values.collect();
        values.sort_by(f64::total_cmp);
        let count = values.len();
        let trimmed = (1..count / 2)
            .take_while(|&trimmed| coverage(count, trimmed) >= wanted_confidence)
            .count();
        Self {
            median: values[(count - 1) / 2].midpoint(values[count / 2]),
            low: values[trimmed],
            high: values[count - 1 - trimmed],
            confidence: coverage(count, trimmed),
        }
    }
}

/// The chance that the true median lies among `count` values, less `trimmed` at each end.
fn coverage(count: usize, trimmed: usize) -> f64 {
    const GRAIN: f64 = (1_u64 << 40) as f64;
    let below = Binomial::new(0.5, count as u64).expect("a half is a probability");
    // The true figure is a multiple of 2^-count, which rounding restores for up to 40 values.
    ((1.0 - 2.0 * below.cdf(trimmed as u64)) * GRAIN).round() / GRAIN
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn intervals_match_the_tables_of_the_sign_test() {
        for (count, wanted, low, high) in [
            (1, 0.95, 1, 1),
            (6, 0.95, 1, 6),
            (10, 0.95, 2, 9),
            (20, 0.95, 6, 15),
            (1000, 0.95, 469, 532),
            (9, 0.9, 2, 8),
            (21, 0.9, 7, 15),
        ] {
            let estimate = Estimate::of((1..=count).rev().map(f64::from), wanted);
            assert_eq!(estimate.median, f64::from(count + 1) / 2.0);
            assert_eq!((estimate.low, estimate.high), (low.into(), high.into()));
        }
    }

    #[test]
    fn confidence_is_exact() {
        for count in 1..=40 {
            let (mut ways, mut tail) = (1_u64, 0);
            for trimmed in 0..(count / 2).max(1) {
                tail += ways;
                ways = ways * (count - trimmed) as u64 / (trimmed + 1) as u64;
                let exact = 1.0 - 2.0 * tail as f64 / (1_u64 << count) as f64;
                assert_eq!(coverage(count, trimmed), exact, "{count} less {trimmed}");
            }
        }
    }
}
