//! The turn: entering the scheduler, and handing over to another thread.
//!
//! A thread without the turn sleeps at its gate with signals blocked. So a handler too runs only
//! in its thread's turn, at the moment when the thread leaves [`Turn::switch`].

use std::cell::Cell;
use std::ops::{Deref, DerefMut};
use std::ptr::null_mut;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::compiler_fence;

use libc::c_int;
use rsync_posix_explorer_protocol::{Action, Event, Segment, Stop, Until, Verdict, Wake};

use crate::choice::Choice;
use crate::slot::Slot;
use crate::sys::{self, Global, raw};
use crate::thread::{Cancellation, Id, On, Point, PointKind, Wait};
use crate::world::World;
use crate::{region, sites};

/// A timeout costs as much as several calls, and a run that polls for ever should end as soon.
const TIMEOUT_STEPS: u64 = 8;
/// The virtual time that a call takes.
const CALL_NS: u64 = 1000;

#[derive(Clone, Copy, PartialEq)]
enum Standing {
    /// Not a thread that we schedule: its calls pass through.
    Free,
    /// In the program, with the turn.
    Outside,
    /// In our own code, whose calls pass through too.
    Inside,
}

thread_local! {
    static STANDING: Cell<Standing> = const { Cell::new(Standing::Free) };
}

static CANCEL: Slot = Slot::new("pthread_cancel\0");
static WORLD: Global<*mut World> = Global::new(null_mut());

fn stand(standing: Standing) {
    // Signal handlers on this thread read it.
    compiler_fence(std::sync::atomic::Ordering::SeqCst);
    STANDING.set(standing);
    compiler_fence(std::sync::atomic::Ordering::SeqCst);
}

/// The right to use the [`World`]. No borrow of it can last across a switch.
pub struct Turn {
    errno: c_int,
}

/// Why a wait has ended.
#[derive(Clone, Copy, PartialEq)]
pub enum Resumed {
    /// Look again.
    Woken,
    TimedOut,
    Spuriously,
    /// A signal handler has run.
    Interrupted {
        restarts: bool,
    },
}

pub fn begin_run() -> Turn {
    extern "C" fn in_child() {
        stand(Standing::Free);
        sites::give_up();
    }
    sites::arm_once();
    // SAFETY: this runs once, in a process with one thread.
    unsafe {
        let (record, lessons) = region::take();
        *WORLD.get() = Box::leak(Box::new(World::new(record, lessons)));
        libc::pthread_atfork(None, None, Some(in_child));
    }
    region::pulse().pid.store(sys::pid(), Relaxed);
    stand(Standing::Inside);
    CANCEL.address();
    let mut turn = Turn { errno: 0 };
    turn.begin_trace();
    turn
}

pub fn report_panic(panic: &std::panic::PanicHookInfo) {
    stand(Standing::Free);
    let message = format!("{panic}\n");
    // SAFETY: the pointer and the length are those of `message`, and the run ends here.
    unsafe {
        raw!(libc::SYS_write, 2, message.as_ptr(), message.len());
        region::take().0.summary.verdict = Verdict::Broken as u32;
    }
    sys::die();
}

fn pass_gate(gate: &AtomicU32) {
    // Pairs with the store in `open_gate`, and so orders all that the threads do.
    while gate.swap(0, Acquire) == 0 {
        sys::wait(gate, 0);
    }
}

fn open_gate(gate: &AtomicU32) {
    gate.store(1, Release);
    sys::wake(gate);
}

fn beat() {
    let beat = &region::pulse().beat;
    beat.store(beat.load(Relaxed) + 1, Relaxed);
}

impl Deref for Turn {
    type Target = World;

    fn deref(&self) -> &World {
        // SAFETY: only the thread with the turn is in a position to use a `Turn`.
        unsafe { &**WORLD.get() }
    }
}

impl DerefMut for Turn {
    fn deref_mut(&mut self) -> &mut World {
        // SAFETY: as in `deref`.
        unsafe { &mut **WORLD.get() }
    }
}

