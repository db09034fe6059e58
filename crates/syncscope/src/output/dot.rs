//! The report as a Graphviz graph: threads are ellipses, locks are boxes.

use std::collections::BTreeSet;
use std::fmt::{Result, Write};

use rsync_posix_detector::report::{Action, Fault, Lock, Step, Thread, Trace};
use rsync_posix_formats::watch::Kind;

use super::graph::Graph;
use super::text::label;
use crate::report::Report;

pub fn write(out: &mut String, report: &Report) -> Result {
    let mut drawing = Drawing::default();
    for finding in &report.findings {
        for trace in &finding.traces {
            match (finding.fault, trace.steps.as_slice()) {
                (Fault::LockOrder, [held, taken]) => drawing.order(&trace.thread, held, taken),
                _ => drawing.trace(trace),
            }
        }
    }
    report
        .inspections
        .iter()
        .flat_map(|it| &it.traces)
        .for_each(|trace| drawing.trace(trace));
    if let Some(profile) = &report.profile {
        let graph = Graph::of(profile, usize::MAX);
        graph
            .nodes
            .iter()
            .for_each(|row| drawing.node(&row.lock.id, &label(row), "box"));
        for edge in &graph.edges {
            let [from, to] = [edge.from, edge.to].map(|node| &graph.nodes[node].lock.id);
            drawing.edge(from, to, "", edge.is_on_cycle);
        }
    }
    writeln!(out, "digraph syncscope {{")?;
    drawing
        .nodes
        .iter()
        .chain(&drawing.edges)
        .try_for_each(|line| writeln!(out, "  {line};"))?;
    writeln!(out, "}}")
}

#[derive(Default)]
struct Drawing {
    nodes: BTreeSet<String>,
    edges: BTreeSet<String>,
}

impl Drawing {
    fn trace(&mut self, trace: &Trace) {
        let thread = self.thread(&trace.thread);
        for step in &trace.steps {
            self.lock(&step.lock);
            match step.action {
                Action::Holds => {
                    self.edge(&step.lock.id, &thread, &caption("held by", step), false)
                }
                _ => self.edge(&thread, &step.lock.id, &caption(step.verb(), step), true),
            }
            // These have no step of their own that says so.
            let is_kernels = matches!(step.access, Kind::ReadLock | Kind::WriteLock)
                && step.lock.kind != Kind::WriteLock;
            if let (Action::Waits { holders, .. }, true) = (&step.action, is_kernels) {
                let label = if step.lock.kind == Kind::Pipe {
                    "other end in"
                } else {
                    "held by"
                };
                for (holder, _) in holders {
                    let holder = self.thread(holder);
                    self.edge(&step.lock.id, &holder, label, false);
                }
            }
        }
        for other in trace.joins.iter().chain(&trace.children) {
            let other = self.thread(other);
            self.edge(&thread, &other, "joins", false);
        }
    }

    fn order(&mut self, thread: &Thread, held: &Step, taken: &Step) {
        self.lock(&held.lock);
        self.lock(&taken.lock);
        self.edge(
            &held.lock.id,
            &taken.lock.id,
            &caption(&format!("{thread} then takes"), taken),
            true,
        );
    }

    fn thread(&mut self, thread: &Thread) -> String {
        let id = format!("thread-{}", thread.tid);
        self.node(
            &id,
            &format!("{thread}{}", if thread.ended { "\nended" } else { "" }),
            "ellipse",
        );
        id
    }

    fn lock(&mut self, lock: &Lock) {
        let origin = lock.origin.as_ref().filter(|_| lock.name.is_none());
        let origin = origin
            .map(|it| format!("\n{} at {}", it.verb(), it.stack[0]))
            .unwrap_or_default();
        self.node(&lock.id, &format!("{lock}{origin}"), "box");
    }

    fn node(&mut self, id: &str, label: &str, shape: &str) {
        self.nodes.insert(format!(
            "{} [label={}, shape={shape}]",
            quoted(id),
            quoted(label)
        ));
    }

    fn edge(&mut self, from: &str, to: &str, label: &str, is_trouble: bool) {
        let color = if is_trouble { "red" } else { "black" };
        self.edges.insert(format!(
            "{} -> {} [label={}, color={color}]",
            quoted(from),
            quoted(to),
            quoted(label)
        ));
    }
}

fn caption(verb: &str, step: &Step) -> String {
    let site = step
        .stack
        .first()
        .map(|site| format!("\n{site}"))
        .unwrap_or_default();
    format!("{verb}{}{site}", step.side())
}

/// Graphviz gives a meaning to backslashes and to HTML entities in a label.
fn quoted(text: &str) -> String {
    let escaped = text
        .replace('\\', "\\\\")
        .replace('"', "\\\"")
        .replace('&', "&amp;")
        .replace('\n', "\\n");
    format!("\"{escaped}\"")
}
