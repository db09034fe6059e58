//! What the rounds of a comparison show.

pub use rsync_posix_statistics::Estimate;

const WANTED_CONFIDENCE: f64 = 0.95;
/// The fewest values that reach that confidence.
pub const FEWEST_ROUNDS: usize = 6;
/// A ratio this near to 1 is no difference: loading one more library can account for it.
const NEGLIGIBLE: f64 = 0.02;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Change {
    Less,
    More,
    Unclear,
}

pub fn estimate(values: impl Iterator<Item = f64>) -> Estimate {
    Estimate::of(values, WANTED_CONFIDENCE)
}

impl Change {
    /// What an estimate of a ratio shows.
    pub fn of(ratio: Estimate) -> Self {
        match ratio.confidence >= WANTED_CONFIDENCE {
            true if ratio.high < 1.0 - NEGLIGIBLE => Self::Less,
            true if ratio.low > 1.0 + NEGLIGIBLE => Self::More,
            _ => Self::Unclear,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn change(ratios: &[f64]) -> Change {
        Change::of(estimate(ratios.iter().copied()))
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
