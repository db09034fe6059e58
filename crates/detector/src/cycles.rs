use std::collections::BTreeMap;

/// Finds cycles with no node in common, until the rest of `graph` has none.
pub fn disjoint_cycles<Node: Copy + Ord>(graph: &BTreeMap<Node, Vec<Node>>) -> Vec<Vec<Node>> {
    enum Visit {
        OnPath(usize),
        Done,
    }
    let mut cycles = Vec::new();
    let mut visits = BTreeMap::default();
    for (&root, edges) in graph.iter() {
        if visits.contains_key(&root) {
            continue;
        }
        visits.insert(root, Visit::OnPath(0));
        let mut path = vec![(root, edges.iter())];
        while let Some((node, edges)) = path.last_mut() {
            let Some(&next) = edges.next() else {
                visits.insert(*node, Visit::Done);
                path.pop();
                continue;
            };
            match (visits.get(&next), graph.get(&next)) {
                (Some(&Visit::OnPath(start)), _) => {
                    let cycle: Vec<Node> = path.drain(start..).map(|(node, _)| node).collect();
                    for &node in &cycle {
                        visits.insert(node, Visit::Done);
                    }
                    cycles.push(cycle);
                }
                (None, Some(edges)) => {
                    visits.insert(next, Visit::OnPath(path.len()));
                    path.push((next, edges.iter()));
                }
                _ => {}
            }
        }
    }
    cycles
}

#[cfg(test)]
mod tests {
    use super::*;

    fn cycles_of(edges: &[(u32, &[u32])]) -> Vec<Vec<u32>> {
        disjoint_cycles(
            &edges
                .iter()
                .map(|&(node, next)| (node, next.to_vec()))
                .collect(),
        )
    }

    #[test]
    fn a_diamond_is_no_cycle() {
        assert!(cycles_of(&[(1, &[2, 3]), (2, &[4]), (3, &[4]), (4, &[9])]).is_empty());
    }

    #[test]
    fn bystanders_are_left_out() {
        let edges: [(u32, &[u32]); 4] = [(1, &[2, 4]), (2, &[9, 3]), (3, &[2]), (4, &[4])];
        assert_eq!(cycles_of(&edges), [vec![2, 3], vec![4]]);
    }

    #[test]
    fn a_long_cycle_needs_no_deep_stack() {
        let graph = (0..100_000)
            .map(|node| (node, vec![(node + 1) % 100_000]))
            .collect();
        assert_eq!(disjoint_cycles(&graph)[0].len(), 100_000);
    }
}
