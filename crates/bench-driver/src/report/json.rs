//! The report for programs: the estimates, and every run behind them. What is unknown is null.

use rsync_posix_statistics::Estimate;
use serde_json::{Map, Value, json};

use crate::host::Host;
use crate::options::Options;
use crate::outcome::{Outcome, confidence};
use crate::suite::metric::*;
use crate::suite::{OURS, Sample};

/// These are present even when they were not measured.
const ALWAYS: [&str; 8] = [
    RATE,
    CPU_PER_OP,
    WORST_WAIT,
    LATENCY,
    SWITCHES,
    CPUS_USED,
    LEAST_SHARE,
    GREATEST_SHARE,
];

fn estimate(value: Option<Estimate>) -> Value {
    json!({"median": value.map(|it| it.median), "low": value.map(|it| it.low), "high": value.map(|it| it.high)})
}

fn by_metric(sample: &Sample, value: impl Fn(&str) -> Value) -> Value {
    let metrics = ALWAYS
        .into_iter()
        .chain(sample.metrics.keys().map(String::as_str));
    metrics.map(|metric| (metric, value(metric))).collect()
}

fn peer(outcome: &Outcome, name: &str, samples: &[Sample]) -> Value {
    let run = |sample: &Sample| {
        let mut run = by_metric(sample, |metric| sample.get(metric).into());
        run["shares"] = json!(sample.shares);
        run
    };
    let mut peer = by_metric(&samples[0], |metric| {
        estimate(outcome.estimate(name, metric))
    });
    peer[format!("ratio_to_{}", outcome.baseline)] = estimate(outcome.ratio(name));
    peer[format!("work_per_cpu_second_to_{}", outcome.baseline)] =
        estimate(outcome.efficiency(name));
    peer["ahead_of_rsync"] = outcome.is_ahead(name).into();
    peer["runs"] = samples.iter().map(run).collect();
    peer
}

fn cell(outcome: &Outcome) -> Value {
    let cell = &outcome.cell;
    let peers = outcome
        .samples
        .iter()
        .map(|(name, samples)| (name.clone(), peer(outcome, name, samples)));
    json!({
        "name": cell.name,
        "setting": cell.setting.name(),
        "threads": cell.threads,
        "description": cell.description,
        "metric": cell.metric,
        "stolen": outcome.stolen,
        "target": cell.targets.iter().find(|(peer, _)| *peer == OURS).map(|(_, target)| target),
        "met": outcome.verdict(OURS).map(|verdict| verdict.met),
        "failed": outcome.failed,
        "peers": peers.collect::<Map<_, _>>(),
    })
}

pub fn render(options: &Options, host: &Host, outcomes: &[Outcome]) -> String {
    let report = json!({
        "format": 1,
        "cpus": host.cpus.len(),
        "glibc": host.glibc,
        "rounds": options.rounds,
        "milliseconds": options.milliseconds,
        "confidence": confidence(options.rounds),
        "cells": outcomes.iter().map(cell).collect::<Value>(),
    });
    format!("{report}\n")
}
