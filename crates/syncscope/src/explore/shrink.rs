//! Makes a schedule as simple as it can be while the run still ends the same way.
//!
//! An edited schedule is only a wish: the run follows what it can of it, and what it really did
//! replaces the best so far if that is simpler.

use std::collections::{BTreeSet, HashSet};
use std::time::{Duration, Instant};

use rsync_posix_explorer_protocol::{Segment, Stop, Wake};

use super::job::Job;
use super::run::{Order, Result, Run, Schedule};
use super::search::{Sample, digest};

const SMALL_RUNS: u64 = 600;
const SMALL_STEPS: u64 = 400_000;
const SMALL_OVERTIME: u32 = 5;
/// How many later places are tried for a segment.
const PLACES: usize = 16;
const FRESH_RUNS: u64 = 200;
const FRESH_STARTS: u32 = 4;

/// Most important first: whether threads are held up, spurious wake-ups, preemptions, switches.
type Cost = (bool, usize, usize, usize);

fn cost(run: &Run, schedule: &Schedule) -> Cost {
    let spurious = schedule
        .segments
        .iter()
        .filter(|it| Wake::from(it.wake) == Wake::Spurious)
        .count();
    (
        run.summary.delay_ns > 0,
        spurious,
        schedule.preemptions(),
        schedule.switches(),
    )
}

/// How long a run may take that is much like `run`.
pub fn time_limit(run: &Run) -> Duration {
    run.time * 20 + Duration::from_secs(5)
}

/// A busy machine must not make for a worse story, so a small amount of work may take longer.
struct Budget {
    start: Instant,
    time: Duration,
    runs: u64,
    steps: u64,
}

impl Budget {
    fn new(time: Duration) -> Self {
        Self {
            start: Instant::now(),
            time,
            runs: 0,
            steps: 0,
        }
    }

    fn is_left(&self) -> bool {
        let is_small = self.runs < SMALL_RUNS && self.steps < SMALL_STEPS;
        self.start.elapsed() < self.time * if is_small { SMALL_OVERTIME } else { 1 }
    }

    fn run(&mut self, job: &mut Job, order: Order) -> Result<Run> {
        let run = job.run(order, || !self.is_left())?;
        (self.runs, self.steps) = (self.runs + 1, self.steps.saturating_add(run.summary.steps));
        Ok(run)
    }
}

struct Shrinker<'a, 'b> {
    job: &'a mut Job<'b>,
    best: &'a mut Sample,
    keeps_output: bool,
    budget: &'a mut Budget,
    tried: HashSet<u64>,
}

/// `best` is valid even if this fails.
pub fn shrink(job: &mut Job, best: &mut Sample, keeps_output: bool, time: Duration) -> Result<()> {
    descend(job, best, keeps_output, &mut Budget::new(time))?;
    // No edit moves a preemption, so another failing run may shrink further.
    let (mut budget, mut starts) = (Budget::new(time / 10), 0);
    for number in 1..=FRESH_RUNS {
        if best.schedule.preemptions() <= 1 || starts == FRESH_STARTS || !budget.is_left() {
            break;
        }
        let seed = digest((best.number, number));
        let run = budget.run(
            job,
            Order::Search {
                seed,
                number,
                max_steps: best.run.max_steps,
            },
        )?;
        if run.ending == best.run.ending && (!keeps_output || job.printed() == best.printed) {
            let mut other = Sample {
                run,
                schedule: job.schedule(&run),
                printed: job.printed(),
                ..*best
            };
            descend(job, &mut other, keeps_output, &mut budget)?;
            starts += 1;
            if cost(&other.run, &other.schedule) < cost(&best.run, &best.schedule) {
                *best = other;
            }
        }
    }
    Ok(())
}

fn descend(
    job: &mut Job,
    best: &mut Sample,
    keeps_output: bool,
    budget: &mut Budget,
) -> Result<()> {
    let mut shrinker = Shrinker {
        job,
        best,
        keeps_output,
        budget,
        tried: HashSet::new(),
    };
    shrinker.attempt(Vec::new())?;
    while shrinker.drop_stretches()?
        | shrinker.drop_threads()?
        | shrinker.lengthen()?
        | shrinker.postpone()?
    {}
    Ok(())
}

