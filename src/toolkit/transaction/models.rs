//! Commits against reads, other commits, retries, priority and frees.

use super::domain::Domain;
use super::state::Threads;
use super::*;
use crate::sys::atomic::Ordering::Relaxed;
use crate::sys::model::{self, Allocation, sometimes};
use crate::sys::{Errno, Result};
use crate::wait::Deadline;
use core::cell::Cell;
use core::ffi::c_void;
use loom::thread::JoinHandle;
use std::rc::Rc;

const NEVER: Option<&Deadline> = Some(&Deadline::NEVER);

struct Stage {
    /// Neighbours, so each has its own lock in every run.
    words: [Word; 2],
    /// Loom fails the model unless a commit orders the accesses to it.
    plain: loom::cell::Cell<u32>,
    threads: [&'static Transaction; 3],
}

impl Stage {
    fn read(&self, thread: usize, word: usize) -> Step<u64> {
        self.threads[thread].read(&self.words[word])
    }

    fn write(&self, thread: usize, word: usize, value: u64) -> Step {
        self.threads[thread].write(&self.words[word], value)
    }

    fn run(&self, thread: usize, body: impl Fn() -> Step) {
        self.threads[thread].run(NEVER, body).unwrap();
    }

    fn set(&self, thread: usize, word: usize, value: u64) {
        self.run(thread, || self.write(thread, word, value));
    }

    /// Retries until one of `words` is set.
    fn await_any(&self, thread: usize, words: &[usize], deadline: &Deadline) -> Result {
        self.threads[thread].run(Some(deadline), || {
            for &word in words {
                if self.read(thread, word)? != 0 {
                    return Ok(());
                }
            }
            Err(Exit::Retry)
        })
    }

    fn values(&self) -> [u64; 2] {
        self.words.each_ref().map(|word| word.load(Relaxed))
    }
}

fn spawn<T: 'static>(stage: &Rc<Stage>, part: impl FnOnce(&Stage) -> T + 'static) -> JoinHandle<T> {
    let stage = stage.clone();
    loom::thread::spawn(move || part(&stage))
}

/// `play` joins its threads.
fn check(preemptions: usize, play: fn(&Rc<Stage>)) {
    model::check(preemptions, move || {
        let table = Box::into_raw(Box::default());
        // SAFETY: each box is used only until `play` returns, and is freed after that.
        unsafe {
            let domain = Box::into_raw(Box::new(Domain::new(&*table)));
            let list = Box::into_raw(Box::<Threads>::default());
            let new_thread = |()| Box::into_raw(Box::new(Transaction::new(&*domain, &*list)));
            let threads = [(); 3].map(new_thread);
            play(&Rc::new(Stage {
                words: Default::default(),
                plain: loom::cell::Cell::new(0),
                threads: threads.map(|thread| (*list).enlist(thread)),
            }));
            for thread in threads {
                (*thread).resign();
            }
            drop(threads.map(|thread| Box::from_raw(thread)));
            drop((
                Box::from_raw(list),
                Box::from_raw(domain),
                Box::from_raw(table),
            ));
        }
    });
}

/// A retired block is an `Allocation` here.
pub unsafe fn release(block: *mut c_void) {
    // SAFETY: `a_free_waits_for_readers` keeps it alive.
    unsafe { &*block.cast::<Allocation<Word>>() }.free();
}

#[test]
fn no_run_sees_half_of_a_commit() {
    check(3, |stage| {
        let writer = spawn(stage, |stage| {
            stage.plain.set(7);
            stage.run(1, || stage.write(1, 0, 1).and(stage.write(1, 1, 1)));
        });
        let runs = Cell::new(0);
        stage.run(0, || {
            runs.set(runs.get() + 1);
            let first = stage.read(0, 0)?;
            assert_eq!(stage.read(0, 1)?, first);
            assert!(first == 0 || stage.plain.get() == 7);
            Ok(())
        });
        sometimes("the reader ran again", runs.get() > 1);
        writer.join().unwrap();
    });
}

#[test]
fn commits_that_share_a_version_are_told_apart() {
    check(2, |stage| {
        let set_both = |stage: &Stage, value| {
            stage.run(1, || stage.write(1, 0, value).and(stage.write(1, 1, value)));
        };
        set_both(stage, 1);
        let writer = spawn(stage, move |stage| set_both(stage, 2));
        stage.run(0, || {
            assert_eq!(stage.read(0, 0)?, stage.read(0, 1)?);
            Ok(())
        });
        writer.join().unwrap();
    });
}

