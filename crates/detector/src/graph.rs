//! A wait-for graph with AND and OR edges, and its reduction.

use std::collections::{BTreeMap, BTreeSet};

/// What must be able to move before a node can.
#[derive(Clone)]
pub enum Need<Node> {
    On(Node),
    Any(Vec<Self>),
    All(Vec<Self>),
}

impl<Node> Need<Node> {
    /// It moves by itself, or by something that we cannot see.
    pub const NOTHING: Self = Self::All(Vec::new());
    pub const IMPOSSIBLE: Self = Self::Any(Vec::new());
}

/// A node, or a term of its need.
struct Vertex {
    /// How many more of its terms must be met.
    lacking: usize,
    dependants: Vec<usize>,
}

/// The nodes that can never move, each with those of them that it waits for.
pub struct Stuck<Node>(BTreeMap<Node, Vec<Node>>);

impl<Node: Copy + Ord> Stuck<Node> {
    /// Follows `need_of` from `roots`, and then strikes out whatever could move.
    pub fn find(roots: &[Node], mut need_of: impl FnMut(Node) -> Need<Node>) -> Self {
        let mut vertices = Vec::new();
        let mut nodes = BTreeMap::<Node, (usize, Vec<Node>)>::new();
        let mut terms = Vec::from_iter(roots.iter().map(|&root| (Need::On(root), None)));
        while let Some((term, dependant)) = terms.pop() {
            let next = vertices.len();
            let mut owner = dependant.map(|(owner, _)| owner);
            let (lacking, parts) = match term {
                Need::Any(parts) => (1, parts),
                Need::All(parts) => (parts.len(), parts),
                Need::On(node) => {
                    if let Some((_, awaited)) = owner.and_then(|owner| nodes.get_mut(&owner)) {
                        awaited.push(node);
                    }
                    if let Some(&(known, _)) = nodes.get(&node) {
                        let known: &mut Vertex = &mut vertices[known];
                        known.dependants.extend(dependant.map(|(_, it)| it));
                        continue;
                    }
                    nodes.insert(node, (next, Vec::new()));
                    owner = Some(node);
                    (1, vec![need_of(node)])
                }
            };
            vertices.push(Vertex {
                lacking,
                dependants: Vec::from_iter(dependant.map(|(_, it)| it)),
            });
            let dependant = owner.map(|owner| (owner, next));
            terms.extend(parts.into_iter().map(|part| (part, dependant)));
        }

        let mut met = Vec::from_iter((0..vertices.len()).filter(|&it| vertices[it].lacking == 0));
        while let Some(vertex) = met.pop() {
            for dependant in std::mem::take(&mut vertices[vertex].dependants) {
                let lacking = &mut vertices[dependant].lacking;
                met.extend((*lacking == 1).then_some(dependant));
                *lacking = lacking.saturating_sub(1);
            }
        }
        nodes.retain(|_, (vertex, _)| vertices[*vertex].lacking > 0);
        let stuck_only = |awaited: &[Node]| {
            Vec::from_iter(awaited.iter().copied().filter(|it| nodes.contains_key(it)))
        };
        let stuck = nodes.iter().map(|(&node, it)| (node, stuck_only(&it.1)));
        Self(stuck.collect())
    }

    pub fn contains(&self, node: Node) -> bool {
        self.0.contains_key(&node)
    }

    pub fn nodes(&self) -> impl Iterator<Item = Node> {
        self.0.keys().copied()
    }

    /// `nodes` and all on whose being stuck theirs rests.
    pub fn behind(&self, nodes: impl IntoIterator<Item = Node>) -> BTreeSet<Node> {
        let (mut pending, mut found) = (Vec::from_iter(nodes), BTreeSet::new());
        while let Some(node) = pending.pop() {
            if found.insert(node) {
                pending.extend(self.0.get(&node).into_iter().flatten());
            }
        }
        found
    }
}

#[cfg(test)]
mod tests {
    use super::Need::{All, Any, On};
    use super::*;

    /// Nodes beyond `needs` run.
    fn stuck(needs: &[Need<usize>]) -> Vec<usize> {
        let need_of = |node: usize| needs.get(node).cloned().unwrap_or(Need::NOTHING);
        Stuck::find(&[0], need_of).nodes().collect()
    }

    #[test]
    fn one_running_node_frees_an_or_but_not_an_and() {
        assert_eq!(stuck(&[Any(vec![On(1), On(9)]), On(0)]), []);
        assert_eq!(stuck(&[All(vec![On(1), On(9)]), On(0)]), [0, 1]);
    }

    #[test]
    fn terms_nest_and_may_repeat() {
        let either = |first, second| Any(vec![On(first), On(second)]);
        assert_eq!(stuck(&[All(vec![either(0, 9), either(9, 9)])]), []);
        assert_eq!(stuck(&[All(vec![either(9, 8), either(0, 0)])]), [0]);
        assert_eq!(stuck(&[either(1, 9), Need::IMPOSSIBLE]), [1]);
    }

    #[test]
    fn a_long_chain_needs_no_deep_stack() {
        let ring = Stuck::find(&[0], |node| On((node + 1) % 100_000));
        assert_eq!(ring.behind([7]).len(), 100_000);
    }
}
