//! Processes and their children.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::path::Path;

use rsync_posix_detector::{Pid, procfs};

/// A process and its descendants.
#[derive(Clone, Default)]
pub struct Family {
    /// Parents come before their children.
    pub members: Vec<Pid>,
    pub children: BTreeMap<Pid, Vec<Pid>>,
    /// How many files were read to find them.
    pub cost: usize,
}

impl Family {
    /// Quick for a small family, but it may miss a child while another ends.
    pub fn listed(root: Pid) -> Self {
        if !Path::new("/proc/thread-self/children").exists() {
            return Self::searched(root);
        }
        let mut cost = 0;
        let family = Self::grow(root, |pid| {
            let threads = procfs::numbered(&format!("/proc/{pid}/task"));
            cost += threads.len();
            let lists = threads
                .into_iter()
                .filter_map(|tid| procfs::read(tid, "children"));
            let lists = lists.collect::<Vec<_>>().join(" ");
            lists.split_whitespace().flat_map(str::parse).collect()
        });
        Self { cost, ..family }
    }

    /// Asks every process for its parent.
    pub fn searched(root: Pid) -> Self {
        let everyone = procfs::numbered("/proc");
        let mut children = BTreeMap::<Pid, Vec<Pid>>::new();
        for stat in everyone.iter().filter_map(|&pid| procfs::stat(pid)) {
            children.entry(stat.parent).or_default().push(stat.id);
        }
        Self {
            cost: everyone.len(),
            ..Self::grow(root, |pid| children.remove(&pid).unwrap_or_default())
        }
    }

    fn grow(root: Pid, mut children_of: impl FnMut(Pid) -> Vec<Pid>) -> Self {
        let mut family = Self::default();
        let mut pending = vec![root];
        while let Some(pid) = pending.pop() {
            if let Entry::Vacant(entry) = family.children.entry(pid) {
                let children = children_of(pid);
                pending.extend(children.iter().rev());
                entry.insert(children);
                // We may be looking at our own shell.
                family
                    .members
                    .extend((pid != std::process::id()).then_some(pid));
            }
        }
        family
    }
}
