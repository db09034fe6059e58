//! Hangs in the locks of Rust's standard library. With `TWIN` set, each is its correct twin.

use std::sync::{Arc, Barrier, Condvar, Mutex, RwLock, mpsc};
use std::time::Duration;
use std::{env, thread};

static CACHE: RwLock<u32> = RwLock::new(0);

struct Bank {
    accounts: Vec<Mutex<u64>>,
    opened: Barrier,
}

/// A twin says so only after a while.
fn relents() -> bool {
    let is_twin = env::var_os("TWIN").is_some();
    thread::sleep(Duration::from_millis(if is_twin { 2500 } else { 0 }));
    is_twin
}

fn transfer(bank: &Bank, from: usize, to: usize) {
    let _from = bank.accounts[from].lock();
    bank.opened.wait();
    if from < to || !relents() {
        let _to = bank.accounts[to].lock(); // @mutex-waits
    }
}

fn mutexes() {
    let bank = Arc::new(Bank {
        accounts: (0..3).map(Mutex::new).collect(),
        opened: Barrier::new(2),
    });
    thread::scope(|scope| {
        scope.spawn(|| transfer(&bank, 2, 1));
        transfer(&bank, 1, 2);
    });
}

fn upgrade() {
    let _reading = (!relents()).then(|| CACHE.read());
    *CACHE.write().unwrap() += 1; // @rwlock-waits
}

fn channel() {
    let (sender, results) = mpsc::channel::<u32>();
    let kept = sender.clone();
    thread::spawn(move || relents().then(|| sender.send(1)));
    results.recv().unwrap(); // @channel-waits
    drop(kept);
}

fn condvar() {
    let state = (Mutex::new(false), Condvar::new());
    thread::scope(|scope| {
        scope.spawn(|| {
            *state.0.lock().unwrap() = relents();
            state.1.notify_one();
        });
        let guard = state.0.lock().unwrap();
        drop(state.1.wait_while(guard, |is_ready| !*is_ready)); // @condvar-waits
    });
}

fn main() {
    match env::args().nth(1).as_deref() {
        Some("mutexes") => mutexes(),
        Some("upgrade") => upgrade(),
        Some("channel") => channel(),
        Some("condvar") => condvar(),
        _ => std::process::exit(2),
    }
}
