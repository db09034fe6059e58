use super::{Data, explore};
use crate::sync::Spinlock;
use crate::sys::model::{self, Allocation};
use crate::wait::CLAIM_TIMEOUT;

/// Only one thread at a time may wait: two could hand the processor to each other for ever.
struct Stage {
    lock: Allocation<Spinlock>,
    turns: Data,
}

impl Stage {
    fn new() -> Self {
        Self {
            lock: Allocation::new(Spinlock::new()),
            turns: Data::default(),
        }
    }

    fn finish_turn(&self) -> u32 {
        let before = self.turns.add(1);
        self.lock.unlock();
        before
    }

    fn take_turn(&self) -> u32 {
        self.lock.lock();
        self.finish_turn()
    }

    fn take_two_turns(&self) {
        self.take_turn();
        self.take_turn();
    }
}

#[test]
fn excludes() {
    let try_then_lock = |stage: &Stage| {
        if stage.lock.try_lock().is_ok() {
            stage.finish_turn();
        }
        stage.take_turn();
    };
    explore(4, Stage::new, &[Stage::take_two_turns, try_then_lock]);
}

#[test]
fn a_claim_strands_nobody() {
    let claim = |stage: &Stage| {
        model::set_sleep_time(CLAIM_TIMEOUT);
        model::set_own_time_step(CLAIM_TIMEOUT);
        stage.take_turn();
    };
    explore(4, Stage::new, &[Stage::take_two_turns, claim]);
}

#[test]
fn may_be_freed_by_its_next_holder() {
    let free_if_last = |stage: &Stage| {
        if stage.take_turn() == 1 {
            stage.lock.free();
        }
    };
    explore(4, Stage::new, &[free_if_last as _; 2]);
}
