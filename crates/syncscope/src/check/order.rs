//! Finds nestings of locks that would deadlock if threads ran them at the same time.
//!
//! That takes a ring of nestings in which each wants a lock that the next holds in a way that
//! keeps it out, and no two of which hold a lock that keeps the other out.

use std::collections::{HashMap, HashSet};

use rsync_posix_formats::watch::{Id, Kind};

/// How many pairs of nestings a search may compare: a second or two.
const EFFORT: u64 = 30_000_000;
/// What judging one cycle counts for.
const EFFORT_PER_CYCLE: u64 = 1_000;

#[derive(Clone, Copy)]
pub struct Access {
    pub lock: u64,
    pub kind: Kind,
    pub stack: Id,
    /// A mutex used as a semaphore. Its taker is not who releases it, so it closes no ring.
    pub is_signal: bool,
}

impl Access {
    fn excludes(&self, other: &Self) -> bool {
        self.lock == other.lock && self.kind.excludes(other.kind)
    }
}

pub struct Nesting {
    pub held: Vec<Access>,
    pub wanted: Access,
}

impl Nesting {
    /// Which of its held locks keeps `other` waiting.
    fn blocks(&self, other: &Self) -> Option<usize> {
        self.held
            .iter()
            .position(|held| !held.is_signal && held.excludes(&other.wanted))
    }

    fn can_overlap(&self, other: &Self) -> bool {
        !self
            .held
            .iter()
            .any(|ours| other.held.iter().any(|theirs| ours.excludes(theirs)))
    }

    fn sites(&self) -> Vec<Id> {
        self.held
            .iter()
            .chain([&self.wanted])
            .map(|access| access.stack)
            .collect()
    }
}

/// A nesting in a cycle, and which of its held locks the one before it wants.
pub struct Link {
    pub nesting: usize,
    pub held: usize,
}

/// Offers `judge` a shortest cycle through each nesting. Once it has accepted one, other cycles
/// from the same call sites are skipped. Returns false if the search was cut short.
pub fn find_cycles(nestings: &[Nesting], mut judge: impl FnMut(&[Link]) -> bool) -> bool {
    let mut search = Search {
        nestings,
        holders: holders_on_cycles(nestings),
        effort: 0,
    };
    let mut accepted_sites = HashSet::new();
    for (start, nesting) in nestings.iter().enumerate() {
        if search.effort > EFFORT {
            return false;
        }
        if !search.holders.contains_key(&nesting.wanted.lock)
            || accepted_sites.contains(&nesting.sites())
        {
            continue;
        }
        if let Some(cycle) = search.cycle_through(start) {
            search.effort += EFFORT_PER_CYCLE;
            if judge(&cycle) {
                accepted_sites.extend(cycle.iter().map(|link| nestings[link.nesting].sites()));
            }
        }
    }
    true
}

/// The nestings that hold each lock, without the locks that no cycle leads to. A program with one
/// consistent order has none left.
fn holders_on_cycles(nestings: &[Nesting]) -> HashMap<u64, Vec<usize>> {
    let mut holders = HashMap::<u64, Vec<usize>>::new();
    let mut arrows_in = HashMap::<u64, usize>::new();
    for (index, nesting) in nestings.iter().enumerate() {
        for held in &nesting.held {
            holders.entry(held.lock).or_default().push(index);
        }
        *arrows_in.entry(nesting.wanted.lock).or_default() += nesting.held.len();
    }
    let mut outermost: Vec<u64> = holders
        .keys()
        .copied()
        .filter(|lock| !arrows_in.contains_key(lock))
        .collect();
    while let Some(lock) = outermost.pop() {
        for index in holders.remove(&lock).unwrap_or_default() {
            let wanted = nestings[index].wanted.lock;
            let arrows = arrows_in.entry(wanted).or_default();
            *arrows -= 1;
            outermost.extend((*arrows == 0).then_some(wanted));
        }
    }
    holders
}

struct Search<'a> {
    nestings: &'a [Nesting],
    holders: HashMap<u64, Vec<usize>>,
    effort: u64,
}

impl Search<'_> {
    fn cycle_through(&mut self, start: usize) -> Option<Vec<Link>> {
        let nestings = self.nestings;
        // Breadth first. Each entry is a nesting and the entry that it keeps waiting.
        let mut reached: Vec<(usize, Option<usize>)> = vec![(start, None)];
        let mut seen = HashSet::from([start]);
        let mut position = 0;
        while let Some(&(current, _)) = reached.get(position) {
            let mut path: Vec<usize> = std::iter::successors(Some(position), |&at| reached[at].1)
                .map(|at| reached[at].0)
                .collect();
            for &next in self
                .holders
                .get(&nestings[current].wanted.lock)
                .into_iter()
                .flatten()
            {
                self.effort += path.len() as u64;
                let fits = nestings[next].blocks(&nestings[current]).is_some()
                    && path
                        .iter()
                        .all(|&earlier| nestings[earlier].can_overlap(&nestings[next]));
                if !fits || !seen.insert(next) {
                    continue;
                }
                if nestings[start].blocks(&nestings[next]).is_some() {
                    path.reverse();
                    path.push(next);
                    return self.links(&path);
                }
                reached.push((next, Some(position)));
            }
            position += 1;
        }
        None
    }

    fn links(&self, ring: &[usize]) -> Option<Vec<Link>> {
        let predecessors = ring.iter().cycle().skip(ring.len() - 1);
        let link = |(&nesting, &before): (&usize, &usize)| {
            Some(Link {
                nesting,
                held: self.nestings[nesting].blocks(&self.nestings[before])?,
            })
        };
        ring.iter().zip(predecessors).map(link).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Each word is a nesting whose last letter is wanted. Lower case takes the lock to read.
    fn cycle_lengths(words: &str) -> Vec<usize> {
        let nesting = |(stack, word): (Id, &str)| {
            let access = |letter: u8| Access {
                lock: letter.to_ascii_uppercase().into(),
                kind: if letter.is_ascii_lowercase() {
                    Kind::ReadLock
                } else {
                    Kind::WriteLock
                },
                stack,
                is_signal: letter == b'S',
            };
            let mut held: Vec<Access> = word.bytes().map(access).collect();
            Nesting {
                wanted: held.pop().unwrap(),
                held,
            }
        };
        let nestings: Vec<Nesting> = (1..).zip(words.split(' ')).map(nesting).collect();
        let mut lengths = Vec::new();
        assert!(find_cycles(&nestings, |cycle| {
            lengths.push(cycle.len());
            true
        }));
        lengths
    }

    #[test]
    fn rings_are_found_once() {
        assert_eq!(cycle_lengths("AB BA"), [2]);
        assert_eq!(cycle_lengths("AB BC CD DE EA"), [5]);
        assert_eq!(cycle_lengths("AB BA CD DC"), [2, 2]);
        assert_eq!(cycle_lengths("aB bA"), [2]);
        assert_eq!(cycle_lengths("gAB gBA"), [2], "a gate that both only read");
        assert_eq!(cycle_lengths("GAB HBA"), [2], "different gates");
    }

    #[test]
    fn harmless_orders_are_not() {
        for words in [
            "AB BC AC",
            "GAB GBA",
            "GAB HAB GHBA",
            "GAB BC GCA",
            "ab ba",
            "Ab bA",
            "AS SA",
        ] {
            assert_eq!(cycle_lengths(words), [0; 0], "{words}");
        }
    }
}