impl Drop for Turn {
    fn drop(&mut self) {
        // Unwinding may come from `outside` after the thread has been set free.
        if STANDING.get() == Standing::Free {
            return;
        }
        beat();
        let mask = self.thread().mask.take();
        stand(Standing::Outside);
        if let Some(mask) = mask {
            sys::change_mask(libc::SIG_SETMASK, mask);
        }
        sys::set_errno(self.errno);
    }
}

impl Turn {
    /// `None` if the call is to pass through.
    pub fn enter() -> Option<Self> {
        if STANDING.get() != Standing::Outside {
            return None;
        }
        stand(Standing::Inside);
        beat();
        let mut turn = Self {
            errno: sys::errno(),
        };
        turn.trace_written_value();
        Some(turn)
    }

    /// For a crash, which may come in a real function that we have called. The run ends with it.
    pub fn seize() -> Option<Self> {
        (STANDING.get() != Standing::Free).then(|| {
            stand(Standing::Inside);
            Self { errno: 0 }
        })
    }

    /// A new thread waits here for its first turn.
    pub fn first(gate: &AtomicU32) -> Self {
        stand(Standing::Inside);
        pass_gate(gate);
        let mut turn = Self { errno: 0 };
        turn.thread().tid = sys::tid();
        turn.take_over();
        turn
    }

    /// Sets the `errno` that the program will see.
    pub fn fail<T: From<i8>>(&mut self, errno: c_int) -> T {
        self.errno = errno;
        T::from(-1)
    }

    /// Runs code that may block, unwind or call the program, as the program itself would.
    pub fn outside<T>(&mut self, code: impl FnOnce() -> T) -> T {
        drop(Self { errno: self.errno });
        let result = code();
        self.errno = sys::errno();
        if STANDING.get() == Standing::Outside {
            stand(Standing::Inside);
            beat();
        }
        result
    }

    /// The switch point before a call.
    pub fn call(&mut self, name: &'static str, object: usize) {
        self.call_point(name, object, PointKind::Choice);
        self.trace(|| Event::new(Action::Call, name, object));
    }

    /// The switch point after a call that lets other threads go on.
    pub fn after_call(&mut self, object: usize) {
        self.thread().has_just_written = true;
        self.call_point("", object, PointKind::Choice);
    }

    pub fn call_point(&mut self, name: &'static str, object: usize, kind: PointKind) {
        self.clock = self.after(CALL_NS);
        self.work += CALL_NS;
        self.thread().calls += 1;
        self.note_call(name);
        let stop = Stop::at(Until::Call, self.thread().calls);
        let place = sys::digest((name, object));
        self.reach(
            Point {
                stop,
                place,
                object,
                kind,
            },
            name,
        );
    }

    /// Lets the chooser decide whether the thread goes on. `next` is what it would then do.
    pub fn reach(&mut self, point: Point, next: &str) {
        if let Some(choice) = self.decide(&point) {
            self.preempt(&point, choice, next);
        } else if self.thread().mask.is_some() {
            self.outside(|| ());
        }
    }

    pub fn preempt(&mut self, point: &Point, choice: Choice, next: &str) {
        let is_spin =
            point.kind == PointKind::Spin && (point.object != 0 || self.is_looping(self.me));
        let event = if is_spin {
            Event::new(Action::Wait, "", point.object)
        } else {
            Event::new(Action::Preempted, next, point.object)
        };
        self.trace_always(event);
        if let Some(last) = self.record.segments.items_mut().last_mut() {
            last.gives_way = matches!(point.kind, PointKind::Spin | PointKind::Yield).into();
        }
        self.switch(point.stop, choice);
    }

    /// Lets others run until this thread is chosen again.
    pub fn block(&mut self, name: &str, on: On, deadline: Option<u64>) -> Resumed {
        self.trace_wait(name, &on);
        self.note_wait(matches!(on, On::Time) && deadline.is_some());
        // Before time passes, those in the kernel must see what this thread has done for them.
        if !matches!(on, On::Kernel) {
            self.wake_if(|on| matches!(on, On::Kernel));
        }
        self.thread().waits_since = self.record.segments.items().len();
        self.thread().wait = Some(Wait {
            on,
            deadline,
            is_woken: false,
        });
        let choice = self.choose_successor();
        self.switch(Stop::BLOCKED, choice)
    }

