//! Chooses a new schedule. Each run draws one method and its parameters from the seed.
//!
//! Threads that are alike form a group, which counts as one when choosing. So a thread that differs
//! from a hundred others is as likely to run as all of them together.

use fastrand::Rng;
use rsync_posix_explorer_protocol::{Lessons, Wake};
use rustc_hash::FxHashMap;

use crate::choice::Choice;
use crate::thread::{Id, Point, PointKind, Thread};
use crate::{region, sites, sys};

/// Beyond this many, a run's preemptions only cost time.
const MAX_PREEMPTIONS: u32 = 5000;
const MANY_PLACES: u64 = 40;
const MAX_SPURIOUS: u32 = 3;
/// The distance between the priorities of groups, within which their threads differ.
const BAND: i64 = 1 << 20;

enum Method {
    /// Threads run in order, each until it waits. This is the first run.
    Plain,
    /// PCT (Burckhardt et al., 2010): random priorities, and the running thread's drops at a few
    /// steps that are drawn beforehand.
    Pct { changes: Vec<u64> },
    /// The same, but a drop is likeliest the first time that a group comes to a place in the code.
    Places { chance: f64 },
    /// Partial-order sampling (Yuan et al., 2018): each step has a random priority, which is drawn
    /// again when another thread has used the same object.
    PartialOrder,
    /// Every thread's drops at its own `step`th choice, so that threads which are alike gather at one
    /// place. A deadlock of many philosophers needs that.
    Gathering { step: u32 },
    /// A random walk, which favours the moment after a write.
    Walk { chance: f64 },
}

#[derive(Clone, Copy)]
enum Grouping {
    None,
    Routine,
    /// By the code that a thread ran in the first run, since all of C++'s and Rust's start alike.
    Behaviour,
}

pub struct Strategy {
    /// After so many steps the thread that has waited longest gets the turn.
    pub quantum: u64,
    random: Rng,
    method: Method,
    grouping: Grouping,
    /// The chance, at a choice, that deadlines may pass early.
    haste: f64,
    /// Static variables are likelier to be the program's own than what a runtime keeps on the heap.
    favours_variables: bool,
    groups: Vec<u64>,
    priorities: Vec<i64>,
    steps: Vec<u32>,
    group_priorities: FxHashMap<u64, i64>,
    lowest: i64,
    visits: FxHashMap<u64, u32>,
    choices: u64,
    preemptions: u32,
    spurious: u32,
    is_yielding: bool,
}

fn pick<T: Copy>(random: &mut Rng, options: &[T]) -> T {
    options[random.usize(..options.len())]
}

impl Strategy {
    pub fn new(lessons: &Lessons) -> Self {
        let plan = region::plan();
        let mut random = Rng::with_seed(plan.seed);
        let method = match random.u32(..12) {
            _ if plan.number == 0 => Method::Plain,
            0..2 => Method::Pct {
                changes: (0..random.u32(..5))
                    .map(|_| random.u64(1..=lessons.choices.max(1)))
                    .collect(),
            },
            2..6 => Method::Places {
                chance: (pick(&mut random, &[0.5, 1.0, 2.0, 4.0]) / lessons.places.max(1) as f64)
                    .min(0.5),
            },
            6..8 => Method::PartialOrder,
            8..10 => {
                let most = pick(&mut random, &[4, 8, 24]);
                Method::Gathering {
                    step: random.u32(1..=most),
                }
            }
            _ => Method::Walk {
                chance: pick(&mut random, &[0.5, 0.2, 0.05, 0.01]),
            },
        };
        let is_plain = matches!(method, Method::Plain);
        let mut strategy = Self {
            quantum: if is_plain {
                20_000
            } else {
                pick(&mut random, &[500, 5000, 20_000])
            },
            grouping: pick(
                &mut random,
                &[
                    Grouping::None,
                    Grouping::Routine,
                    Grouping::Behaviour,
                    Grouping::Behaviour,
                ],
            ),
            haste: if is_plain {
                0.0
            } else {
                pick(&mut random, &[0.0, 0.1, 0.5, 1.0])
            },
            favours_variables: lessons.places > MANY_PLACES && random.bool(),
            random,
            method,
            groups: Vec::new(),
            priorities: Vec::new(),
            steps: Vec::new(),
            group_priorities: FxHashMap::default(),
            lowest: 0,
            visits: FxHashMap::default(),
            choices: 0,
            preemptions: 0,
            spurious: 0,
            is_yielding: false,
        };
        strategy.add_thread(0, lessons);
        strategy
    }

    pub fn add_thread(&mut self, routine: usize, lessons: &Lessons) {
        let id = self.groups.len();
        let group = match self.grouping {
            Grouping::None => id as u64,
            Grouping::Routine => routine as u64,
            Grouping::Behaviour => sys::digest((routine, lessons.behaviours.get(id))),
        };
        let band = *self
            .group_priorities
            .entry(group)
            .or_insert_with(|| self.random.i64(1..BAND) * BAND);
        self.groups.push(group);
        self.steps.push(0);
        self.priorities.push(match self.method {
            Method::Plain => BAND * BAND - id as i64,
            Method::PartialOrder => self.random.i64(0..BAND * BAND),
            _ => band + self.random.i64(0..BAND),
        });
    }

