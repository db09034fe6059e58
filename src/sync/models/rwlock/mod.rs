mod bias;

use super::{Data, explore, explore_then, some_deadline};
use crate::sync::rwlock::Access::{self, Read, Write};
use crate::sync::rwlock::{PREFERS_WRITERS, RwLock, waits_until_nap};
use crate::sys::Errno;
use crate::sys::atomic::AtomicU32;
use crate::sys::atomic::Ordering::AcqRel;
use crate::sys::clock::MILLISECOND;
use crate::sys::futex::Scope;
use crate::sys::model::{self, Allocation, Upset};
use crate::wait::{CLAIM_TIMEOUT, Deadline};

const BOTH_KINDS: [fn() -> Stage; 2] = [Stage::default_kind, Stage::preferring_writers];
const BOTH_KINDS_READ_LOCKED: [fn() -> Stage; 2] = [
    || Stage::default_kind().held(Read),
    || Stage::preferring_writers().held(Read),
];

struct Stage {
    lock: Allocation<RwLock>,
    writes: Data,
}

impl Stage {
    fn new(kind: u8, scope: Scope) -> Self {
        // Every hint expires after one nap.
        model::set_sleep_time(300 * MILLISECOND);
        Self {
            lock: Allocation::new(RwLock::new(kind.into(), scope)),
            writes: Data::default(),
        }
    }

    fn default_kind() -> Self {
        Self::new(0, Scope::Private)
    }

    fn preferring_writers() -> Self {
        Self::new(PREFERS_WRITERS, Scope::Shared)
    }

    /// Held by the first part.
    fn held(self, access: Access) -> Self {
        self.lock(access);
        self
    }

    fn lock(&self, access: Access) {
        self.lock.lock_until(access, &Deadline::NEVER).unwrap();
    }

    /// Returns how many writes came before.
    fn finish(&self, access: Access) -> u32 {
        let writes = match access {
            Read => self.writes.get(),
            Write => self.writes.add(1),
        };
        self.lock.unlock().unwrap();
        writes
    }

    fn take_turn(&self, access: Access) -> u32 {
        self.lock(access);
        self.finish(access)
    }

    fn read(&self) {
        self.take_turn(Read);
    }

    fn write(&self) {
        self.take_turn(Write);
    }

    fn finish_reading(&self) {
        self.finish(Read);
    }

    fn finish_writing(&self) {
        self.finish(Write);
    }

    fn write_or_time_out(&self) {
        self.take_turn_or_time_out(Write);
    }

    fn take_turn_or_time_out(&self, access: Access) {
        let result = self.lock.lock_until(access, &some_deadline());
        model::sometimes("the lock timed out", result.is_err());
        match result {
            Ok(()) => drop(self.finish(access)),
            Err(error) => assert_eq!(error, Errno::ETIMEDOUT),
        }
    }
}

/// A stage, and how many parts have come to [`hand_over`].
type Relay = (Stage, AtomicU32);

/// Whichever of two parts comes second unlocks.
fn hand_over((stage, arrivals): &Relay, access: Access) {
    if arrivals.fetch_add(1, AcqRel) == 1 {
        stage.finish(access);
    }
}

#[test]
fn writers_exclude_each_other() {
    explore_then(3, Stage::default_kind, &[Stage::write as _; 3], |stage| {
        assert_eq!(stage.writes.get(), 3);
    });
}

#[test]
fn a_writer_excludes_readers() {
    for stage in BOTH_KINDS {
        explore(3, stage, &[Stage::read, Stage::write, Stage::read]);
    }
}

#[test]
fn a_reader_excludes_writers() {
    for stage in BOTH_KINDS_READ_LOCKED {
        explore(
            3,
            stage,
            &[Stage::finish_reading, Stage::write, Stage::write],
        );
    }
}

#[test]
fn a_release_wakes_all_readers() {
    let parts = [Stage::finish_writing, Stage::read, Stage::read];
    explore(2, || Stage::default_kind().held(Write), &parts);
}

#[test]
fn try_locks_exclude() {
    let try_both = |stage: &Stage| {
        for access in [Read, Write] {
            if stage.lock.try_lock(access).is_ok() {
                stage.finish(access);
            }
        }
    };
    explore(4, Stage::default_kind, &[try_both, Stage::write]);
}

#[test]
fn survives_stray_wakes_and_signals() {
    let stray = |stage: &Stage| {
        model::upset_next_sleep(Upset::StrayWake);
        stage.write();
    };
    let signalled = |stage: &Stage| {
        model::upset_next_sleep(Upset::Signal);
        stage.read();
    };
    let stage = || Stage::default_kind().held(Write);
    explore(3, stage, &[Stage::finish_writing, stray, signalled]);
}

