//! What a cell's samples show. A figure is `None` if a peer that it needs did not run.

use std::iter::zip;
use std::ops::Sub;

use rsync_posix_statistics::Estimate;
use statrs::statistics::Statistics;

use crate::suite::metric::{CPU_PER_OP, RATE};
use crate::suite::{Cell, OURS, Sample};

const WANTED_CONFIDENCE: f64 = 0.9;

fn estimate(values: impl IntoIterator<Item = f64>) -> Estimate {
    Estimate::of(values.into_iter(), WANTED_CONFIDENCE)
}

pub fn confidence(rounds: usize) -> f64 {
    estimate(vec![0.0; rounds]).confidence
}

pub fn can_tell_from_noise(rounds: usize) -> bool {
    confidence(rounds) >= WANTED_CONFIDENCE
}

pub struct Outcome {
    pub cell: Cell,
    pub baseline: String,
    /// By peer and round. Empty if `failed`.
    pub samples: Vec<(String, Vec<Sample>)>,
    pub failed: bool,
    /// The share of all CPUs' time that a hypervisor withheld.
    pub stolen: f64,
}

pub struct Verdict {
    pub target: f64,
    pub met: bool,
    /// The target lies inside the interval.
    pub within_noise: bool,
}

impl Outcome {
    pub fn peers(&self) -> impl Iterator<Item = &str> + Clone {
        self.samples.iter().map(|(peer, _)| peer.as_str())
    }

    fn values(&self, peer: &str, metric: &str) -> Option<Vec<f64>> {
        let (_, samples) = self.samples.iter().find(|(name, _)| name == peer)?;
        samples
            .iter()
            .map(|sample| sample.metrics.get(metric).copied())
            .collect()
    }

    pub fn estimate(&self, peer: &str, metric: &str) -> Option<Estimate> {
        self.values(peer, metric).map(estimate)
    }

    /// Peers are compared within a round, so that a drift in the machine's speed cancels.
    fn paired(
        &self,
        metric: &str,
        peer: &str,
        base: &str,
        compare: fn(f64, f64) -> f64,
    ) -> Option<Estimate> {
        let pairs = zip(self.values(peer, metric)?, self.values(base, metric)?);
        Some(estimate(pairs.map(|(value, base)| compare(value, base))))
    }

    pub fn ratio(&self, peer: &str) -> Option<Estimate> {
        self.paired(&self.cell.metric, peer, &self.baseline, ratio)
    }

    pub fn difference(&self, peer: &str) -> Option<Estimate> {
        self.paired(&self.cell.metric, peer, &self.baseline, f64::sub)
    }

    /// The work that a peer does for a CPU second, over the baseline's.
    pub fn efficiency(&self, peer: &str) -> Option<Estimate> {
        self.paired(CPU_PER_OP, &self.baseline, peer, ratio)
    }

    /// Whether `value` is better than `other`: higher for a rate, and otherwise lower.
    fn beats(&self, value: f64, other: f64) -> bool {
        match self.cell.metric.as_str() {
            RATE => value > other,
            _ => value < other,
        }
    }

    pub fn verdict(&self, peer: &str) -> Option<Verdict> {
        let &(_, target) = self.cell.targets.iter().find(|(name, _)| *name == peer)?;
        let ratio = self.ratio(peer)?;
        let meets = |ratio| ratio == target || self.beats(ratio, target);
        let [median, low, high] = [ratio.median, ratio.low, ratio.high].map(meets);
        Some(Verdict {
            target,
            met: median || (self.cell.noise_excuses && (low || high)),
            within_noise: low != high,
        })
    }

    /// Ahead of the library by more than the noise: the whole interval is on the peer's side.
    pub fn is_ahead(&self, peer: &str) -> bool {
        let ratio = self.paired(&self.cell.metric, peer, OURS, ratio);
        let ratio = ratio.filter(|it| it.confidence >= WANTED_CONFIDENCE);
        ratio.is_some_and(|it| self.beats(it.low, 1.0) && self.beats(it.high, 1.0))
    }
}

fn ratio(value: f64, base: f64) -> f64 {
    if value == base { 1.0 } else { value / base }
}

/// Of one figure's medians over several cells.
pub struct Summary<'a> {
    pub medians: Vec<f64>,
    pub geometric_mean: f64,
    pub lowest: (f64, &'a str),
}

