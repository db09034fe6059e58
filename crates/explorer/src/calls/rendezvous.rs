//! Barriers and once-controls.

use libc::{c_int, c_uint, pthread_barrier_t, pthread_barrierattr_t};

use crate::idle;
use crate::thread::{On, PointKind};
use crate::turn::Turn;
use crate::world::Barrier;

pub type Routine = unsafe extern "C-unwind" fn();

hooks! {
    fn pthread_barrier_wait(it: *mut pthread_barrier_t) -> c_int = |turn| wait(turn, it);
    fn pthread_once(control: *mut c_int, routine: Routine) -> c_int = |turn|
        once(turn, "pthread_once", control as usize, || real::pthread_once(control, routine));
}

pub unsafe fn add_barrier(
    turn: &mut Turn,
    address: usize,
    attributes: *const pthread_barrierattr_t,
    count: c_uint,
) {
    let mut sharing = libc::PTHREAD_PROCESS_PRIVATE;
    if !attributes.is_null() {
        libc::pthread_barrierattr_getpshared(attributes, &raw mut sharing);
    }
    if sharing == libc::PTHREAD_PROCESS_SHARED && idle::is_in_shared_memory(address) {
        turn.barriers.remove(&address);
    } else {
        turn.barriers.insert(
            address,
            Barrier {
                count: count as usize,
                arrived: 0,
            },
        );
    }
}

unsafe fn wait(turn: &mut Turn, object: *mut pthread_barrier_t) -> c_int {
    const NAME: &str = "pthread_barrier_wait";
    let address = object as usize;
    turn.call(NAME, address);
    let Some(barrier) = turn.barriers.get_mut(&address) else {
        return turn.outside(|| real::pthread_barrier_wait(object));
    };
    barrier.arrived = (barrier.arrived + 1) % barrier.count;
    if barrier.arrived == 0 {
        turn.queues.wake(address, usize::MAX);
        turn.has_news = true;
        turn.note_input();
        turn.after_call(address);
        return libc::PTHREAD_BARRIER_SERIAL_THREAD;
    }
    let ticket = turn.queues.join(address);
    while !turn.queues.is_due(address, ticket) {
        turn.block(NAME, On::Barrier { address, ticket }, None);
    }
    turn.queues.leave(address, ticket);
    0
}

/// Lets the next thread in when the real call returns, or is left by an exception or cancellation.
struct Running(usize);

impl Drop for Running {
    fn drop(&mut self) {
        if let Some(mut turn) = Turn::enter() {
            turn.note_release(self.0);
        }
    }
}

pub fn once<T>(turn: &mut Turn, name: &'static str, address: usize, real: impl FnOnce() -> T) -> T {
    turn.call_point(name, address, PointKind::Choice);
    while turn.holder(address).is_some() {
        turn.block(name, On::Once(address), None);
    }
    turn.thread().held.push(crate::thread::Held {
        address,
        is_exclusive: true,
    });
    turn.outside(|| {
        let _running = Running(address);
        real()
    })
}