#[test]
fn a_writer_that_times_out_strands_no_writer() {
    let parts = [
        Stage::finish_writing,
        Stage::write_or_time_out,
        Stage::write,
    ];
    explore(3, || Stage::default_kind().held(Write), &parts);
}

/// The second part is woken and loses the lock again. A nap, unlike a sleep, sets no bit.
#[test]
fn a_writer_that_times_out_in_a_nap_strands_no_writer() {
    let relay = || {
        let stage = Stage::default_kind().held(Write);
        model::set_sleep_time(0);
        (stage, AtomicU32::new(0))
    };
    let lock_again = |relay: &Relay| {
        relay.0.finish_writing();
        relay.0.lock(Write);
        hand_over(relay, Write);
    };
    let nap_once_woken = |relay: &Relay| {
        waits_until_nap().set(2);
        relay.0.write_or_time_out();
        hand_over(relay, Write);
    };
    let write = |relay: &Relay| relay.0.write();
    explore(3, relay, &[lock_again, nap_once_woken, write]);
}

#[test]
fn a_reader_that_times_out_strands_nobody() {
    let give_up = |stage: &Stage| stage.take_turn_or_time_out(Read);
    for other in [Stage::read, Stage::write] {
        let parts = [Stage::finish_writing, give_up, other];
        explore(2, || Stage::default_kind().held(Write), &parts);
    }
}

/// The first read lock is never released, so only the writer's leaving can wake the reader.
#[test]
fn a_writer_that_times_out_strands_no_reader() {
    for stage in BOTH_KINDS_READ_LOCKED {
        explore(4, stage, &[Stage::read, Stage::write_or_time_out]);
    }
}

#[test]
fn the_last_writer_to_time_out_wakes_the_readers() {
    let parts = [
        Stage::read,
        Stage::write_or_time_out,
        Stage::write_or_time_out,
    ];
    explore(2, || Stage::preferring_writers().held(Read), &parts);
}

/// A reader loads the ranks twice before it sleeps, so one stale load could not mislead it.
#[test]
fn a_reader_does_not_sleep_on_a_withdrawn_rank() {
    let stage = || {
        model::allow_stale_loads(2);
        Stage::preferring_writers().held(Read)
    };
    explore(3, stage, &[Stage::write_or_time_out, Stage::read]);
}

#[test]
fn a_hold_only_delays_a_second_read_lock() {
    let read_again = |stage: &Stage| {
        stage.read();
        stage.finish_reading();
    };
    explore(
        4,
        || Stage::default_kind().held(Read),
        &[read_again, Stage::write],
    );
}

#[test]
fn a_claim_strands_nobody() {
    let claim = |stage: &Stage| {
        model::set_own_time_step(CLAIM_TIMEOUT);
        stage.read();
    };
    let stage = || Stage::default_kind().held(Write);
    explore(3, stage, &[Stage::finish_writing, claim, Stage::write]);
}

#[test]
fn ranks_strand_nobody() {
    let read_urgently = |stage: &Stage| {
        model::set_priority(2);
        stage.read();
    };
    let write_in_real_time = |stage: &Stage| {
        model::set_priority(1);
        stage.write();
    };
    let stage = || Stage::default_kind().held(Write);
    explore(
        3,
        stage,
        &[Stage::finish_writing, read_urgently, write_in_real_time],
    );
}

#[test]
fn ranks_put_a_writer_before_its_equals() {
    let stage = || {
        let stage = Stage::default_kind().held(Write);
        model::set_sleep_time(0);
        stage
    };
    let release_to_both = |stage: &Stage| {
        model::await_sleepers(2);
        stage.finish_writing();
    };
    let read_second = |stage: &Stage| {
        model::set_priority(1);
        assert_eq!(stage.take_turn(Read), 2);
    };
    let write_first = |stage: &Stage| {
        model::set_priority(1);
        stage.write();
    };
    explore(2, stage, &[release_to_both, read_second, write_first]);
}

#[test]
fn may_be_freed_by_its_next_holder() {
    let write_and_free = |stage: &Stage| {
        stage.write();
        stage.lock.free();
    };
    let write_locked = || Stage::default_kind().held(Write);
    explore(4, write_locked, &[Stage::finish_writing, write_and_free]);
    for stage in BOTH_KINDS_READ_LOCKED {
        explore(4, stage, &[Stage::finish_reading, write_and_free]);
    }
}
