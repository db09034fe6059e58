//! Writes many threads briefly, by telling those with equal stacks together.

use std::collections::HashMap;
use std::fmt::{self, Display, Formatter};

use crate::report::{Frame, Trace};
use crate::text::Headline;

/// So few threads are each told in full, unless they are alike in everything.
const FEW: usize = 8;
/// How many of a group are listed.
const LISTED: usize = 6;

/// Each trace or group of them, after an empty line.
pub struct Grouped<'a>(pub &'a [Trace]);

impl Display for Grouped<'_> {
    fn fmt(&self, out: &mut Formatter) -> fmt::Result {
        for group in by_stack(self.0) {
            let (first, others) = (group[0], &group[1..]);
            let headline = |trace| Headline(trace).to_string();
            let are_alike = others.iter().all(|it| headline(it) == headline(first));
            if group.len() <= if are_alike { 2 } else { FEW } {
                group.iter().try_for_each(|it| write!(out, "\n{it}"))?;
                continue;
            }
            write!(out, "\n{first}")?;
            writeln!(
                out,
                "    {} more threads have the same stack:",
                others.len()
            )?;
            for other in others.iter().take(LISTED) {
                write!(out, "      {}", other.thread)?;
                if other.thread.pid != first.thread.pid {
                    write!(out, " of process {}", other.thread.pid.unwrap_or(0))?;
                }
                if !are_alike {
                    write!(out, " {}", Headline(other))?;
                }
                writeln!(out)?;
            }
            if others.len() > LISTED {
                writeln!(out, "      and {} more", others.len() - LISTED)?;
            }
        }
        Ok(())
    }
}

/// In the order of their first members.
fn by_stack(traces: &[Trace]) -> Vec<Vec<&Trace>> {
    let mut groups: Vec<Vec<&Trace>> = Vec::new();
    let mut places = HashMap::new();
    for trace in traces {
        let mut place = groups.len();
        if let Some(position) = &trace.position {
            let held = trace.steps.iter().map(|step| step.stack.as_slice());
            let stacks: Vec<&[Frame]> = held.chain([position.stack.as_slice()]).collect();
            let key = (position.state, &position.call, stacks);
            place = *places.entry(key).or_insert(place);
        }
        match groups.get_mut(place) {
            Some(group) => group.push(trace),
            None => groups.push(vec![trace]),
        }
    }
    groups
}
