//! Readers in slots. The first and third parts share one slot.

use super::{Relay, Stage, explore, explore_then, hand_over};
use crate::sync::rwlock::Access::{Read, Write};
use crate::sync::rwlock::PREFERS_WRITERS;
use crate::sys::atomic::AtomicU32;
use crate::sys::futex::Scope;
use crate::sys::model::{self, Upset};
use crate::wait::Deadline;

impl Stage {
    /// Every write unlock, and every reader that meets another, will try to grant a bias.
    fn deserving(kind: u8) -> Self {
        let stage = Self::new(kind, Scope::Private);
        stage.lock.deserve_bias();
        stage
    }

    fn biased_of_kind(kind: u8) -> Self {
        let stage = Self::deserving(kind);
        stage.write();
        assert!(stage.lock.is_biased());
        stage
    }

    fn biased() -> Self {
        Self::biased_of_kind(0)
    }

    fn held_in_a_slot() -> Self {
        Self::biased().held(Read)
    }

    fn try_to_write(&self) {
        if self.lock.try_lock(Write).is_ok() {
            self.finish_writing();
        }
    }

    fn check_is_free(&self) {
        assert!(self.lock.try_lock(Write).is_ok(), "a read lock is left");
    }
}

fn explore_until_free(preemptions: usize, set: fn() -> Stage, parts: &[fn(&Stage)]) {
    explore_then(preemptions, set, parts, Stage::check_is_free);
}

#[test]
fn a_writer_excludes_a_reader() {
    explore_until_free(4, Stage::biased, &[Stage::read, Stage::write]);
}

#[test]
fn readers_may_share_a_slot() {
    explore_until_free(2, Stage::biased, &[Stage::read, Stage::write, Stage::read]);
}

#[test]
fn a_reader_in_a_slot_wakes_the_writers() {
    let parts = [Stage::finish_reading, Stage::write, Stage::write];
    explore_until_free(2, Stage::held_in_a_slot, &parts);
}

#[test]
fn a_second_read_lock_passes_a_writer() {
    let read_again = |stage: &Stage| {
        stage.read();
        stage.finish_reading();
    };
    explore_until_free(3, Stage::held_in_a_slot, &[read_again, Stage::write]);
}

#[test]
fn another_thread_may_unlock() {
    let parts = [Stage::write, Stage::finish_reading, Stage::read];
    explore_until_free(2, Stage::held_in_a_slot, &parts);
    let parts = [Stage::read, Stage::finish_reading];
    explore_until_free(3, Stage::held_in_a_slot, &parts);
}

/// The first part is about to subtract its counted read lock when the third gives that up, in place
/// of the one that the second has put in a slot.
#[test]
fn a_negative_count_is_cancelled() {
    let lock_in_a_slot = |relay: &Relay| {
        relay.0.read();
        relay.0.lock(Read);
        hand_over(relay, Read);
    };
    explore_then(
        2,
        || (Stage::deserving(0).held(Read), AtomicU32::new(0)),
        &[
            |relay: &Relay| relay.0.finish_reading(),
            lock_in_a_slot,
            |relay: &Relay| hand_over(relay, Read),
        ],
        |relay: &Relay| relay.0.check_is_free(),
    );
}

#[test]
fn readers_that_meet_grant_a_bias() {
    let meet = |stage: &Stage| {
        stage.read();
        model::sometimes("a reader granted a bias", stage.lock.is_biased());
    };
    let parts = [Stage::finish_reading, meet, Stage::write];
    explore_until_free(2, || Stage::deserving(0).held(Read), &parts);
}

/// The second part passes the empty slot. Then the first has the lock biased again, enters the slot
/// and closes it, so that the word is as the second part left it.
#[test]
fn a_slow_scan_misses_no_reader() {
    let overtake = |stage: &Stage| {
        stage.try_to_write();
        stage.lock(Read);
        assert!(stage.lock.try_lock(Write).is_err());
        stage.finish_reading();
    };
    explore_until_free(3, Stage::biased, &[overtake, Stage::try_to_write]);
}

/// The second part announces itself only after the first has scanned, and is seen by the next scan.
#[test]
fn a_late_reader_strands_no_writer() {
    let write_twice = |stage: &Stage| {
        stage.write();
        stage.write();
    };
    explore_until_free(3, Stage::biased, &[write_twice, Stage::read]);

    // One that goes on to take the lock wakes the writer anyway, though only after giving way to it.
    let read_unless_refused = |stage: &Stage| {
        model::upset_next_sleep(Upset::Refusal);
        if stage.lock.lock_until(Read, &Deadline::NEVER).is_ok() {
            stage.finish_reading();
        }
    };
    let stage = || Stage::biased_of_kind(PREFERS_WRITERS);
    explore_until_free(3, stage, &[write_twice, read_unless_refused]);
}

#[test]
fn one_of_two_try_locks_succeeds() {
    let try_and_keep = |stage: &Stage| {
        if stage.lock.try_lock(Write).is_ok() {
            stage.writes.add(1);
        }
    };
    explore_then(4, Stage::biased, &[try_and_keep as _; 2], |stage| {
        assert_eq!(stage.writes.get(), 2);
    });
}

#[test]
fn a_writer_that_times_out_strands_nobody() {
    let stage = || Stage::biased_of_kind(PREFERS_WRITERS).held(Read);
    explore(2, stage, &[Stage::write_or_time_out, Stage::read]);
    let parts = [
        Stage::finish_reading,
        Stage::write_or_time_out,
        Stage::write,
    ];
    explore_until_free(2, stage, &parts);
}

#[test]
fn may_be_freed_by_its_next_holder() {
    let write_and_free = |stage: &Stage| {
        stage.write();
        stage.lock.free();
    };
    let (read_locked, write_locked) = (Stage::held_in_a_slot, || Stage::biased().held(Write));
    explore(4, read_locked, &[Stage::finish_reading, write_and_free]);
    explore(4, write_locked, &[Stage::finish_writing, write_and_free]);
}