    pub fn promote(&mut self, id: Id) {
        self.priorities[id] = self
            .priorities
            .iter()
            .max()
            .map_or(0, |highest| highest + 1);
    }

    fn demote(&mut self, id: Id) {
        self.lowest -= BAND;
        self.priorities[id] = self.lowest;
    }

    fn demote_with_group(&mut self, id: Id) {
        self.lowest -= BAND;
        self.group_priorities.insert(self.groups[id], self.lowest);
        for other in (0..self.groups.len()).filter(|&other| self.groups[other] == self.groups[id]) {
            self.priorities[other] = self.lowest + self.random.i64(0..BAND);
        }
    }

    pub fn wants_switch(
        &mut self,
        point: &Point,
        threads: &[Thread],
        me: Id,
        lessons: &mut Lessons,
        has_news: bool,
    ) -> bool {
        let is_plain = matches!(self.method, Method::Plain);
        self.is_yielding = point.kind == PointKind::Spin
            || (point.kind == PointKind::Yield && (is_plain || self.random.u32(..4) != 0));
        if self.is_yielding {
            self.demote(me);
            return true;
        }
        if point.kind == PointKind::Quiet || self.preemptions > MAX_PREEMPTIONS {
            return false;
        }
        let group = if is_plain {
            threads[me].routine as u64
        } else {
            self.groups[me]
        };
        let visits = self
            .visits
            .entry(sys::digest((group, point.place)))
            .or_default();
        *visits += 1;
        let visits = f64::from(*visits);
        self.choices += 1;
        lessons.choices = self.choices;
        if !matches!(self.grouping, Grouping::None) || is_plain {
            lessons.places = self.visits.len() as u64;
        }
        let weight = if threads[me].has_just_written {
            2.0
        } else {
            1.0
        } * if self.favours_variables && sites::is_in_own_module(point.object) {
            5.0
        } else {
            1.0
        };
        let is_demoted = match &self.method {
            Method::Plain => return false,
            Method::Pct { changes } => changes.contains(&self.choices),
            Method::Places { chance } => self.random.f64() < chance * weight / visits,
            Method::Walk { chance } => {
                return self.random.f64() < chance * weight * (16.0 / visits).min(1.0);
            }
            Method::Gathering { step } => {
                self.steps[me] += 1;
                if self.steps[me] != *step {
                    return has_news;
                }
                self.demote(me);
                return true;
            }
            Method::PartialOrder => {
                self.redraw(threads, me);
                return true;
            }
        };
        if is_demoted && self.random.u32(..3) == 0 {
            self.demote(me);
        } else if is_demoted {
            self.demote_with_group(me);
            self.is_yielding = true;
        }
        is_demoted || has_news
    }

    fn redraw(&mut self, threads: &[Thread], me: Id) {
        let object = threads[me].object;
        for (id, thread) in threads.iter().enumerate() {
            if id == me || (object != 0 && thread.object == object) {
                self.priorities[id] = self.random.i64(0..BAND * BAND);
            }
        }
    }

    pub fn choose(&mut self, mut choices: Vec<Choice>, threads: &[Thread], me: Id) -> Choice {
        let is_hasty = self.random.f64() < self.haste;
        let is_flighty = self.spurious < MAX_SPURIOUS
            && !matches!(self.method, Method::Plain)
            && self.random.u32(..4) == 0;
        choices.retain(|it| {
            it.is_natural()
                || if it.wake == Wake::Spurious {
                    is_flighty
                } else {
                    is_hasty
                }
        });
        let mut prefer = |wanted: &dyn Fn(&Choice) -> bool| {
            if choices.iter().any(wanted) {
                choices.retain(wanted);
            }
        };
        prefer(&|it| !it.is_looping);
        let is_walk = matches!(self.method, Method::Walk { .. });
        if std::mem::take(&mut self.is_yielding) || (is_walk && threads[me].wait.is_none()) {
            prefer(&|it| it.thread != me);
        }
        // Or a thread that polls would use up the delay that is allowed.
        if threads[me]
            .wait
            .as_ref()
            .is_some_and(|wait| wait.deadline.is_some())
            && self.random.bool()
        {
            self.demote(me);
        }
        if is_walk {
            let key = |it: &Choice| (self.groups[it.thread], threads[it.thread].place);
            let mut keys: Vec<_> = choices.iter().map(key).collect();
            keys.sort_unstable();
            keys.dedup();
            let chosen = pick(&mut self.random, &keys);
            choices.retain(|it| key(it) == chosen);
            choices = vec![pick(&mut self.random, &choices)];
        }
        let choice = *choices
            .iter()
            .max_by_key(|it| self.priorities[it.thread])
            .expect("there is always a choice");
        self.spurious += u32::from(choice.wake == Wake::Spurious);
        self.preemptions += u32::from(choice.thread != me && threads[me].wait.is_none());
        choice
    }
}
