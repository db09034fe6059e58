//! Search trees of ranges: each owner has a treap for each mode.
//!
//! A node's rank is a hash of its cell number. An update rewrites a few nodes on average, and
//! discards any number of ranges as whole subtrees, so it always fits in the journal.

use super::transaction::Transaction;
use crate::record::error::{Error, Result};
use rsync_posix_formats::record::{
    CELLS_PER_PAGE, JOURNAL, MAX_DEPTH, MAX_RANGES, Mode, NODES, Node, OWNERS, Span,
};

const LOW: usize = 0;
const HIGH: usize = 1;

pub const FIRST_CAPACITY: u32 = CELLS_PER_PAGE;

#[inline]
fn rank(index: u32) -> u64 {
    let mixed = u64::from(index).wrapping_mul(0x9e37_79b9_7f4a_7c15);
    (mixed ^ mixed >> 32).wrapping_mul(0xd6e8_feb8_6659_fd93)
}

/// The side of `node` on which `span` lies, unless they overlap.
#[inline(always)]
fn side_of(span: Span, node: &Node) -> Option<usize> {
    (!span.overlaps(node.span)).then_some(usize::from(span.first > node.span.last))
}

#[inline(always)]
fn widen(hull: &mut Option<Span>, span: Span) {
    let old = hull.unwrap_or(span);
    let (first, last) = (old.first.min(span.first), old.last.max(span.last));
    *hull = Some(Span { first, last });
}

/// A tree that is put together from the top down, which unlike recursion takes little stack.
#[derive(Default)]
struct Builder {
    root: u32,
    /// The node, and the side of it, that the next subtree goes under.
    tip: Option<(u32, usize)>,
}

