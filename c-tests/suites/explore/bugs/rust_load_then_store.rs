// An atomic is loaded and stored, where it should be added to.
// Ends: exit
use std::sync::atomic::{AtomicU32, Ordering::SeqCst};
use std::sync::{Arc, Barrier, Condvar, Mutex, RwLock, mpsc};
use std::{collections::HashSet, thread, time::Duration};

static HITS: AtomicU32 = AtomicU32::new(0);

fn hit() {
    if cfg!(fixed) {
        HITS.fetch_add(1, SeqCst);
    } else {
        let seen = HITS.load(SeqCst);
        HITS.store(seen + 1, SeqCst); // @store
    }
}

/// The twin also uses the rest of std, which waits through `syscall`, and prints in hash order.
fn use_std() {
    let shared = Arc::new((Mutex::new(0), Condvar::new(), RwLock::new(0), Barrier::new(2)));
    let (sender, receiver) = mpsc::sync_channel(1);
    for _ in 0..2 {
        let (shared, sender) = (shared.clone(), sender.clone());
        thread::spawn(move || {
            *shared.2.write().unwrap() += 1;
            shared.3.wait();
            sender.send(*shared.2.read().unwrap()).unwrap();
            thread::sleep(Duration::from_secs(3));
            *shared.0.lock().unwrap() += 1;
            shared.1.notify_one();
        });
    }
    assert_eq!(receiver.recv_timeout(Duration::from_secs(60)), Ok(2));
    assert_eq!(receiver.recv(), Ok(2));
    drop(shared.1.wait_while(shared.0.lock().unwrap(), |done| *done < 2));
    println!("{:?}", (0..20).collect::<HashSet<_>>());
}

fn main() {
    thread::scope(|scope| {
        thread::Builder::new().name("helper".into()).spawn_scoped(scope, hit).unwrap();
        scope.spawn(hit);
    });
    assert_eq!(HITS.load(SeqCst), 2);
    if cfg!(fixed) {
        use_std();
    }
}
