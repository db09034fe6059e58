//! Which threads could go on, and asking the chooser for one.

use rsync_posix_explorer_protocol::{Verdict, Wake};

use crate::choice::{Choice, longest_waiting};
use crate::idle::Idle;
use crate::thread::{On, Point, PointKind, Wait};
use crate::world::{Chooser, World};
use crate::{region, sys};

/// How long threads wait for each other's locks, while others run, before that is a deadlock.
const CYCLE_STEPS: u64 = 2048;

impl World {
    /// The thread to switch to at `point`, if any.
    pub fn decide(&mut self, point: &Point) -> Option<Choice> {
        self.count_step();
        let me = self.me;
        let is_leaving = !self.is_alone() && self.wants_switch(point);
        let thread = self.thread();
        (thread.place, thread.object, thread.has_just_written) = (point.place, point.object, false);
        let is_alarm_due = self
            .alarm
            .as_ref()
            .is_some_and(|alarm| alarm.deadline <= self.clock);
        if !is_leaving && !is_alarm_due && !self.is_looping(me) {
            return None;
        }
        let choices = self.await_choices();
        is_leaving
            .then(|| self.choose(choices))
            .filter(|choice| choice.thread != me)
    }

    /// For a thread that waits or has ended.
    pub fn choose_successor(&mut self) -> Choice {
        self.count_step();
        let choices = self.await_choices();
        if self.is_alone() {
            longest_waiting(&choices, self.me)
        } else {
            self.choose(choices)
        }
    }

    pub fn count_step(&mut self) {
        self.record.summary.steps += 1;
        if self.steps() > region::plan().max_steps {
            self.give_up(Verdict::TooLong);
        }
        if self.steps() >= self.last_cycle_check + CYCLE_STEPS {
            self.last_cycle_check = self.steps();
            self.look_for_cycle(self.steps() - CYCLE_STEPS, false);
        }
    }

    fn wants_switch(&mut self, point: &Point) -> bool {
        let is_looping = self.is_looping(self.me);
        let since_relief = self.steps() - self.last_relief;
        match &mut self.chooser {
            Chooser::Guide(guide) => {
                guide.wants_switch(point, &self.threads[self.me], is_looping, since_relief)
            }
            // Others would only block inside glibc.
            Chooser::Strategy(_)
                if self.threads[self.me].locked_streams > 0 && point.kind != PointKind::Spin =>
            {
                false
            }
            Chooser::Strategy(strategy) => {
                strategy.wants_switch(point, &self.threads, self.me, self.lessons, self.has_news)
                    || is_looping
                    || since_relief > strategy.quantum
            }
        }
    }

    fn choose(&mut self, mut choices: Vec<Choice>) -> Choice {
        self.has_news = false;
        let (steps, allowance) = (self.steps(), self.allowance());
        let Chooser::Strategy(strategy) = &mut self.chooser else {
            return self.follow_guide(choices);
        };
        if choices
            .iter()
            .any(|choice| choice.delay > region::setup().max_delay_ns)
        {
            self.record.summary.has_far_deadlines = 1;
        }
        choices.retain(|choice| choice.delay <= allowance);
        if steps - self.last_relief > strategy.quantum {
            self.last_relief = steps;
            let choice = longest_waiting(&choices, self.me);
            strategy.promote(choice.thread);
            return choice;
        }
        strategy.choose(choices, &self.threads, self.me)
    }

    /// How much longer threads may be held up.
    pub fn allowance(&self) -> u64 {
        region::setup()
            .max_delay_ns
            .saturating_sub(self.record.summary.delay_ns)
    }

    /// Returns once some thread can go on.
    pub fn await_choices(&mut self) -> Vec<Choice> {
        let mut idle = Idle::default();
        loop {
            self.ring_alarm();
            self.examine_spins();
            let choices = self.choices();
            // A deadline comes only once we have looked for other news.
            let will_do =
                |it: &Choice| it.is_useful() && (it.wake == Wake::Ready || idle.has_looked);
            if choices.iter().any(will_do) || !self.pass_time(&mut idle, &choices) {
                return choices;
            }
        }
    }

    pub fn choices(&mut self) -> Vec<Choice> {
        let mut choices = Vec::with_capacity(self.live.len());
        let mut deadlines = Vec::new();
        for &id in &self.live {
            let is_looping = self.is_looping(id);
            let thread = &mut self.threads[id];
            let choice = |wake| Choice {
                thread: id,
                wake,
                delay: 0,
                is_looping,
                last_ran: thread.last_ran,
            };
            let Some(wait) = &mut thread.wait else {
                choices.extend((!thread.has_ended).then(|| choice(Wake::Ready)));
                continue;
            };
            if is_ready(wait, &self.queues) {
                choices.push(choice(Wake::Ready));
                continue;
            }
            deadlines.extend(
                wait.deadline
                    .map(|deadline| (deadline, choice(Wake::Timeout))),
            );
            if matches!(wait.on, On::Condvar { .. }) && region::setup().spurious_wakeups != 0 {
                choices.push(choice(Wake::Spurious));
            }
        }
        // Time is free until the first moment at which something else could have happened.
        let mut free_until = self.clock;
        if !self.has_peers && !choices.iter().any(Choice::is_useful) {
            let alarm = self
                .alarm
                .as_ref()
                .map(|alarm| alarm.deadline.saturating_sub(1));
            free_until = free_until.max(
                deadlines
                    .iter()
                    .map(|it| it.0)
                    .chain(alarm)
                    .min()
                    .unwrap_or(0),
            );
        }
        choices.extend(deadlines.into_iter().map(|(deadline, choice)| Choice {
            delay: deadline.saturating_sub(free_until),
            ..choice
        }));
        choices
    }
}

fn is_ready(wait: &mut Wait, queues: &crate::queue::Queues) -> bool {
    wait.is_woken
        || match &mut wait.on {
            On::Condvar { address, ticket } | On::Barrier { address, ticket } => {
                queues.is_due(*address, *ticket)
            }
            On::Futex { word, ticket } => queues.is_due(word.address, *ticket),
            On::Descriptors(descriptors) => sys::poll(descriptors, Some(0)) != 0,
            On::Child { kind, id, options } => {
                sys::child_has_news(*kind, *id, *options) != Some(false)
            }
            On::Word { word, .. } => word.has_changed(),
            _ => false,
        }
}
