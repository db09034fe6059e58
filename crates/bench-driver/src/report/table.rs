//! The report for people. Its columns have fixed widths, so that a row can be printed as it ends.

use std::io::{Result, Write};

use rsync_posix_statistics::Estimate;

use crate::host::{Host, Setting};
use crate::options::Options;
use crate::outcome::{Outcome, Summary, can_tell_from_noise, confidence};
use crate::suite::metric::*;
use crate::suite::{OURS, Spec};

/// From here on a virtual machine's CPUs cannot be called free.
const NOTABLE_STEAL: f64 = 0.05;

fn three_digits(value: f64) -> String {
    let decimals = [99.95, 9.995, 0.1]
        .iter()
        .filter(|&&step| value.abs() < step)
        .count();
    format!("{value:.decimals$}")
}

fn with_unit(metric: &str, mut value: f64) -> String {
    let units = match metric {
        RATE => ["/s", "k/s", "M/s", "G/s"],
        TIME | CPU_PER_OP | WORST_WAIT | LATENCY => ["ns", "us", "ms", "s"],
        MEMORY => ["B", "kB", "MB", "GB"],
        _ => return three_digits(value),
    };
    let mut step = 0;
    while value.abs() >= 999.5 && step < 3 {
        (value, step) = (value / 1000.0, step + 1);
    }
    three_digits(value) + units[step]
}

fn median(outcome: &Outcome, peer: &str, metric: &str) -> String {
    outcome
        .estimate(peer, metric)
        .map_or("-".into(), |value| with_unit(metric, value.median))
}

fn interval(estimate: Option<Estimate>, show: impl Fn(f64) -> String) -> String {
    estimate.map_or("    -".into(), |it| {
        let [median, low, high] = [it.median, it.low, it.high].map(show);
        format!("{median:>5} ({low}-{high})")
    })
}

fn verdict(outcome: &Outcome, peer: &str) -> String {
    outcome.verdict(peer).map_or(String::new(), |verdict| {
        let sign = if outcome.cell.metric == RATE {
            ">="
        } else {
            "<="
        };
        let word = if verdict.met { "met" } else { "MISSED" };
        let noise = if verdict.within_noise { "~" } else { "" };
        format!(" {sign}{:<4} {word}{noise}", verdict.target)
    })
}

pub struct Table<'a> {
    pub spec: &'a Spec,
    pub options: &'a Options,
    pub host: &'a Host,
}

