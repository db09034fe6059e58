//! Counters at their limits, which the C interface would take billions of calls to reach.

use super::*;
use std::sync::atomic::AtomicBool;
use std::thread::{scope, yield_now};

const PARTIES: usize = 4;

/// Lets the other parties queue behind party 0, and then has everybody pass many times.
fn contend_behind_holder(lock: &Lock) {
    let inside = AtomicBool::new(false);
    let deadline = Deadline::after(60_000 * MILLISECOND);
    let pass_often = |me| {
        for _ in 0..200 {
            lock.acquire(me, Some(&deadline)).unwrap();
            assert!(!inside.swap(true, Relaxed));
            yield_now();
            inside.store(false, Relaxed);
            lock.release(me).unwrap();
        }
    };
    scope(|threads| {
        for me in 1..PARTIES {
            threads.spawn(move || pass_often(me));
            while lock.phases[me].load(Relaxed) == IDLE {
                yield_now();
            }
            assert_eq!(lock.phases[me].load(Relaxed), ENTERING);
        }
        lock.release(0).unwrap();
        pass_often(0);
    });
    lock.destroy().unwrap();
}

#[test]
fn the_bakery_runs_out_of_tickets() {
    for left in 0..=PARTIES as u32 {
        let lock = Lock::new(Algorithm::Bakery, PARTIES as u32, Scope::Private).unwrap();
        lock.acquire(0, None).unwrap();
        lock.registers.rows[0][0].store(u32::MAX - left, Relaxed);
        assert_eq!(lock.acquire(1, None), Err(Errno::EBUSY));
        contend_behind_holder(&lock);
    }
}

#[test]
fn tickets_and_arrival_stamps_wrap() {
    for (algorithm, counters) in [(Algorithm::Ticket, 0..2), (Algorithm::Fcfs, 1..2)] {
        let lock = Lock::new(algorithm, PARTIES as u32, Scope::Private).unwrap();
        for counter in &lock.registers.words[counters] {
            counter.store(u32::MAX - 3, Relaxed);
        }
        lock.acquire(0, None).unwrap();
        contend_behind_holder(&lock);
    }
}
