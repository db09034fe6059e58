//! The lock-order graph of a profile, laid out in columns.

use std::collections::HashMap;

use crate::profile::{Profile, Row};

pub struct Graph<'a> {
    pub nodes: Vec<&'a Row>,
    pub edges: Vec<Edge>,
    /// Nodes that there was no room for.
    pub omitted: usize,
}

/// `to` was taken while `from` was held.
pub struct Edge {
    pub from: usize,
    pub to: usize,
    pub is_on_cycle: bool,
}

impl<'a> Graph<'a> {
    /// Keeps the `limit` most awaited of the locks that nest.
    pub fn of(profile: &'a Profile, limit: usize) -> Self {
        let nested: HashMap<&str, &Row> = profile
            .nestings()
            .flat_map(|(outer, inner)| [outer, inner])
            .map(|row| (row.lock.id.as_str(), row))
            .collect();
        let mut nodes: Vec<&Row> = nested.into_values().collect();
        nodes.sort_by_key(|row| (std::cmp::Reverse(row.waited), &row.lock.id));
        let omitted = nodes.len().saturating_sub(limit);
        nodes.truncate(limit);
        let index: HashMap<&str, usize> = nodes
            .iter()
            .map(|row| row.lock.id.as_str())
            .zip(0..)
            .collect();
        let position = |row: &Row| index.get(row.lock.id.as_str()).copied();
        let pairs: Vec<(usize, usize)> = profile
            .nestings()
            .filter_map(|(outer, inner)| position(outer).zip(position(inner)))
            .collect();
        let component = components(nodes.len(), &pairs);
        let edge = |&(from, to): &(usize, usize)| Edge {
            from,
            to,
            is_on_cycle: from != to && component[from] == component[to],
        };
        Self {
            edges: pairs.iter().map(edge).collect(),
            nodes,
            omitted,
        }
    }

    /// Each node's column. Edges point to the right, but for those that close a cycle.
    pub fn columns(&self) -> Vec<usize> {
        let next = successors(
            self.nodes.len(),
            self.edges.iter().map(|edge| (edge.from, edge.to)),
        );
        let mut columns = vec![0; self.nodes.len()];
        let mut is_placed = vec![false; self.nodes.len()];
        for node in finishing_order(&next).into_iter().rev() {
            is_placed[node] = true;
            for &inner in next[node].iter().filter(|&&inner| !is_placed[inner]) {
                columns[inner] = columns[inner].max(columns[node] + 1);
            }
        }
        columns
    }
}

fn successors(count: usize, edges: impl Iterator<Item = (usize, usize)>) -> Vec<Vec<usize>> {
    let mut next = vec![Vec::new(); count];
    edges.for_each(|(from, to)| next[from].push(to));
    next
}

/// The nodes in the order in which a depth-first search leaves them.
fn finishing_order(next: &[Vec<usize>]) -> Vec<usize> {
    let mut is_seen = vec![false; next.len()];
    let mut order = Vec::new();
    let mut pending: Vec<(usize, bool)> = (0..next.len()).rev().map(|node| (node, false)).collect();
    while let Some((node, is_leaving)) = pending.pop() {
        if is_leaving {
            order.push(node);
        } else if !std::mem::replace(&mut is_seen[node], true) {
            pending.push((node, true));
            pending.extend(next[node].iter().map(|&inner| (inner, false)));
        }
    }
    order
}

/// Labels each node with its strongly connected component, by Kosaraju's method.
fn components(count: usize, edges: &[(usize, usize)]) -> Vec<Option<usize>> {
    let previous = successors(count, edges.iter().map(|&(from, to)| (to, from)));
    let mut component = vec![None; count];
    for root in finishing_order(&successors(count, edges.iter().copied()))
        .into_iter()
        .rev()
    {
        let mut pending = vec![root];
        while let Some(node) = pending.pop() {
            if component[node].is_none() {
                component[node] = Some(root);
                pending.extend(&previous[node]);
            }
        }
    }
    component
}

#[cfg(test)]
mod tests {
    #[test]
    fn only_nodes_on_one_cycle_share_a_component() {
        let component = super::components(5, &[(0, 1), (1, 2), (2, 3), (3, 1), (3, 4), (0, 4)]);
        let with_node_1: Vec<bool> = component.iter().map(|&it| it == component[1]).collect();
        assert_eq!(with_node_1, [false, true, true, true, false]);
        assert_ne!(component[0], component[4]);
    }
}
