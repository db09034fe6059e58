//! Advice that follows a report.

use std::collections::BTreeSet;

use rsync_posix_detector::naming::{file_name, is_plumbing};
use rsync_posix_detector::report::{Frame, Trace};
use rsync_posix_detector::scan::Scan;

use crate::report::Report;

const NAMED_MODULES: usize = 3;

pub fn of(report: &Report) -> Vec<String> {
    let unused = report.unused_suppressions.iter();
    let unused = unused.map(|it| {
        format!(
            "{}:{}: the suppression `{}` matched nothing",
            it.file, it.line, it.rule
        )
    });
    let hints: BTreeSet<String> = traces(report).filter_map(|it| it.hint.clone()).collect();
    unused.chain(hints).chain(missing_symbols(report)).collect()
}

/// A JVM's frames and monitors are its own, and only it can tell of them.
pub fn point_to_thread_dumps(scan: &Scan, traces: &mut [Trace]) {
    for own in traces.chunk_by_mut(|one, next| one.thread.pid == next.thread.pid) {
        let Some(process) = own[0].thread.pid.and_then(|pid| scan.process(pid)) else {
            continue;
        };
        if process
            .modules()
            .iter()
            .any(|it| it.path.ends_with("libjvm.so"))
        {
            let pid = process.pid;
            own[0].hint = Some(format!(
                "process {pid} is a JVM; for Java's frames, monitors and deadlocks take its own thread dump: \
                 `jcmd {pid} Thread.print`, `jstack {pid}` or `kill -QUIT {pid}`"
            ));
        }
    }
}

fn traces(report: &Report) -> impl Iterator<Item = &Trace> {
    let found = report.findings.iter().flat_map(|it| &it.traces);
    found.chain(report.inspections.iter().flat_map(|it| &it.traces))
}

fn missing_symbols(report: &Report) -> Option<String> {
    let mut stacks: Vec<&[Frame]> = Vec::new();
    for trace in traces(report) {
        stacks.extend(trace.steps.iter().map(|step| &*step.stack));
        stacks.extend(trace.position.iter().map(|position| &*position.stack));
    }
    for row in report.profile.iter().flat_map(|it| it.ranking()) {
        stacks.extend(
            row.top_sites(usize::MAX, |site| site.waited)
                .iter()
                .map(|site| site.0),
        );
    }
    let bare = stacks
        .into_iter()
        .flatten()
        .filter(|it| it.line.is_none() && !is_plumbing(it));
    let modules: BTreeSet<String> = bare
        .filter_map(|it| it.module.as_ref())
        .map(file_name)
        .filter(|it| !it.starts_with('['))
        .collect();
    let mut list = Vec::from_iter(modules.iter().take(NAMED_MODULES).cloned()).join(", ");
    match modules.len() {
        0 => return None,
        1 => list += " has",
        2..=NAMED_MODULES => list += " have",
        all => list += &format!(" and {} more have", all - NAMED_MODULES),
    }
    Some(format!(
        "{list} no debug information; for names and lines build with -g, install the debug symbols \
         (a -dbgsym or -debuginfo package), or fill debuginfod's cache with `debuginfod-find debuginfo FILE`"
    ))
}
