//! Puts threads with equal stacks together.

use std::collections::HashMap;

use crate::report::{Frame, Trace};

/// In the order of their first members.
pub fn by_stack(traces: &[Trace]) -> Vec<Vec<&Trace>> {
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