#[test]
fn two_commits_lose_no_update() {
    check(2, |stage| {
        let increment = |stage: &Stage, me| {
            stage.run(me, || stage.write(me, 0, stage.read(me, 0)? + 1));
        };
        let other = spawn(stage, move |stage| increment(stage, 1));
        increment(stage, 0);
        other.join().unwrap();
        assert_eq!(stage.values(), [2, 0]);
    });
}

/// Each writes the word that the other reads.
fn follow_the_other(stage: &Stage, me: usize) -> Step {
    stage.write(me, me, stage.read(me, 1 - me)? + 1)
}

#[test]
fn two_commits_have_an_order() {
    check(2, |stage| {
        let other = spawn(stage, |stage| stage.run(1, || follow_the_other(stage, 1)));
        stage.run(0, || follow_the_other(stage, 0));
        other.join().unwrap();
        assert!(matches!(stage.values(), [1, 2] | [2, 1]));
    });
}

#[test]
fn a_run_with_priority_never_loses() {
    check(2, |stage| {
        let other = spawn(stage, |stage| stage.run(1, || follow_the_other(stage, 1)));
        let runs_with_priority = Cell::new(0);
        stage.run(0, || {
            if !stage.threads[0].has_priority.get() {
                return Err(Exit::Conflict);
            }
            assert_eq!(runs_with_priority.replace(1), 0);
            follow_the_other(stage, 0)
        });
        other.join().unwrap();
        assert!(matches!(stage.values(), [1, 2] | [2, 1]));
    });
}

#[test]
fn a_retry_misses_no_commit() {
    check(3, |stage| {
        let waiter = spawn(stage, |stage| stage.await_any(1, &[0, 1], &Deadline::NEVER));
        stage.set(0, 1, 1);
        waiter.join().unwrap().unwrap();
    });
}

#[test]
fn a_retry_outlasts_a_commit_that_does_not_help() {
    check(2, |stage| {
        let waiter = spawn(stage, |stage| stage.await_any(1, &[0], &Deadline::NEVER));
        stage.set(0, 0, 0);
        stage.set(0, 0, 1);
        waiter.join().unwrap().unwrap();
    });
}

#[test]
fn a_commit_that_backs_out_keeps_the_mark() {
    check(2, |stage| {
        let waiter = spawn(stage, |stage| stage.await_any(1, &[0], &Deadline::NEVER));
        let is_first = Cell::new(true);
        stage.run(0, || {
            stage.read(0, 1)?;
            if is_first.take() {
                stage.set(2, 1, 1);
            }
            stage.write(0, 0, 1)
        });
        waiter.join().unwrap().unwrap();
    });
}

#[test]
fn a_retry_that_times_out_leaves_the_others_their_wake() {
    check(2, |stage| {
        let untimed = spawn(stage, |stage| stage.await_any(1, &[0], &Deadline::NEVER));
        let hasty = stage.await_any(2, &[0], &Deadline::after(1));
        assert_eq!(hasty, Err(Errno::ETIMEDOUT));
        stage.set(0, 0, 1);
        untimed.join().unwrap().unwrap();
    });
}

/// Uses a block until word 0 says that it has been unlinked.
fn start_user(stage: &Rc<Stage>, block: &Rc<Allocation<Word>>) -> JoinHandle<()> {
    let block = block.clone();
    spawn(stage, move |stage| {
        let me = stage.threads[1];
        stage.run(1, || match stage.read(1, 0)? {
            // Not through its lock, which depends on an address that differs from run to run.
            0 => Ok(_ = block.load(Relaxed)),
            _ => me.write(&stage.words[1], 1),
        });
    })
}

#[test]
fn a_free_waits_for_readers() {
    check(3, |stage| {
        let block = Rc::new(Allocation::new(Word::new(0)));
        let (user, me) = (start_user(stage, &block), stage.threads[0]);
        stage.run(0, || {
            // SAFETY: the block is unlinked, and `release` expects its type.
            unsafe { me.free(Rc::as_ptr(&block).cast_mut().cast()) }?;
            stage.write(0, 0, 1)
        });
        sometimes("the block went at once", me.retired.len() == 0);
        sometimes("the block was kept", me.retired.len() == 1);
        user.join().unwrap();
        me.quiesce(NEVER).unwrap();
        assert_eq!(me.retired.len(), 0);
    });
}

#[test]
fn quiescing_makes_a_block_private() {
    check(2, |stage| {
        let block = Rc::new(Allocation::new(Word::new(0)));
        let user = start_user(stage, &block);
        stage.set(0, 0, 1);
        stage.threads[0].quiesce(NEVER).unwrap();
        block.free();
        user.join().unwrap();
    });
}