impl<'a> Summary<'a> {
    pub fn of(
        outcomes: &[&'a Outcome],
        figure: impl Fn(&Outcome) -> Option<Estimate>,
    ) -> Option<Self> {
        let named =
            |outcome: &&'a Outcome| Some((figure(outcome)?.median, outcome.cell.name.as_str()));
        let cells: Vec<_> = outcomes.iter().filter_map(named).collect();
        let medians: Vec<_> = cells.iter().map(|cell| cell.0).collect();
        let lowest = cells
            .into_iter()
            .min_by(|one, other| one.0.total_cmp(&other.0))?;
        Some(Self {
            geometric_mean: medians.iter().geometric_mean(),
            medians,
            lowest,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::suite::metric::WORST_WAIT;

    const RATIOS: [f64; 9] = [5.0, 0.5, 9.0, 3.0, 7.0, 2.0, 8.0, 4.0, 6.0];

    /// The machine's speed drifts ninefold, which ratios within a round must not see.
    fn outcome(metric: &str, ratios: &[f64], cpu: f64, target: f64) -> Outcome {
        let samples = |ratios: &[f64], cpu| {
            let sample = |(ratio, speed)| {
                Sample::new(&[(metric, ratio * f64::from(speed)), (CPU_PER_OP, cpu)])
            };
            ratios.iter().copied().zip(1..).map(sample).collect()
        };
        Outcome {
            cell: Cell {
                name: format!("cpu {cpu}"),
                metric: metric.into(),
                targets: vec![(OURS, target)],
                ..Cell::default()
            },
            baseline: "glibc".into(),
            samples: vec![
                ("glibc".into(), samples(&[1.0; 9], 10.0)),
                (OURS.into(), samples(ratios, cpu)),
            ],
            failed: false,
            stolen: 0.0,
        }
    }

    #[test]
    fn ratios_are_taken_within_a_round() {
        let ratio = outcome(RATE, &RATIOS, 1.0, 1.0).ratio(OURS).unwrap();
        assert_eq!((ratio.median, ratio.low, ratio.high), (5.0, 2.0, 8.0));
        let of_four = outcome(RATE, &RATIOS[..4], 1.0, 1.0).ratio(OURS).unwrap();
        assert_eq!(of_four.median, 4.0);
    }

    #[test]
    fn a_target_is_a_floor_for_a_rate_and_otherwise_a_ceiling() {
        for (metric, target, noise_excuses, met) in [
            (RATE, 5.0, false, true),
            (RATE, 7.0, false, false),
            (RATE, 7.0, true, true),
            (RATE, 8.5, true, false),
            (WORST_WAIT, 5.1, false, true),
            (WORST_WAIT, 4.9, false, false),
        ] {
            let mut outcome = outcome(metric, &RATIOS, 1.0, target);
            outcome.cell.noise_excuses = noise_excuses;
            let verdict = outcome.verdict(OURS).unwrap();
            assert_eq!(
                (verdict.met, verdict.within_noise),
                (met, target < 8.0),
                "{metric} {target}"
            );
        }
    }

    #[test]
    fn a_peer_is_ahead_only_beyond_the_noise() {
        assert!(!outcome(RATE, &RATIOS, 1.0, 1.0).is_ahead("glibc"));
        assert!(outcome(WORST_WAIT, &RATIOS, 1.0, 1.0).is_ahead("glibc"));
        assert!(outcome(RATE, &[0.5; 5], 1.0, 1.0).is_ahead("glibc"));
        assert!(!outcome(RATE, &[0.5; 4], 1.0, 1.0).is_ahead("glibc"));
    }

    #[test]
    fn a_summary_leaves_failed_cells_out() {
        let failed = Outcome {
            samples: Vec::new(),
            failed: true,
            ..outcome(RATE, &RATIOS, 1.0, 1.0)
        };
        let all = [
            &outcome(RATE, &RATIOS, 20.0, 1.0),
            &outcome(RATE, &[1.25; 9], 5.0, 1.0),
            &failed,
        ];
        let speed = Summary::of(&all, |outcome| outcome.ratio(OURS)).unwrap();
        let efficiency = Summary::of(&all, |outcome| outcome.efficiency(OURS)).unwrap();
        assert_eq!(
            (speed.lowest, efficiency.lowest),
            ((1.25, "cpu 5"), (0.5, "cpu 20"))
        );
        assert!(
            (speed.geometric_mean - 2.5).abs() + (efficiency.geometric_mean - 1.0).abs() < 1e-12
        );
    }
}
