//! The report as JSON. docs/explore.md lists the fields.

use serde_json::{Value, json};

use super::file::ending_json;
use super::report::{Account, Effort, Report};
use super::story::{Chapter, Step};
use crate::output::{JSON_VERSION, json_frame};

/// Of each stream of a run.
const MAX_PRINTED: usize = 1 << 20;

pub fn document(report: &Report) -> String {
    let document = json!({
        "version": JSON_VERSION,
        "command": report.command,
        "failed": report.has_failure(),
        "summary": report.headline(),
        "search": report.search.as_ref().map(effort),
        "run": report.account.as_ref().map(account),
        "outputs": report.outputs.as_ref().map(|outputs| outputs.iter().map(account).collect::<Vec<_>>()),
        "more_outputs": report.more_outputs,
        "notes": report.notes,
    });
    format!("{document:#}\n")
}

fn effort(search: &Effort) -> Value {
    let tally = &search.tally;
    json!({
        "runs": tally.runs,
        "passed": tally.passed,
        "failed": tally.failed,
        "unfinished": tally.too_long + tally.waiting,
        "threads": tally.threads,
        "seed": search.seed,
        "jobs": search.jobs,
        "elapsed_ns": search.time.as_nanos() as u64,
        "interrupted": search.is_interrupted,
    })
}

fn account(account: &Account) -> Value {
    let story = &account.story;
    let text = |bytes: &[u8]| {
        String::from_utf8_lossy(&bytes[bytes.len().saturating_sub(MAX_PRINTED)..]).into_owned()
    };
    let chapter = |it: &Chapter| json!({ "thread": it.thread, "name": story.thread_names.get(&it.thread), "steps": it.steps.iter().map(step).collect::<Vec<_>>() });
    json!({
        "ending": ending_json(account.ending),
        "number": account.number,
        "count": account.count,
        "schedule": account.file.as_ref().map(|file| file.to_string_lossy()),
        "repeats": account.repeats,
        "switches": account.schedule.switches(),
        "preemptions": account.schedule.preemptions(),
        "delay_ns": account.delay_ns,
        "story": story.chapters.iter().map(chapter).collect::<Vec<_>>(),
        "stuck": story.stuck.iter().map(chapter).collect::<Vec<_>>(),
        "stdout": text(&account.printed.output),
        "stderr": text(&account.printed.errors),
    })
}

fn step(step: &Step) -> Value {
    json!({
        "action": format!("{:?}", step.action).to_lowercase(),
        "text": step.text,
        "call": step.call,
        "variable": step.variable,
        "address": step.address.map(|address| format!("{address:#x}")),
        "value": step.value,
        "other_thread": step.other,
        "stack": step.stack.iter().map(json_frame).collect::<Vec<_>>(),
    })
}
