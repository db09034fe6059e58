//! Our handlers for the traps at sites, and for the command's nudges.

use std::ffi::c_void;
use std::sync::atomic::Ordering::Relaxed;

use libc::{c_int, c_long, siginfo_t};
use rsync_posix_explorer_protocol::{RUNNING, Stop, Until};

use crate::actions::{self, pass_on};
use crate::calls::kernel;
use crate::processor::Context;
use crate::sys::{self, Global, MILLISECOND};
use crate::thread::{Point, PointKind};
use crate::turn::Turn;
use crate::{region, sites};

/// How long a thread may compute without a switch point before others run, and before sleepers do.
const SLICE: u64 = 250 * MILLISECOND;
const SLICE_BEFORE_SLEEPERS: u64 = 20 * MILLISECOND;

static STALL: Global<Stall> = Global::new(Stall {
    steps: 0,
    since: 0,
    last: 0,
    states: Vec::new(),
});

/// What the nudges have seen since the last switch point. Times are the thread's CPU time.
struct Stall {
    steps: u64,
    since: u64,
    last: u64,
    states: Vec<u64>,
}

pub fn prepare() {
    actions::take_over(on_trap, on_nudge);
}

extern "C-unwind" fn on_trap(signal: c_int, info: *mut siginfo_t, registers: *mut c_void) {
    // SAFETY: the kernel passes the cause and the thread's registers.
    let (is_trap, context) = unsafe { ((*info).si_code > 0, &mut *registers.cast::<Context>()) };
    let Some(index) = sites::at(context.trap_address(signal)).filter(|_| is_trap) else {
        return pass_on(signal, info, registers);
    };
    let site = &sites::all()[index];
    // Unwinders and debuggers know only the original.
    context.set_pc(site.instruction.address);
    if let Some(mut turn) = Turn::enter() {
        turn.pass_site(index, context);
    }
    if site.is_armed() {
        context.set_pc(site.copy);
    }
}

extern "C-unwind" fn on_nudge(signal: c_int, info: *mut siginfo_t, registers: *mut c_void) {
    // SAFETY: the kernel passes the cause and the thread's registers.
    let (is_nudge, context) = unsafe {
        (
            (*info).si_code == libc::SI_TKILL && (*info).si_pid() != sys::pid(),
            &mut *registers.cast::<Context>(),
        )
    };
    if !is_nudge {
        return pass_on(signal, info, registers);
    }
    let pulse = region::pulse();
    let (beat, number) = (pulse.beat.load(Relaxed), pulse.syscall.load(Relaxed));
    let nudged_beat = pulse.nudged_beat.swap(0, Relaxed);
    let Some(mut turn) = Turn::enter() else {
        return;
    };
    match context
        .syscall(number as c_long)
        .filter(|_| number != RUNNING)
    {
        Some((arguments, result)) if beat == nudged_beat => {
            let result = kernel::take_over(&mut turn, number as c_long, arguments, result);
            context.set_syscall(number as c_long, result);
        }
        _ if beat == nudged_beat && !sites::is_in_runtime(context.pc()) => {
            check_stall(&mut turn, context)
        }
        _ => {}
    }
}

/// For a thread that runs on and on without a switch point.
fn check_stall(turn: &mut Turn, context: &Context) {
    let now = sys::now(libc::CLOCK_THREAD_CPUTIME_ID);
    let state = turn.state(context);
    // SAFETY: we have the turn, and are done with it before giving that away.
    let stall = unsafe { &mut *STALL.get() };
    if stall.steps != turn.steps() + 1 {
        *stall = Stall {
            steps: turn.steps() + 1,
            since: now,
            last: now,
            states: vec![state],
        };
        return;
    }
    // A thread that has not run meanwhile is in the same state too.
    if now.saturating_sub(std::mem::replace(&mut stall.last, now)) < MILLISECOND / 4 {
        return;
    }
    let spent = now.saturating_sub(stall.since);
    let is_due = |deadline: u64| deadline <= turn.after(spent);
    let waits = turn
        .live
        .iter()
        .filter_map(|&id| turn.threads[id].wait.as_ref());
    let has_sleeper = waits
        .filter_map(|wait| wait.deadline)
        .chain(turn.alarm.as_ref().map(|it| it.deadline))
        .any(is_due);
    if stall.states.contains(&state) {
        turn.note_stalled_spin(sites::is_in_own_module(context.pc()));
        turn.trace_spin(0);
    } else if spent
        > if has_sleeper {
            SLICE_BEFORE_SLEEPERS
        } else {
            SLICE
        }
    {
        turn.clock = turn.after(spent);
        turn.note_input();
    } else {
        return stall.states.push(state);
    }
    let stop = Stop::at(Until::Stall, turn.thread().calls);
    turn.reach(
        Point {
            stop,
            place: 0,
            object: 0,
            kind: PointKind::Spin,
        },
        "",
    );
}
