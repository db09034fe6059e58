//! The state of a run: its threads, what they wait for, and the virtual clock.

use libc::c_int;
use rsync_posix_explorer_protocol::{Lessons, Record, Segment, Stop};
use rustc_hash::FxHashMap;

use crate::guide::Guide;
use crate::ledgers::{Races, Spins, Trace};
use crate::queue::Queues;
use crate::strategy::Strategy;
use crate::thread::{Id, On, Thread};
use crate::{region, sites, sys};

pub struct World {
    pub threads: Vec<Thread>,
    /// Those that have not ended.
    pub live: Vec<Id>,
    /// The one that has the turn.
    pub me: Id,
    /// Nanoseconds since the run began.
    pub clock: u64,
    /// How much of that was work rather than waiting.
    pub work: u64,
    pub alarm: Option<Alarm>,
    /// The program has dealings with something that keeps real time, so its waits must take some.
    pub has_peers: bool,
    /// A thread has unlocked another's mutex, so an owner's waits prove nothing.
    pub lends_locks: bool,
    /// Some thread has become able to run since the last choice.
    pub has_news: bool,
    /// The step at which the thread that had waited longest was last given the turn.
    pub last_relief: u64,
    pub last_cycle_check: u64,
    /// A thread that has ended, and the word which the kernel clears when it is gone.
    pub dying: Option<(c_int, usize)>,
    /// Named semaphores that other processes can still open.
    pub public_semaphores: Vec<(Vec<u8>, usize)>,
    pub unlinked_semaphores: Vec<usize>,
    /// Those that only this process uses.
    pub barriers: FxHashMap<usize, Barrier>,
    pub random: fastrand::Rng,
    pub chooser: Chooser,
    pub queues: Queues,
    pub races: Races,
    pub spins: Spins,
    pub trace: Trace,
    pub record: &'static mut Record,
    pub lessons: &'static mut Lessons,
}

pub enum Chooser {
    Strategy(Strategy),
    Guide(Guide),
}

pub struct Barrier {
    pub count: usize,
    pub arrived: usize,
}

pub struct Alarm {
    pub deadline: u64,
    pub interval: u64,
}

impl World {
    pub fn new(record: &'static mut Record, lessons: &'static mut Lessons) -> Self {
        if record.segments.items().is_empty() {
            record.segments.push(Segment::default());
        }
        record.modules.truncate(0);
        record.events.truncate(0);
        record.summary.threads = 1;
        record.summary.sites = sites::all().len() as u32;
        let chooser = match Guide::new(&mut record.summary) {
            Some(guide) => Chooser::Guide(guide),
            None => Chooser::Strategy(Strategy::new(lessons)),
        };
        Self {
            threads: vec![Thread::new(0, 0, 0)],
            live: vec![0],
            me: 0,
            clock: 0,
            work: 0,
            alarm: None,
            has_peers: false,
            lends_locks: false,
            has_news: false,
            last_relief: 0,
            last_cycle_check: 0,
            dying: None,
            public_semaphores: Vec::new(),
            unlinked_semaphores: Vec::new(),
            barriers: FxHashMap::default(),
            random: fastrand::Rng::with_seed(region::setup().realtime_ns),
            chooser,
            queues: Queues::default(),
            races: Races::default(),
            spins: Spins::default(),
            trace: Trace::default(),
            record,
            lessons,
        }
    }

    pub fn thread(&mut self) -> &mut Thread {
        &mut self.threads[self.me]
    }

    pub fn steps(&self) -> u64 {
        self.record.summary.steps
    }

    pub fn is_alone(&self) -> bool {
        self.live.len() == 1
    }

    pub fn find(&self, handle: libc::pthread_t) -> Option<Id> {
        // glibc gives a new thread the handle of one that is gone.
        let id = self
            .threads
            .iter()
            .rposition(|thread| thread.handle == handle)?;
        let thread = &self.threads[id];
        (!(thread.is_joined || thread.is_detached && thread.has_ended)).then_some(id)
    }

    pub fn after(&self, ns: u64) -> u64 {
        self.clock.saturating_add(ns)
    }

    pub fn wake_if(&mut self, mut condition: impl FnMut(&On) -> bool) {
        for &id in &self.live {
            if let Some(wait) = &mut self.threads[id].wait
                && condition(&wait.on)
            {
                (wait.is_woken, self.has_news) = (true, true);
            }
        }
    }

    pub fn wake_thread(&mut self, id: Id) {
        if let Some(wait) = &mut self.threads[id].wait {
            (wait.is_woken, self.has_news) = (true, true);
        }
    }

    pub fn holder(&self, address: usize) -> Option<Id> {
        let holds = |id: &Id| {
            self.threads[*id]
                .held
                .iter()
                .any(|held| held.address == address)
        };
        let others = (0..self.threads.len()).filter(|&id| id != self.me);
        others.chain([self.me]).find(holds)
    }

    pub fn note_release(&mut self, address: usize) {
        let position =
            |thread: &Thread| thread.held.iter().rposition(|held| held.address == address);
        // A default mutex may be unlocked by another thread than its owner.
        let holder = if position(self.thread()).is_some() {
            Some(self.me)
        } else {
            self.holder(address)
        };
        self.lends_locks |= holder.is_some_and(|id| id != self.me && !self.threads[id].has_ended);
        if let Some(thread) = holder.map(|id| &mut self.threads[id])
            && let Some(index) = position(thread)
        {
            thread.held.remove(index);
        }
        self.wake_if(|on| on.address() == Some(address));
    }

    /// Blocks signals until this thread is back in the program: see [`crate::turn`].
    pub fn hold_signals(&mut self) {
        self.thread()
            .mask
            .get_or_insert_with(|| sys::change_mask(libc::SIG_SETMASK, sys::PARKED));
    }

    /// Drops the segments after the first `count`, which the plain schedule will do for.
    pub fn keep_segments(&mut self, count: usize) {
        self.record.segments.truncate(count);
        if let Some(last) = self.record.segments.items_mut().last_mut() {
            last.stop = Stop::END;
        }
    }
}