impl Table<'_> {
    pub fn heading(&self, out: &mut dyn Write) -> Result<()> {
        let Host {
            cpus,
            kernel,
            glibc,
        } = self.host;
        let Options {
            rounds,
            milliseconds,
            peers,
            ..
        } = self.options;
        let (cpus, baseline, percent) = (cpus.len(), &peers[0].name, 100.0 * confidence(*rounds));
        writeln!(
            out,
            "{cpus} CPUs, Linux {kernel}, glibc {glibc}. Medians of {rounds} rounds of {milliseconds} ms."
        )?;
        writeln!(
            out,
            "Ratios are to {baseline}, with a {percent:.0}% interval; ~ marks a target that lies inside it."
        )?;
        if self.spec.chart_title.is_none() {
            return Ok(());
        }
        write!(out, "\n{:28} setting {baseline:>8} {OURS:>8}", "cell")?;
        for peer in self.options.rivals() {
            let title = if peer == OURS { "rsync/glibc" } else { peer };
            write!(out, "  {title:19}")?;
            if self.spec.notable_ratio.is_some() {
                write!(out, "  {:19}", "for a CPU second")?;
            }
        }
        writeln!(out, " target")
    }

    pub fn row(&self, out: &mut dyn Write, outcome: &Outcome) -> Result<()> {
        let cell = &outcome.cell;
        let mut marks = String::new();
        for peer in outcome.peers().filter(|peer| outcome.is_ahead(peer)) {
            marks += &format!(" [{peer} ahead]");
        }
        if outcome.stolen >= NOTABLE_STEAL {
            marks += &format!(" [{:.0}% stolen]", 100.0 * outcome.stolen);
        }
        if self.spec.chart_title.is_none() && !outcome.failed {
            writeln!(out, "\n{}: {}{marks}", cell.name, cell.description)?;
            return outcome
                .peers()
                .try_for_each(|peer| Self::line(out, outcome, peer));
        }
        write!(out, "{:28} {:7}", cell.name, cell.setting.name())?;
        if outcome.failed {
            return writeln!(out, " FAILED");
        }
        for peer in [&outcome.baseline, OURS] {
            write!(out, " {:>8}", median(outcome, peer, &cell.metric))?;
        }
        for peer in self.options.rivals() {
            write!(out, " {:20}", interval(outcome.ratio(peer), three_digits))?;
            if self.spec.notable_ratio.is_some() {
                let efficiency = interval(outcome.efficiency(peer), three_digits);
                write!(out, " {efficiency:20}")?;
            }
        }
        writeln!(out, "{}{marks}", verdict(outcome, OURS))
    }

    fn line(out: &mut dyn Write, outcome: &Outcome, peer: &str) -> Result<()> {
        let metric = outcome.cell.metric.as_str();
        let shown = if metric == RATE { TIME } else { metric };
        write!(out, "  {peer:16} {:>8}", median(outcome, peer, shown))?;
        if peer != outcome.baseline && metric == RATE {
            let speed = interval(outcome.ratio(peer), three_digits);
            write!(out, "  speed {speed:22}")?;
        } else if peer != outcome.baseline {
            let ratio = interval(outcome.ratio(peer), |ratio| format!("{ratio:.3}"));
            let added = interval(outcome.difference(peer), |value| with_unit(metric, value));
            write!(out, "  ratio {ratio:22} added {added:26}")?;
        }
        writeln!(out, "{}", verdict(outcome, peer))
    }

    pub fn detail(&self, out: &mut dyn Write, outcome: &Outcome) -> Result<()> {
        for (peer, samples) in &outcome.samples {
            let Some(rate) = outcome.estimate(peer, RATE) else {
                continue;
            };
            let [middle, low, high] =
                [rate.median, rate.low, rate.high].map(|rate| with_unit(RATE, rate));
            write!(out, "    {peer:12} {middle:>8} ({low:>8} to {high:>8})")?;
            let [cpu, cpus, switches, wait, least, greatest] = [
                CPU_PER_OP,
                CPUS_USED,
                SWITCHES,
                WORST_WAIT,
                LEAST_SHARE,
                GREATEST_SHARE,
            ]
            .map(|metric| median(outcome, peer, metric));
            if samples[0].metrics.contains_key(CPU_PER_OP) {
                write!(
                    out,
                    "  CPU {cpu:>6}/op, {cpus:>5} CPUs  switches {switches:>5}/op"
                )?;
            }
            if samples[0].metrics.contains_key(WORST_WAIT) {
                write!(out, "  worst wait {wait:>6}")?;
            }
            if samples[0].shares.len() > 1 {
                write!(out, "  shares {least} to {greatest} of even")?;
            }
            writeln!(out)?;
        }
        Ok(())
    }

    pub fn totals(&self, out: &mut dyn Write, outcomes: &[Outcome]) -> Result<()> {
        let verdicts = outcomes
            .iter()
            .flat_map(|it| it.peers().filter_map(|peer| it.verdict(peer)));
        let met = verdicts.clone().filter(|verdict| verdict.met).count();
        let judged = verdicts.count();
        let failed = outcomes.iter().filter(|outcome| outcome.failed).count();
        write!(
            out,
            "\nTargets met: {met} of {judged}. Failed cells: {failed}."
        )?;
        let behind = outcomes
            .iter()
            .filter(|it| it.peers().any(|peer| it.is_ahead(peer)))
            .count();
        match (
            self.options.rivals().any(|peer| peer == OURS),
            can_tell_from_noise(self.options.rounds),
        ) {
            (false, _) => writeln!(out)?,
            (true, true) => writeln!(out, " Cells with a peer ahead beyond the noise: {behind}.")?,
            (true, false) => writeln!(out, " Too few rounds to say whether a peer is ahead.")?,
        }
        self.spec
            .notable_ratio
            .map_or(Ok(()), |notable| self.summaries(out, outcomes, notable))
    }

    fn summaries(&self, out: &mut dyn Write, outcomes: &[Outcome], notable: f64) -> Result<()> {
        for setting in Setting::ALL {
            let outcomes: Vec<_> = outcomes
                .iter()
                .filter(|it| it.cell.setting == setting)
                .collect();
            for peer in self.options.rivals() {
                let speed = Summary::of(&outcomes, |outcome| outcome.ratio(peer));
                let efficiency = Summary::of(&outcomes, |outcome| outcome.efficiency(peer));
                let Some((speed, efficiency)) = speed.zip(efficiency) else {
                    continue;
                };
                let reaching = speed
                    .medians
                    .iter()
                    .filter(|&&ratio| ratio >= notable)
                    .count();
                let (setting, all) = (setting.name(), speed.medians.len());
                writeln!(
                    out,
                    "\n{peer} over glibc ({setting}), {reaching} of {all} at {notable} times the speed or more:"
                )?;
                for (name, summary) in [("speed", speed), ("work for a CPU second", efficiency)] {
                    let (mean, (lowest, cell)) = (summary.geometric_mean, summary.lowest);
                    writeln!(
                        out,
                        "  {name:22} geometric mean {mean:.2}, lowest {lowest:.2} ({cell})"
                    )?;
                }
            }
        }
        Ok(())
    }

    pub fn whole(&self, out: &mut dyn Write, outcomes: &[Outcome]) -> Result<()> {
        self.heading(out)?;
        for outcome in outcomes {
            self.row(out, outcome)?;
        }
        self.totals(out, outcomes)?;
        for outcome in outcomes {
            let (cell, setting) = (&outcome.cell, outcome.cell.setting.name());
            writeln!(out, "\n{} ({setting}): {}", cell.name, cell.description)?;
            self.detail(out, outcome)?;
        }
        Ok(())
    }
}