impl Shrinker<'_, '_> {
    fn segments(&self) -> &[Segment] {
        &self.best.schedule.segments
    }

    fn has_time(&self) -> bool {
        self.budget.is_left()
    }

    fn attempt(&mut self, segments: Vec<Segment>) -> Result<bool> {
        if !self.has_time() || !self.tried.insert(digest(&segments)) {
            return Ok(false);
        }
        let wish = Schedule {
            segments,
            ..self.best.schedule
        };
        let run = self.budget.run(self.job, Order::Try(&wish))?;
        let schedule = self.job.schedule(&run);
        if run.ending != self.best.run.ending
            || cost(&run, &schedule) >= cost(&self.best.run, &self.best.schedule)
        {
            return Ok(false);
        }
        let printed = self.job.printed();
        if self.keeps_output && printed != self.best.printed {
            return Ok(false);
        }
        (self.best.run, self.best.schedule, self.best.printed) = (run, schedule, printed);
        Ok(true)
    }

    /// Leaves a thread to the end.
    fn drop_threads(&mut self) -> Result<bool> {
        let threads: BTreeSet<u32> = self
            .segments()
            .iter()
            .map(|segment| segment.thread)
            .collect();
        let mut has_gained = false;
        for thread in threads {
            has_gained |= self.attempt(
                self.segments()
                    .iter()
                    .filter(|it| it.thread != thread)
                    .copied()
                    .collect(),
            )?;
        }
        Ok(has_gained)
    }

    /// Leaves their work to later segments, or lets their threads run on: halves first, then
    /// quarters, down to single segments.
    fn drop_stretches(&mut self) -> Result<bool> {
        let (mut length, mut has_gained) = (self.segments().len(), false);
        while length > 1 {
            length = length.div_ceil(2);
            let mut end = self.segments().len();
            while end > 0 && self.has_time() {
                let stretch = end.saturating_sub(length)..end;
                let (mut without, mut unbroken) =
                    (self.segments().to_vec(), self.segments().to_vec());
                without.drain(stretch.clone());
                unbroken[stretch.clone()]
                    .iter_mut()
                    .filter(|it| it.stop.is_preemption())
                    .for_each(|it| it.stop = Stop::BLOCKED);
                has_gained |= self.attempt(without)?
                    || (unbroken != self.segments() && self.attempt(unbroken)?);
                end = stretch.start.min(self.segments().len());
            }
        }
        Ok(has_gained)
    }

    /// Moves a segment to where its thread may have to wait, and so needs no preemption.
    fn postpone(&mut self) -> Result<bool> {
        let mut has_gained = false;
        for index in (0..self.segments().len()).rev() {
            if !self.has_time()
                || !self
                    .segments()
                    .get(index)
                    .is_some_and(|it| it.stop.is_preemption())
            {
                continue;
            }
            let mut others = self.segments().to_vec();
            let moved = Segment {
                stop: Stop::BLOCKED,
                ..others.remove(index)
            };
            let later = (index..others.len()).take_while(|&at| others[at].thread != moved.thread);
            for at in later
                .filter(|&at| !others[at].stop.is_preemption())
                .take(PLACES)
            {
                if self.attempt([&others[..=at], &[moved], &others[at + 1..]].concat())? {
                    has_gained = true;
                    break;
                }
            }
        }
        Ok(has_gained)
    }

    /// Has a segment do the work of its thread's next one too.
    fn lengthen(&mut self) -> Result<bool> {
        let (mut index, mut has_gained) = (0, false);
        while index < self.segments().len() && self.has_time() {
            let mut segments = self.segments().to_vec();
            let next = (index + 1..segments.len())
                .find(|&next| segments[next].thread == segments[index].thread);
            if let Some(next) = next.filter(|_| segments[index].stop.is_preemption()) {
                segments[index].stop = segments.remove(next).stop;
                has_gained |= self.attempt(segments)?;
            }
            index += 1;
        }
        Ok(has_gained)
    }
}
