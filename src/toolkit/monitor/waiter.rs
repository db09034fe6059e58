//! A thread that is parked in a monitor, and the word that it sleeps on.

use crate::sys::atomic::{AtomicU32, Ordering::*};
use crate::sys::futex::{self, Address, Scope, Wake, Word};
use crate::sys::{Errno, Result, sched};
use crate::wait::{Awaited, Deadline, busy_wait};
use core::sync::atomic::{AtomicI64, AtomicU32 as Field, AtomicU64};

// The bits of `state`. They are only ever set, and of the first two only one.
/// A signal picked this waiter, whose deadline no longer counts.
const CHOSEN: u32 = 1;
/// The deadline came first, and signals pass the waiter over.
const GAVE_UP: u32 = 2;
/// The chosen waiter's turn has come.
const CALLED: u32 = 4;
/// The waiter is in the kernel, or about to be.
const ASLEEP: u32 = 8;

/// The monitor guards every field but `state`, so Relaxed is enough for them.
#[derive(Default)]
#[repr(C)]
pub struct Waiter {
    state: AtomicU32,
    condition: Field,
    priority: AtomicI64,
    pub earlier: AtomicU64,
    pub later: AtomicU64,
}

/// A wake that is still owed. It names no memory, so the waiter may be gone by then.
#[must_use]
pub struct PendingWake(Option<Address>);

impl PendingWake {
    pub fn wake(self, scope: Scope) {
        if let Some(address) = self.0 {
            futex::wake(address, 1, scope);
        }
    }
}

impl Waiter {
    pub fn prepare(&self, condition: u32, priority: i64) {
        self.state.store(0, Relaxed);
        self.condition.store(condition, Relaxed);
        self.priority.store(priority, Relaxed);
    }

    pub fn condition(&self) -> u32 {
        self.condition.load(Relaxed)
    }

    pub fn priority(&self) -> i64 {
        self.priority.load(Relaxed)
    }

    pub fn is_chosen(&self) -> bool {
        self.state.load(Relaxed) & CHOSEN != 0
    }

    pub fn has_given_up(&self) -> bool {
        self.state.load(Relaxed) & GAVE_UP != 0
    }

    /// Whether the calls below could have led to this state.
    pub fn is_sound(&self) -> bool {
        let possible = [0, CHOSEN, GAVE_UP, CHOSEN | CALLED];
        cfg!(loom) || possible.contains(&(self.state.load(Relaxed) & !ASLEEP))
    }

    /// False if the waiter gave up first.
    pub fn choose(&self) -> bool {
        self.decide(CHOSEN)
    }

    fn decide(&self, outcome: u32) -> bool {
        let if_open = |state| (state & (CHOSEN | GAVE_UP) == 0).then_some(state | outcome);
        self.state.fetch_update(Relaxed, Relaxed, if_open).is_ok()
    }

    /// Ends the wait of a chosen waiter. Calling it again does nothing.
    pub fn call(&self) -> PendingWake {
        let address = self.state.address();
        // Release pairs with `wait`. Under Hoare's discipline it carries the monitor's data.
        let before = self.state.fetch_or(CALLED, Release);
        PendingWake((before & (CALLED | ASLEEP) == ASLEEP).then_some(address))
    }

    /// Ends a wait in a shared monitor, whatever the state says.
    pub fn disturb(&self) {
        self.state.fetch_or(CALLED, Release);
        futex::wake(self.state.address(), 1, Scope::Shared);
    }

    /// Succeeds once called. After an error the waiter has given up.
    pub fn wait(&self, object: usize, scope: Scope, deadline: &Deadline) -> Result {
        if busy_wait(object, Awaited::Event, deadline, || {
            self.state.load(Acquire) & CALLED != 0
        }) {
            return Ok(());
        }
        loop {
            let state = self.state.fetch_or(ASLEEP, Acquire) | ASLEEP;
            if state & CALLED != 0 {
                return Ok(());
            }
            if state & GAVE_UP != 0 || !self.is_sound() {
                return Err(Errno::EBADMSG);
            }
            let timeout = deadline.timeout().filter(|_| state & CHOSEN == 0);
            match futex::wait(&self.state, state, scope, timeout) {
                Wake::TimedOut if self.decide(GAVE_UP) => return Err(Errno::ETIMEDOUT),
                Wake::Failed(error) if self.decide(GAVE_UP) => return Err(error),
                // Chosen, so its turn is coming.
                Wake::Failed(_) => sched::yield_cpu(),
                _ => {}
            }
        }
    }
}