impl Transaction<'_> {
    /// The lowest range of a tree that overlaps `span`.
    #[inline(never)]
    pub fn lowest_overlap(&self, mut index: u32, span: Span) -> Result<Option<Span>> {
        let (mut lowest, mut depth) = (None, 0);
        while index != 0 {
            let node = self.node(index, depth)?;
            let side = side_of(span, &node);
            if side.is_none() {
                lowest = Some(node.span);
                if node.span.first <= span.first {
                    break;
                }
            }
            index = node.children[side.unwrap_or(LOW)];
            depth += 1;
        }
        Ok(lowest)
    }

    /// [`Self::assign`] for the trees alone.
    pub(super) fn assign_in_trees(
        &mut self,
        roots: &mut [u32; 2],
        span: Span,
        mode: Option<Mode>,
    ) -> Result<bool> {
        let mut weakened = false;
        for other in [Mode::Read, Mode::Write] {
            let root = &mut roots[other as usize];
            if *root != 0 && Some(other) != mode {
                let mut removed = None;
                *root = self.cut(*root, span, &mut removed)?;
                if let Some(removed) = removed {
                    weakened |= mode != Some(Mode::Write);
                    if !span.covers(removed) {
                        for remnant in removed.without(span) {
                            *root = self.add(*root, remnant)?;
                        }
                    }
                }
            }
        }
        if let Some(mode) = mode {
            let root = &mut roots[mode as usize];
            let mut merged = Some(span);
            if *root != 0 {
                *root = self.cut(*root, span.widened(), &mut merged)?;
            }
            *root = self.add(*root, merged.unwrap_or(span))?;
        }
        Ok(weakened)
    }

    /// Puts a whole tree aside. `allocate` takes it apart as nodes are needed.
    pub fn discard_tree(&mut self, root: u32) -> Result {
        match root {
            0 => Ok(()),
            _ => self.discard(root, self.node(root, 0)?.children),
        }
    }

    fn discard(&mut self, index: u32, children: [u32; 2]) -> Result {
        let span = Span::new(self.state.discarded.into(), 0);
        self.state.discarded = index;
        self.write(index, Node { span, children })
    }

    #[inline(always)]
    fn allocate(&mut self) -> Result<u32> {
        let index = self.state.discarded;
        if index == 0 {
            return self.allocate_fresh();
        }
        if !self.state.has_node(index) {
            return Err(Error::Damaged);
        }
        let node: Node = self.read(index)?;
        self.state.discarded = node.span.first as u32;
        if node.children != [0, 0] {
            self.discard_tree(node.children[LOW])?;
            self.discard_tree(node.children[HIGH])?;
        }
        Ok(index)
    }

    #[cold]
    fn allocate_fresh(&mut self) -> Result<u32> {
        let capacity = self.state.capacity;
        if self.state.nodes == capacity {
            let more = (capacity / 2)
                .next_multiple_of(CELLS_PER_PAGE)
                .min(MAX_RANGES - capacity);
            if more == 0 {
                return Err(Error::Full);
            }
            if capacity == FIRST_CAPACITY {
                // Deeper trees need more than the journal's first page.
                self.backing.reserve(JOURNAL, OWNERS - JOURNAL)?;
            }
            self.backing.reserve(NODES + capacity, more)?;
            self.state.capacity += more;
        }
        self.state.nodes += 1;
        Ok(NODES + self.state.nodes - 1)
    }

    #[inline(always)]
    fn node(&self, index: u32, depth: u32) -> Result<Node> {
        if !self.state.has_node(index) || depth > MAX_DEPTH {
            return Err(Error::Damaged);
        }
        let node: Node = self.read(index)?;
        let is_sound = node.span.is_possible();
        is_sound.then_some(node).ok_or(Error::Damaged)
    }

    /// Puts `subtree` at the tip, and returns the root.
    fn attach(&mut self, tree: &mut Builder, subtree: u32) -> Result<u32> {
        match tree.tip {
            Some((parent, side)) => _ = self.relink(parent, self.read(parent)?, side, subtree)?,
            None => tree.root = subtree,
        }
        Ok(tree.root)
    }

    /// Attaches a node, and makes its `side` the tip.
    fn extend(&mut self, tree: &mut Builder, index: u32, side: usize) -> Result {
        self.attach(tree, index)?;
        tree.tip = Some((index, side));
        Ok(())
    }

    fn relink(&mut self, index: u32, mut node: Node, side: usize, child: u32) -> Result<u32> {
        if node.children[side] != child {
            node.children[side] = child;
            self.write(index, node)?;
        }
        Ok(index)
    }

    /// Follows `turn` down from `root` until it says stop, and puts what `replace` makes of the
    /// subtree there in its place. Returns the new root.
    #[inline(always)]
    fn replace_subtree(
        &mut self,
        root: u32,
        turn: impl Fn(u32, &Node) -> Option<usize>,
        replace: impl FnOnce(&mut Self, Option<(u32, Node)>) -> Result<u32>,
    ) -> Result<u32> {
        let (mut index, mut parent, mut found, mut depth) = (root, None, None, 0);
        while index != 0 {
            let node = self.node(index, depth)?;
            let Some(side) = turn(index, &node) else {
                found = Some((index, node));
                break;
            };
            parent = Some((index, side));
            index = node.children[side];
            depth += 1;
        }
        let subtree = replace(self, found)?;
        let Some((parent, side)) = parent else {
            return Ok(subtree);
        };
        if subtree != index {
            self.relink(parent, self.read(parent)?, side, subtree)?;
        }
        Ok(root)
    }

    /// Removes every range that overlaps `span`, and widens `removed` to cover them.
    fn cut(&mut self, root: u32, span: Span, removed: &mut Option<Span>) -> Result<u32> {
        let remove = |txn: &mut Self, found: Option<(u32, Node)>| {
            let Some((index, node)) = found else {
                return Ok(0);
            };
            widen(removed, node.span);
            txn.discard(index, [0, 0])?;
            let [mut low, mut high] = node.children;
            if low != 0 && span.first < node.span.first {
                low = txn.trim(low, span, LOW, removed)?;
            }
            if high != 0 && span.last > node.span.last {
                high = txn.trim(high, span, HIGH, removed)?;
            }
            if low == 0 || high == 0 {
                Ok(low | high)
            } else {
                txn.join([low, high])
            }
        };
        self.replace_subtree(root, |_, node| side_of(span, node), remove)
    }

    /// `cut` for a tree in which nothing survives except on the `kept` side of `span`.
    fn trim(
        &mut self,
        mut index: u32,
        span: Span,
        kept: usize,
        removed: &mut Option<Span>,
    ) -> Result<u32> {
        let (mut rest, mut depth) = (Builder::default(), 0);
        while index != 0 {
            let node = self.node(index, depth)?;
            let inner = node.children[1 - kept];
            if span.overlaps(node.span) {
                widen(removed, node.span);
                self.discard(index, [inner, 0])?;
                index = node.children[kept];
            } else {
                self.extend(&mut rest, index, 1 - kept)?;
                index = inner;
            }
            depth += 1;
        }
        self.attach(&mut rest, 0)
    }

    fn join(&mut self, mut trees: [u32; 2]) -> Result<u32> {
        let (mut joined, mut depth) = (Builder::default(), 0);
        while !trees.contains(&0) {
            let top = usize::from(rank(trees[HIGH]) > rank(trees[LOW]));
            let node = self.node(trees[top], depth)?;
            self.extend(&mut joined, trees[top], 1 - top)?;
            trees[top] = node.children[1 - top];
            depth += 1;
        }
        self.attach(&mut joined, trees[LOW] | trees[HIGH])
    }

    /// Adds a range that overlaps none in the tree.
    pub(super) fn add(&mut self, root: u32, span: Span) -> Result<u32> {
        let new = self.allocate()?;
        let turn = |index, node: &Node| {
            (rank(index) > rank(new)).then_some(usize::from(span.first > node.span.last))
        };
        self.replace_subtree(root, turn, |txn, found| {
            let children = match found {
                Some((index, _)) => txn.split(index, span)?,
                None => [0, 0],
            };
            txn.write(new, Node { span, children }).map(|()| new)
        })
    }

    fn split(&mut self, mut index: u32, at: Span) -> Result<[u32; 2]> {
        let (mut halves, mut depth) = ([Builder::default(), Builder::default()], 0);
        while index != 0 {
            let node = self.node(index, depth)?;
            let side = side_of(at, &node).ok_or(Error::Damaged)?;
            self.extend(&mut halves[1 - side], index, side)?;
            index = node.children[side];
            depth += 1;
        }
        let [low, high] = &mut halves;
        Ok([self.attach(low, 0)?, self.attach(high, 0)?])
    }
}