    /// Hands the turn on for good.
    pub fn end(mut self) {
        let me = self.me;
        self.trace_always(Event::new(Action::End, "", 0));
        self.note_progress();
        self.hold_signals();
        self.thread().has_ended = true;
        // The kernel is about to release its robust mutexes.
        let held: Vec<usize> = self.thread().held.iter().map(|held| held.address).collect();
        self.wake_if(|on| {
            matches!(on, On::Kernel)
                || matches!(on, On::Thread(id) if *id == me)
                || on.address().is_some_and(|it| held.contains(&it))
        });
        if self.is_alone() {
            region::pulse().tid.store(0, Relaxed);
            sys::change_mask(libc::SIG_SETMASK, self.thread().mask.unwrap_or(0));
            return stand(Standing::Free);
        }
        let choice = self.choose_successor();
        self.begin_segment(Stop::BLOCKED, choice);
        self.live.retain(|&id| id != me);
        self.dying = Some((self.threads[me].tid, sys::death_word()));
        let gate = self.thread().gate;
        stand(Standing::Free);
        open_gate(gate);
    }

    fn begin_segment(&mut self, stop: Stop, choice: Choice) {
        if !self.is_alone() {
            if let Some(last) = self.record.segments.items_mut().last_mut() {
                last.stop = stop;
            }
            let next = Segment {
                thread: choice.thread as u32,
                wake: choice.wake as u32,
                gives_way: 0,
                stop: Stop::END,
            };
            if !self.record.segments.push(next) {
                self.conclude(Verdict::TooLong);
            }
        }
        self.thread().last_ran = self.steps();
        if std::mem::replace(&mut self.me, choice.thread) != choice.thread {
            self.revive_sites();
        }
        self.trace_arrival(choice);
        if choice.wake == Wake::Timeout {
            let deadline = self.thread().wait.as_ref().and_then(|wait| wait.deadline);
            self.clock = self.clock.max(deadline.unwrap_or(0));
            self.record.summary.steps += TIMEOUT_STEPS;
            self.record.summary.delay_ns =
                self.record.summary.delay_ns.saturating_add(choice.delay);
        }
        self.thread().resumed_by = choice.wake;
    }

    fn switch(&mut self, stop: Stop, choice: Choice) -> Resumed {
        let me: Id = self.me;
        if choice.thread != me {
            self.hold_signals();
        }
        self.begin_segment(stop, choice);
        if choice.thread != me {
            let (mine, theirs) = (self.threads[me].gate, self.thread().gate);
            open_gate(theirs);
            pass_gate(mine);
        }
        self.take_over();
        let awaited = match self.thread().wait.take().map(|wait| wait.on) {
            Some(On::Signals(awaited)) => awaited,
            _ => 0,
        };
        let wake = self.thread().resumed_by;
        let due = self
            .thread()
            .mask
            .map_or(0, |mask| sys::pending_signals() & !mask & !awaited);
        let flags = sys::each_signal(due)
            .filter_map(sys::handler_flags)
            .reduce(|all, flags| all & flags);
        if awaited == 0 || due != 0 {
            self.outside(|| ());
        }
        self.deliver_cancellation();
        match (wake, flags) {
            (Wake::Timeout, _) => Resumed::TimedOut,
            (_, Some(flags)) => Resumed::Interrupted {
                restarts: flags & libc::SA_RESTART != 0,
            },
            (Wake::Spurious, _) => Resumed::Spuriously,
            (Wake::Ready, _) => Resumed::Woken,
        }
    }

    fn take_over(&mut self) {
        region::pulse().grace_ms.store(0, Relaxed);
        region::pulse().tid.store(self.thread().tid, Relaxed);
        // What glibc does with a thread's stack and heap must not depend on timing.
        if let Some((tid, word)) = self.dying.take() {
            sys::await_death(tid, word);
        }
    }

    pub fn deliver_cancellation(&mut self) {
        if self.thread().cancellation == Cancellation::Requested {
            self.thread().cancellation = Cancellation::Delivered;
            // SAFETY: a thread may cancel itself, and our frames can be unwound.
            self.outside(|| unsafe {
                std::mem::transmute::<usize, unsafe extern "C-unwind" fn(libc::pthread_t) -> c_int>(
                    CANCEL.address(),
                )(libc::pthread_self())
            });
        }
    }
}
