//! Adds up what processes have recorded into one ranking.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::rc::Rc;
use std::time::{Duration, Instant};

use rsync_posix_detector::Recording;
use rsync_posix_detector::naming::{Namer, Symbols};
use rsync_posix_detector::report::{Frame, Lock, LockOrigin};
use rsync_posix_formats::watch::{Account, Counts, Histogram, Id, Kind, Origin, Subject};

pub type Stack = Rc<[Frame]>;

/// Times are in ticks of the time-stamp counter, which is the same in all processes.
#[derive(Clone)]
pub struct Profile {
    started: (Instant, u64),
    rows: Vec<Row>,
    index: HashMap<Key, usize>,
    /// The first row of each kind that was made at each line.
    first_from: HashMap<(Kind, Frame), usize>,
    nestings: BTreeSet<(usize, usize)>,
}

/// A variable, or all the nameless objects from one origin.
#[derive(Clone, PartialEq, Eq, Hash)]
enum Key {
    Variable(Kind, String),
    Origin(Kind, Option<LockOrigin>),
}

#[derive(Clone)]
pub struct Row {
    pub lock: Lock,
    /// How many objects it stands for; at least that many if `has_more`.
    pub objects: u64,
    pub has_more: bool,
    /// Other rows come from the same line, such as the constructor of a wrapper class.
    pub shares_site: bool,
    uses: u64,
    pub waits: u64,
    pub waited: u64,
    pub worst: u64,
    pub held: u64,
    /// From a [`Histogram`] bucket to its count.
    pub histogram: BTreeMap<usize, u64>,
    pub sites: HashMap<Stack, Site>,
}

#[derive(Clone, Copy, Default)]
pub struct Site {
    pub waits: u64,
    pub waited: u64,
    pub caused: u64,
}

/// Converts ticks to time.
#[derive(Clone, Copy)]
pub struct Clock {
    nanoseconds_per_tick: f64,
}

impl Clock {
    pub fn nanoseconds(self, ticks: u64) -> u64 {
        (ticks as f64 * self.nanoseconds_per_tick) as u64
    }
}

fn ticks() -> u64 {
    // SAFETY: every x86-64 processor has the instruction.
    unsafe { std::arch::x86_64::_rdtsc() }
}

/// The two clocks, read with no preemption in between.
fn now() -> (Instant, u64) {
    let attempt = |_| (ticks(), Instant::now(), ticks());
    let attempts: [_; 3] = std::array::from_fn(attempt);
    let (before, instant, _) = attempts
        .into_iter()
        .min_by_key(|it| it.2.wrapping_sub(it.0))
        .unwrap_or(attempts[0]);
    (instant, before)
}

impl Profile {
    pub fn new() -> Self {
        Self {
            started: now(),
            rows: Vec::new(),
            index: HashMap::new(),
            first_from: HashMap::new(),
            nestings: BTreeSet::new(),
        }
    }

    pub fn elapsed(&self) -> Duration {
        self.started.0.elapsed()
    }

    pub fn clock(&self) -> Clock {
        let (instant, ticks) = now();
        let ticks = ticks.saturating_sub(self.started.1).max(1);
        Clock {
            nanoseconds_per_tick: (instant - self.started.0).as_nanos() as f64 / ticks as f64,
        }
    }

    /// The objects that were used, most awaited first.
    pub fn ranking(&self) -> Vec<&Row> {
        let mut rows: Vec<&Row> = self.rows.iter().filter(|row| row.uses() > 0).collect();
        rows.sort_by_key(|row| std::cmp::Reverse((row.waited, row.uses())));
        rows
    }

    /// Pairs of an outer lock and one that was taken inside it.
    pub fn nestings(&self) -> impl Iterator<Item = (&Row, &Row)> {
        self.nestings
            .iter()
            .map(|&(outer, inner)| (&self.rows[outer], &self.rows[inner]))
    }

    pub fn add(&mut self, recording: &Recording, symbols: &dyn Symbols) {
        let namer = Namer::recorded(symbols, recording);
        let mut by_origin = HashMap::new();
        let mut rows = HashMap::<Id, usize>::new();
        for (id, subject) in recording.subjects.iter() {
            if let Some(index) = self.row_for(subject, namer, &mut by_origin) {
                let histogram = recording.histograms.find(Subject::histogram_key(id));
                self.rows[index].add_subject(
                    subject,
                    histogram.and_then(|id| recording.histograms.get(id)),
                );
                rows.insert(id, index);
            }
        }
        let mut stacks = HashMap::<Id, Stack>::new();
        let mut stack = |id| {
            stacks
                .entry(id)
                .or_insert_with(|| namer.recorded_stack(id).into())
                .clone()
        };
        for (_, tally) in recording.tallies.iter() {
            if let Some(&index) = rows.get(&tally.subject.get()) {
                self.rows[index].add_counts(&tally.counts, || stack(tally.stack.get()));
            }
        }
        // Holds and waits are booked when they end, which these never did or have yet to do.
        let end = ticks();
        let row_of = |account: &Account| rows.get(&account.subject.get()).copied();
        for thread in recording.threads() {
            for (hold, index) in thread
                .holds()
                .filter_map(|hold| Some((hold, row_of(&hold.account)?)))
            {
                self.rows[index].uses += 1;
                self.rows[index].held += end.saturating_sub(hold.since.get());
            }
            let since = thread.waiting_since.get();
            if let Some(index) = row_of(&thread.waiting_on).filter(|_| since != 0) {
                let site = recording
                    .tallies
                    .get(thread.waiting_on.tally.get())
                    .map_or(0, |tally| tally.stack.get());
                self.rows[index].add_open_wait(end.saturating_sub(since), stack(site));
            }
        }
        let pair = |outer, inner| Some((*rows.get(&outer)?, *rows.get(&inner)?));
        self.nestings.extend(
            recording
                .nestings
                .iter()
                .filter_map(|(_, it)| pair(it.outer.get(), it.inner.get())),
        );
    }

