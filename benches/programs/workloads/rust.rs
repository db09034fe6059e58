//! Workloads on Rust's standard library.

use std::collections::HashMap;
use std::ffi::c_long;
use std::sync::{Mutex, mpsc};
use std::time::{Duration, Instant};
use std::{env, process, thread};

unsafe extern "C" {
    /// The process's CPU time in microseconds.
    safe fn clock() -> c_long;
}

/// Calls `step` with a count until the deadline, and gives the number of calls.
fn repeat(deadline: Instant, mut step: impl FnMut(u64)) -> u64 {
    let mut count = 0;
    while count % 256 != 0 || Instant::now() < deadline {
        step(count);
        count += 1;
    }
    count
}

fn sum_on(threads: usize, work: impl Fn() -> u64 + Sync) -> u64 {
    thread::scope(|scope| {
        let crew: Vec<_> = (0..threads).map(|_| scope.spawn(&work)).collect();
        crew.into_iter().map(|member| member.join().unwrap()).sum()
    })
}

fn channels(threads: usize, deadline: Instant) -> u64 {
    sum_on(threads / 2, || {
        let (ask, requests) = mpsc::channel::<u64>();
        let (answer, replies) = mpsc::channel();
        thread::spawn(move || {
            for number in requests {
                answer.send(number.to_string()).unwrap();
            }
        });
        repeat(deadline, |number| {
            ask.send(number).unwrap();
            assert_eq!(replies.recv().unwrap().parse(), Ok(number));
        })
    })
}

fn mutex(threads: usize, deadline: Instant) -> u64 {
    let counts = Mutex::new(HashMap::<String, u64>::new());
    let total = sum_on(threads, || {
        repeat(deadline, |number| {
            let word = format!("word{}", number % 1000);
            *counts.lock().unwrap().entry(word).or_default() += 1;
        })
    });
    assert_eq!(counts.lock().unwrap().values().sum::<u64>(), total);
    total
}

fn main() {
    let arguments: Vec<String> = env::args().skip(1).collect();
    let (workload, threads, milliseconds): (fn(_, _) -> _, _, _) = match &arguments[..] {
        [name, threads, length] if name == "channels" => (channels, threads, length),
        [name, threads, length] if name == "mutex" => (mutex, threads, length),
        _ => {
            eprintln!("usage: rust channels|mutex THREADS MILLISECONDS");
            process::exit(2);
        }
    };
    let length = Duration::from_millis(milliseconds.parse().expect("a number of milliseconds"));
    let threads = threads.parse().expect("a number of threads");

    let (began, cpu_began) = (Instant::now(), clock());
    let items = workload(threads, began + length);
    let seconds = began.elapsed().as_secs_f64();
    let cpus = (clock() - cpu_began) as f64 / 1e6 / seconds;
    println!("{:.0} items/sec on {cpus:.3} CPUs", items as f64 / seconds);
}
