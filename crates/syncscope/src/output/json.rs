//! The report for programs. docs/syncscope.md describes it.

use std::fmt::{Result, Write};

use rsync_posix_detector::holder::HolderState;
use rsync_posix_detector::report::{Action, Finding, Frame, Lock, State, Step, Thread, Trace};
use rsync_posix_detector::text::Headline;
use rsync_posix_formats::watch::{Histogram, Kind};
use serde_json::{Value, json};

use crate::notes;
use crate::profile::{Clock, Profile, Row};
use crate::report::{Inspection, NamedObject, Party, Report};

/// Changes when a field is removed or changes its meaning; new fields may come at any time.
pub const VERSION: u32 = 1;

pub fn write(out: &mut String, report: &Report) -> Result {
    let mut document = json!({
        "version": VERSION,
        "findings": array(&report.findings, finding),
        "suppressed": report.suppressed,
        "dropped": array(&report.gaps, |(what, count)| json!({ "what": what, "count": count })),
        "unused_suppressions": array(&report.unused_suppressions, |it| json!({ "file": it.file, "line": it.line, "rule": it.rule })),
        "notes": notes::of(report),
    });
    if let Some(it) = report.coverage {
        document["coverage"] = json!({ "processes": it.processes, "threads": it.threads, "locks": it.locks, "nestings": it.nestings });
    }
    if !report.command.is_empty() {
        document["command"] = json!(report.command);
    }
    if let Some(it) = &report.profile {
        document["profile"] = profile(it);
    }
    match (report.interruption, report.inspections.split_first()) {
        (Some(cause), _) => {
            let processes = array(&report.inspections, process);
            document["interruption"] = json!({ "cause": cause, "processes": processes });
        }
        (None, Some((first, rest))) => {
            document["process"] = process(first);
            document["descendants"] = array(rest, process);
        }
        (None, None) => {}
    }
    if let Some(objects) = &report.named_objects {
        document["objects"] = array(objects, named_object);
    }
    writeln!(out, "{document:#}")
}

fn array<T>(items: impl IntoIterator<Item = T>, convert: impl Fn(T) -> Value) -> Value {
    items.into_iter().map(convert).collect()
}

fn process(process: &Inspection) -> Value {
    json!({
        "pid": process.pid,
        "name": process.name,
        "threads": array(&process.traces, trace),
        "last_seen": process.is_last_seen,
        "problem": process.problem,
    })
}

fn finding(finding: &Finding) -> Value {
    json!({
        "severity": finding.severity(),
        "class": finding.fault.class(),
        "kind": finding.fault.code(),
        "summary": finding.summary,
        "threads": array(&finding.traces, trace),
        "notes": finding.notes,
    })
}

fn thread(thread: &Thread) -> Value {
    json!({ "pid": thread.pid, "tid": thread.tid, "name": thread.name, "ended": thread.ended })
}

fn trace(trace: &Trace) -> Value {
    let mut value = thread(&trace.thread);
    value["steps"] = array(&trace.steps, step);
    value["joins"] = trace.joins.as_ref().map(thread).into();
    value["children"] = array(&trace.children, thread);
    if let Some(position) = &trace.position {
        value["state"] = json!(match position.state {
            State::Running => "running",
            State::Sleeping => "sleeping",
            State::Uninterruptible => "uninterruptible",
            State::Stopped => "stopped",
        });
        value["call"] = json!(position.call);
        value["through"] = json!(position.through);
        value["activity"] = json!(Headline(trace).to_string());
        value["stack"] = array(&position.stack, frame);
    }
    value
}

fn step(step: &Step) -> Value {
    let mut value = json!({ "lock": lock(&step.lock), "stack": array(&step.stack, frame) });
    value["action"] = json!(match step.action {
        Action::Holds => "holds",
        Action::Waits { .. } => "waits",
        Action::Takes => "takes",
        Action::Destroys => "destroys",
    });
    if !step.side().is_empty() {
        value["side"] = json!(if step.access == Kind::ReadLock {
            "read"
        } else {
            "write"
        });
    }
    if let Action::Waits { timed, holders } = &step.action {
        value["timed"] = json!(timed);
        value["holders"] = array(holders, |(holder, state)| {
            let mut value = thread(holder);
            value["standing"] = json!(match state {
                HolderState::Holds | HolderState::Gone => "holds",
                HolderState::Queued => "queued",
                HolderState::BeforeFork => "before-fork",
                HolderState::LastTaker => "last-taker",
                HolderState::Process => "process",
                HolderState::OtherEnd => "other-end",
            });
            value
        });
    }
    value
}

fn lock(lock: &Lock) -> Value {
    json!({
        "id": lock.id,
        "kind": lock.kind.noun(),
        "class": lock.class,
        "name": lock.name,
        "scope": lock.scope,
        "location": (!lock.location.is_empty()).then_some(&lock.location),
        "origin": lock.origin.as_ref().map(|it| json!({ "initialised": it.initialised, "stack": array(&it.stack, frame) })),
    })
}

pub fn frame(frame: &Frame) -> Value {
    json!({
        "function": frame.function,
        "file": frame.file,
        "line": frame.line,
        "module": frame.module,
        "offset": format!("{:#x}", frame.offset),
        "interrupted_by": frame.interrupted_by,
    })
}

fn profile(profile: &Profile) -> Value {
    let clock = profile.clock();
    json!({
        "elapsed_ns": profile.elapsed().as_nanos() as u64,
        "ranking": array(profile.ranking(), |it| row(it, clock)),
        "order": array(profile.nestings(), |(outer, inner)| json!({ "outer": outer.lock.id, "inner": inner.lock.id })),
    })
}

fn row(row: &Row, clock: Clock) -> Value {
    let time = |ticks| clock.nanoseconds(ticks);
    json!({
        "lock": lock(&row.lock),
        "objects": row.objects,
        "more_objects": row.has_more,
        "acquisitions": row.uses(),
        "contended": row.waits,
        "contended_share": row.contended_share(),
        "wait_total_ns": time(row.waited),
        "wait_median_ns": time(row.percentile(50)),
        "wait_p99_ns": time(row.percentile(99)),
        "wait_worst_ns": time(row.worst),
        "hold_total_ns": time(row.held),
        "histogram": array(&row.histogram, |(&bucket, count)| {
            let ticks = Histogram::ticks_of(bucket);
            json!({ "from_ns": time(ticks.start), "to_ns": time(ticks.end), "count": count })
        }),
        "waiters": array(row.top_sites(usize::MAX, |site| site.waited), |(stack, site)| {
            json!({ "stack": array(stack, frame), "count": site.waits, "wait_ns": time(site.waited) })
        }),
        "causes": array(row.top_sites(usize::MAX, |site| site.caused), |(stack, site)| {
            json!({ "stack": array(stack, frame), "wait_ns": time(site.caused) })
        }),
    })
}

fn named_object(object: &NamedObject) -> Value {
    let party = |party: &Party| {
        let mut value = thread(&party.thread);
        value["detail"] = json!(party.detail);
        value
    };
    json!({
        "kind": object.kind,
        "name": object.name,
        "path": object.path.to_string_lossy(),
        "values": object.values,
        "detail": object.detail,
        "problem": object.problem,
        "holders": array(&object.holders, party),
        "waiters": array(&object.waiters, party),
    })
}
