//! A comparison as text and as JSON. docs/syncscope.md describes both.

use std::ffi::OsString;
use std::os::unix::process::ExitStatusExt;
use std::process::ExitStatus;
use std::time::Duration;

use serde_json::{Value, json};

use super::run::{Comparison, Run, Side};
use super::statistics::{Change, Estimate, FEWEST_ROUNDS, estimate};
use crate::output::{JSON_VERSION, duration};

/// The median nanoseconds of each side, and the rounds' ratios of with to without.
struct Measure {
    medians: [u64; 2],
    ratio: Estimate,
}

impl Measure {
    fn both(comparison: &Comparison) -> [Self; 2] {
        [
            Self::of(comparison, |run| run.time),
            Self::of(comparison, |run| run.cpu_time),
        ]
    }

    fn of(comparison: &Comparison, pick: fn(&Run) -> Duration) -> Self {
        let nanoseconds = |run: Run| pick(&run).as_nanos().max(1) as f64;
        let rounds = || {
            comparison
                .measured()
                .iter()
                .map(|round| round.map(nanoseconds))
        };
        let median = |side| estimate(rounds().map(|round| round[side as usize])).median as u64;
        Self {
            medians: Side::BOTH.map(median),
            // Taken within a round, so that a drift in the machine's speed cancels.
            ratio: estimate(rounds().map(|[without, with]| with / without)),
        }
    }

    fn row(&self, name: &str) -> String {
        let [without, with] = self.medians.map(duration);
        let Estimate {
            median, low, high, ..
        } = self.ratio;
        format!("{name:8}  {without:>9}  {with:>9}  {median:.3} ({low:.3} to {high:.3})\n")
    }

    fn json(&self, less: &str, more: &str) -> Value {
        json!({
            "without_ns": self.medians[Side::Without as usize],
            "with_ns": self.medians[Side::With as usize],
            "ratio": self.ratio.median,
            "low": self.ratio.low,
            "high": self.ratio.high,
            "verdict": match Change::of(self.ratio) {
                Change::Less => less,
                Change::More => more,
                Change::Unclear => "no-difference",
            },
        })
    }
}

pub fn text(comparison: &Comparison) -> String {
    let [time, cpu_time] = Measure::both(comparison);
    let rounds = comparison.measured().len();
    let percent = (100.0 * time.ratio.confidence).floor();
    let ratio = time.ratio.median;
    let verdict = match Change::of(time.ratio) {
        Change::Less => format!("faster with the library, {:.2} times as fast", 1.0 / ratio),
        Change::More => format!("slower with the library, {ratio:.2} times as long"),
        Change::Unclear if rounds < FEWEST_ROUNDS => {
            format!("no difference can be told from fewer than {FEWEST_ROUNDS} rounds")
        }
        Change::Unclear => "no difference in time that can be told".into(),
    };
    let cost = match Change::of(cpu_time.ratio) {
        Change::Less => "; it uses less CPU time",
        Change::More => "; it uses more CPU time",
        Change::Unclear => "",
    };
    let plural = if rounds == 1 { "" } else { "s" };
    format!(
        "{:8}  {:>9}  {:>9}  with/without (median of {rounds} round{plural}, {percent}% interval)\n\
         {}{}\nverdict: {verdict}{cost}\n",
        "",
        "without",
        "with",
        time.row("time"),
        cpu_time.row("CPU time"),
    )
}

pub fn json(comparison: &Comparison, command: &[OsString]) -> String {
    let [time, cpu_time] = Measure::both(comparison);
    let run = |run: &Run| {
        json!({
            "time_ns": run.time.as_nanos() as u64,
            "cpu_time_ns": run.cpu_time.as_nanos() as u64,
            "status": run.status.code(),
            "signal": run.status.signal(),
        })
    };
    let round = |[without, with]: &[Run; 2]| json!({ "without": run(without), "with": run(with) });
    let mut document = json!({
        "version": JSON_VERSION,
        "command": command.iter().map(|word| word.to_string_lossy()).collect::<Value>(),
        "confidence": time.ratio.confidence,
        "time": time.json("faster", "slower"),
        "cpu_time": cpu_time.json("less", "more"),
        "statuses_differ": statuses_differ(comparison),
        "warnings": warning(comparison).into_iter().collect::<Value>(),
        "interrupted": comparison.interruption.is_some(),
        "rounds": comparison.measured().iter().map(round).collect::<Value>(),
    });
    document["verdict"] = document["time"]["verdict"].clone();
    format!("{document:#}\n")
}

fn statuses_differ(comparison: &Comparison) -> bool {
    let [without, with] = Side::BOTH.map(|side| comparison.statuses(side));
    without.len() > 1 || without != with
}

pub fn warning(comparison: &Comparison) -> Option<String> {
    let [without, with] = Side::BOTH.map(|side| describe(&comparison.statuses(side)));
    if statuses_differ(comparison) {
        return Some(format!(
            "the exit statuses differ, so the runs may not have done the same work: \
             {without} without the library, {with} with it"
        ));
    }
    let has_failed = !comparison.statuses(Side::With).first()?.success();
    has_failed.then(|| format!("every run ended with {with}; --show-output may tell why"))
}

fn describe(statuses: &[ExitStatus]) -> String {
    let words = statuses.iter().map(|status| match status.code() {
        Some(code) => format!("status {code}"),
        None => status.to_string().replace(':', ""),
    });
    words.collect::<Vec<_>>().join(" or ")
}
