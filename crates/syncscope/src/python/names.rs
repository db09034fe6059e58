//! Finds a variable by which the program reaches an object.

use std::collections::{HashMap, HashSet, VecDeque};

use super::frame::Frame;
use super::heap::{Heap, Object};

/// How many steps such as `.lock` or `[2]` a name may have.
const MAX_DEPTH: usize = 3;
const MAX_VISITS: usize = 50_000;

/// Names for those of `wanted` that can be reached from `frames`. A global's name is the same in
/// every thread, so it is preferred to a parameter's.
pub fn find(heap: &Heap, frames: &[&Frame], wanted: &HashSet<Object>) -> HashMap<Object, String> {
    let mut modules = HashSet::new();
    let globals = frames
        .iter()
        .filter_map(|frame| frame.globals(heap).filter(|&it| modules.insert(it)))
        .flat_map(|globals| heap.named(heap.entries(globals)))
        .collect();
    let locals = frames.iter().flat_map(|frame| frame.locals(heap)).collect();
    let mut names = HashMap::new();
    for roots in [globals, locals] {
        search(heap, roots, wanted, &mut names);
    }
    names
}

/// Breadth first, for the shortest names.
fn search(
    heap: &Heap,
    roots: Vec<(String, Object)>,
    wanted: &HashSet<Object>,
    names: &mut HashMap<Object, String>,
) {
    let mut seen = HashSet::new();
    let mut queue: VecDeque<_> = roots
        .into_iter()
        .filter(|(name, object)| !name.starts_with("__") && seen.insert(*object))
        .map(|(name, object)| (name, object, 0))
        .collect();
    while let Some((name, object, depth)) = queue.pop_front().filter(|_| names.len() < wanted.len())
    {
        if depth < MAX_DEPTH && seen.len() < MAX_VISITS {
            let unseen = parts(heap, object)
                .into_iter()
                .filter(|part| seen.insert(part.1));
            queue.extend(unseen.map(|(step, part)| (format!("{name}{step}"), part, depth + 1)));
        }
        if wanted.contains(&object) {
            names.entry(object).or_insert(name);
        }
    }
}

fn parts(heap: &Heap, object: Object) -> Vec<(String, Object)> {
    if let Some(items) = heap.items(object) {
        return (0..)
            .zip(items)
            .map(|(index, item): (u64, _)| (format!("[{index}]"), item))
            .collect();
    }
    if let Some(entries) = heap.entries(object) {
        let entry = |(key, value)| {
            let text = heap.text(key).map(|text| format!("['{text}']"));
            Some((
                text.or_else(|| Some(format!("[{}]", heap.number(key)?)))?,
                value,
            ))
        };
        return entries.into_iter().filter_map(entry).collect();
    }
    // A thread's arguments are a poor name for what it was given.
    let is_telling = |name: &str| !name.starts_with("__") && !["_args", "_kwargs"].contains(&name);
    let attributes = heap
        .attributes(object)
        .into_iter()
        .filter(|it| is_telling(&it.0));
    attributes
        .map(|(name, value)| (format!(".{name}"), value))
        .collect()
}

/// What an expression such as `self.lock` stands for in `frame`.
pub fn resolve(heap: &Heap, frame: &Frame, expression: &str) -> Option<Object> {
    let mut path = expression.split('.');
    let first = path.next()?;
    let global = || {
        let globals = heap.named(heap.entries(frame.globals(heap)?));
        globals.into_iter().find(|it| it.0 == first).map(|it| it.1)
    };
    path.try_fold(frame.local(heap, first).or_else(global)?, |object, name| {
        heap.attribute(object, name)
    })
}