    fn row_for(
        &mut self,
        subject: &Subject,
        namer: Namer,
        by_origin: &mut HashMap<(Kind, Origin), usize>,
    ) -> Option<usize> {
        let (kind, address) = (
            Kind::from_number(subject.kind.get())?,
            subject.address.get(),
        );
        let origin = Origin(subject.origin.get());
        let is_variable = namer.module_at(address).is_some() || origin.name() != 0;
        if let Some(&index) = by_origin.get(&(kind, origin)).filter(|_| !is_variable) {
            return Some(index);
        }
        let mut lock = namer.lock(kind, address, Some(origin));
        let key = match is_variable {
            true => Key::Variable(kind, format!("{} {:?}", lock.location, lock.name)),
            false => Key::Origin(kind, lock.origin.clone()),
        };
        let index = *self.index.entry(key).or_insert_with(|| {
            lock.id = format!("object-{}", self.rows.len());
            if !is_variable {
                lock.location.clear();
            }
            self.rows.push(Row::new(lock));
            self.rows.len() - 1
        });
        if !is_variable {
            by_origin.insert((kind, origin), index);
            self.note_site(index);
        }
        Some(index)
    }

    fn note_site(&mut self, index: usize) {
        let lock = &self.rows[index].lock;
        let Some(site) = lock.origin.as_ref().map(|it| it.stack[0].clone()) else {
            return;
        };
        let first = *self.first_from.entry((lock.kind, site)).or_insert(index);
        if first != index {
            self.rows[first].shares_site = true;
            self.rows[index].shares_site = true;
        }
    }
}

impl Row {
    fn new(lock: Lock) -> Self {
        let (histogram, sites) = Default::default();
        Self {
            lock,
            objects: 0,
            has_more: false,
            shares_site: false,
            uses: 0,
            waits: 0,
            waited: 0,
            worst: 0,
            held: 0,
            histogram,
            sites,
        }
    }

    fn add_subject(&mut self, subject: &Subject, histogram: Option<&Histogram>) {
        if subject.address.get() != 0 {
            self.objects += 1;
        }
        self.has_more |= subject.address.get() == 0 && subject.members.get() > Subject::MAX_MEMBERS;
        self.worst = self.worst.max(subject.worst_wait.get());
        self.add_counts(&subject.rest, || Rc::from([]));
        for (bucket, count) in histogram.iter().flat_map(|it| &it.0).enumerate() {
            if count.get() > 0 {
                *self.histogram.entry(bucket).or_default() += count.get();
            }
        }
    }

    fn add_counts(&mut self, counts: &Counts, stack: impl FnOnce() -> Stack) {
        self.uses += counts.uses.get();
        self.held += counts.held.get();
        let site = Site {
            waits: counts.waits.get(),
            waited: counts.waited.get(),
            caused: counts.caused.get(),
        };
        if site.waits > 0 || site.caused > 0 {
            self.add_site(stack(), site);
        }
    }

    fn add_open_wait(&mut self, ticks: u64, stack: Stack) {
        self.worst = self.worst.max(ticks);
        *self
            .histogram
            .entry(Histogram::bucket_of(ticks))
            .or_default() += 1;
        self.add_site(
            stack,
            Site {
                waits: 1,
                waited: ticks,
                caused: 0,
            },
        );
    }

    fn add_site(&mut self, stack: Stack, site: Site) {
        self.waits += site.waits;
        self.waited += site.waited;
        self.sites.entry(stack).or_default().add(site);
    }

    /// Acquisitions or, for objects that nobody holds, calls that could have waited.
    pub fn uses(&self) -> u64 {
        self.uses.max(self.waits)
    }

    pub fn contended_share(&self) -> f64 {
        self.waits as f64 / self.uses().max(1) as f64
    }

    /// The wait that `percent` of the waits did not exceed.
    pub fn percentile(&self, percent: u64) -> u64 {
        let count = self.histogram.values().sum::<u64>();
        let rank = (count * percent).div_ceil(100);
        let mut seen = 0;
        let bucket = self.histogram.iter().find(|(_, count)| {
            seen += **count;
            seen >= rank
        });
        match bucket.map(|(&bucket, _)| Histogram::ticks_of(bucket)) {
            Some(ticks) if rank < count => ticks.start.midpoint(ticks.end).min(self.worst),
            _ => self.worst,
        }
    }

    /// The sites for which `weight` is not 0, heaviest first, told apart by `depth` frames.
    pub fn top_sites(&self, depth: usize, weight: fn(&Site) -> u64) -> Vec<(&[Frame], Site)> {
        let mut merged = HashMap::<&[Frame], Site>::new();
        for (stack, &site) in self.sites.iter().filter(|(_, site)| weight(site) > 0) {
            merged
                .entry(&stack[..depth.min(stack.len())])
                .or_default()
                .add(site);
        }
        let mut sites: Vec<_> = merged.into_iter().collect();
        sites.sort_by_key(|(_, site)| std::cmp::Reverse(weight(site)));
        sites
    }
}

impl Site {
    fn add(&mut self, other: Self) {
        self.waits += other.waits;
        self.waited += other.waited;
        self.caused += other.caused;
    }
}
