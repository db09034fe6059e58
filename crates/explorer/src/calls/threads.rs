//! The start and end of threads and of the process, joining, and cancellation.

use std::ffi::{CStr, c_void};
use std::ptr::null_mut;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use libc::{
    CLOCK_REALTIME, EBUSY, EDEADLK, EINVAL, ETIMEDOUT, c_char, c_int, clockid_t, pthread_attr_t,
    pthread_t, timespec,
};
use rsync_posix_explorer_protocol::{Action, Event, Optional};

use super::cancellation;
use super::time::Limit;
use crate::thread::{Cancellation, On, PointKind, Thread};
use crate::turn::{Resumed, Turn};
use crate::world::Chooser;
use crate::{region, sys};

pub type Routine = unsafe extern "C-unwind" fn(*mut c_void) -> *mut c_void;
type Create = unsafe fn(*mut pthread_t, *const pthread_attr_t, Routine, *mut c_void) -> c_int;
type Result = *mut *mut c_void;

/// What our handlers and the unwinder may need of a thread's stack.
const STACK_MARGIN: usize = 64 << 10;
/// How often glibc goes through a thread's keys.
const DESTRUCTOR_ROUNDS: usize = 4;

/// Its destructor is the last of a thread's code that we schedule.
static END_KEY: AtomicU32 = AtomicU32::new(0);

unsafe extern "C-unwind" {
    static __libc_stack_end: usize;
    fn pthread_attr_getdetachstate(attributes: *const pthread_attr_t, state: *mut c_int) -> c_int;
    fn on_exit(handler: extern "C-unwind" fn(c_int, *mut c_void), argument: *mut c_void) -> c_int;
}

hooks! {
    fn pthread_join(handle: pthread_t, result: Result) -> c_int = |turn|
        join(turn, "pthread_join", handle, result, Limit::None);
    fn pthread_timedjoin_np(
        handle: pthread_t, result: Result, time: *const timespec
    ) -> c_int = |turn|
        join(turn, "pthread_timedjoin_np", handle, result, Limit::At(CLOCK_REALTIME, time));
    fn pthread_clockjoin_np(
        handle: pthread_t, result: Result, clock: clockid_t, time: *const timespec
    ) -> c_int = |turn|
        join(turn, "pthread_clockjoin_np", handle, result, Limit::At(clock, time));
    fn pthread_tryjoin_np(handle: pthread_t, result: Result) -> c_int = |turn|
        try_join(turn, handle, result);
    fn pthread_detach(handle: pthread_t) -> c_int = |turn| detach(turn, handle);
    fn pthread_cancel(handle: pthread_t) -> c_int = |turn| cancel(turn, handle);
    fn pthread_setname_np(handle: pthread_t, name: *const c_char) -> c_int = |turn|
        rename(turn, handle, name);
    fn sched_yield() -> c_int = |turn| give_way(turn);
    fn exit(status: c_int) -> () = |turn| {
        announce_exit(turn, status);
        turn.outside(|| real::exit(status));
    };
    fn _exit(status: c_int) -> () = |turn| {
        announce_exit(turn, status);
        turn.call_point("_exit", 0, PointKind::Choice);
        real::_exit(status);
    };
}

pub fn prepare() {
    let mut key = 0;
    // SAFETY: the pointer is to a live key, and the handlers take what they are passed.
    unsafe {
        libc::pthread_key_create(&raw mut key, Some(at_thread_end));
        on_exit(at_exit, null_mut());
    }
    END_KEY.store(key, Relaxed);
}

/// Runs after the program's own handlers and destructors. Other threads still run until then.
extern "C-unwind" fn at_exit(status: c_int, _: *mut c_void) {
    if let Some(mut turn) = Turn::enter() {
        turn.call_point("exit", 0, PointKind::Choice);
        announce_exit(&mut turn, status);
    }
}

fn announce_exit(turn: &mut Turn, status: c_int) {
    turn.trace_always(Event {
        value: Optional::new(Some(status as u8 as u64)),
        ..Event::new(Action::Exit, "", 0)
    });
}

unsafe extern "C" fn at_thread_end(round: *mut c_void) {
    if (round as usize) < DESTRUCTOR_ROUNDS {
        libc::pthread_setspecific(END_KEY.load(Relaxed), round.wrapping_byte_add(1));
    } else if let Some(mut turn) = Turn::enter() {
        // This frame cannot be unwound.
        cancellation::forbid();
        turn.call_point("pthread_exit", 0, PointKind::Choice);
        turn.end();
    }
}

fn watch_for_end() {
    // SAFETY: the key exists, and its value is only a count.
    unsafe { libc::pthread_setspecific(END_KEY.load(Relaxed), std::ptr::without_provenance(1)) };
}

pub fn adopt_main(turn: &mut Turn) {
    let main = turn.thread();
    // SAFETY: the loader has set the variable, and the call takes no arguments.
    let (top, handle) = unsafe { (__libc_stack_end, libc::pthread_self()) };
    (main.handle, main.tid, main.stack) = (handle, sys::tid(), top - (8 << 20)..top);
    region::pulse().tid.store(main.tid, Relaxed);
    watch_for_end();
}

struct Start {
    gate: &'static AtomicU32,
    routine: Routine,
    argument: *mut c_void,
    stack_size: usize,
}

unsafe extern "C-unwind" fn begin(start: *mut c_void) -> *mut c_void {
    let Start {
        gate,
        routine,
        argument,
        stack_size,
    } = start.cast::<Start>().read();
    let mut turn = Turn::first(gate);
    let top = &raw const start as usize;
    turn.thread().stack = top.saturating_sub(stack_size - sys::PAGE)..top;
    watch_for_end();
    let mut event = Event::new(Action::Start, "", 0);
    event.stack[0] = routine as usize as u64 + 1;
    turn.trace_always(event);
    turn.deliver_cancellation();
    drop(turn);
    routine(argument)
}

pub unsafe fn create(
    turn: &mut Turn,
    handle: *mut pthread_t,
    attributes: *const pthread_attr_t,
    routine: Routine,
    argument: *mut c_void,
    real: Create,
) -> c_int {
    turn.call_point("pthread_create", routine as usize, PointKind::Choice);
    let mut copy = std::mem::zeroed();
    match attributes.as_ref() {
        Some(attributes) => copy = *attributes,
        None => drop(libc::pthread_attr_init(&raw mut copy)),
    }
    let (mut stack, mut given_size, mut stack_size, mut detached) = (null_mut(), 0, 0, 0);
    libc::pthread_attr_getstack(&raw const copy, &raw mut stack, &raw mut given_size);
    libc::pthread_attr_getstacksize(&raw const copy, &raw mut stack_size);
    pthread_attr_getdetachstate(&raw const copy, &raw mut detached);
    let has_own_stack = !stack.is_null() && (stack as usize).wrapping_add(given_size) != 0;
    if !has_own_stack {
        libc::pthread_attr_setstacksize(&raw mut copy, stack_size.saturating_add(STACK_MARGIN));
    }

    let mut thread = Thread::new(routine as usize, turn.me, turn.steps());
    let start = Box::into_raw(Box::new(Start {
        gate: thread.gate,
        routine,
        argument,
        stack_size,
    }));
    let attributes = if attributes.is_null() {
        attributes
    } else {
        &raw const copy
    };
    // The call allocates, and the program's allocator may have locks for us to schedule.
    let error = turn.outside(|| {
        // The new thread starts with signals blocked, and takes our mask with its first turn.
        let mask = *thread
            .mask
            .insert(sys::change_mask(libc::SIG_SETMASK, sys::PARKED));
        let error = real(handle, attributes, begin, start.cast());
        sys::change_mask(libc::SIG_SETMASK, mask);
        error
    });
    if error != 0 {
        return error;
    }
    (thread.handle, thread.is_detached) = (*handle, detached == libc::PTHREAD_CREATE_DETACHED);
    thread.hidden_mask = turn.thread().hidden_mask;
    let (id, world) = (turn.threads.len(), &mut **turn);
    world.threads.push(thread);
    world.live.push(id);
    (world.record.summary.threads, world.has_news) = (id as u32 + 1, true);
    if let Chooser::Strategy(strategy) = &mut world.chooser {
        strategy.add_thread(routine as usize, world.lessons);
    }
    if id == 1 {
        world.begin_counting();
    }
    turn.note_input();
    turn.trace_always(Event {
        other: id as u32,
        ..Event::new(Action::Create, "", 0)
    });
    turn.call_point("", routine as usize, PointKind::Choice);
    0
}

fn call_on_thread(turn: &mut Turn, name: &'static str, handle: pthread_t) -> Option<usize> {
    turn.call_point(name, 0, PointKind::Choice);
    let id = turn.find(handle)?;
    turn.trace(|| Event {
        other: id as u32,
        ..Event::new(Action::Call, name, 0)
    });
    Some(id)
}

pub unsafe fn join(
    turn: &mut Turn,
    name: &'static str,
    handle: pthread_t,
    result: Result,
    limit: Limit,
) -> c_int {
    let id = call_on_thread(turn, name, handle);
    if let Some(id) = id.filter(|&id| !turn.threads[id].is_detached) {
        if id == turn.me {
            return EDEADLK;
        }
        while !turn.threads[id].has_ended {
            let Some(deadline) = limit.deadline() else {
                return EINVAL;
            };
            cancellation::test_cancel(turn);
            if turn.block(name, On::Thread(id), deadline) == Resumed::TimedOut {
                return ETIMEDOUT;
            }
        }
        turn.threads[id].is_joined = true;
    }
    turn.outside(|| real::pthread_join(handle, result))
}

unsafe fn try_join(turn: &mut Turn, handle: pthread_t, result: Result) -> c_int {
    if let Some(id) = call_on_thread(turn, "pthread_tryjoin_np", handle) {
        if !turn.threads[id].has_ended {
            give_way(turn);
            return EBUSY;
        }
        turn.threads[id].is_joined = true;
    }
    real::pthread_tryjoin_np(handle, result)
}

pub unsafe fn detach(turn: &mut Turn, handle: pthread_t) -> c_int {
    if let Some(id) = turn.find(handle) {
        turn.threads[id].is_detached = true;
    }
    real::pthread_detach(handle)
}

pub fn give_way(turn: &mut Turn) -> c_int {
    turn.call_point("sched_yield", 0, PointKind::Yield);
    0
}

unsafe fn cancel(turn: &mut Turn, handle: pthread_t) -> c_int {
    let Some(id) = call_on_thread(turn, "pthread_cancel", handle) else {
        return real::pthread_cancel(handle);
    };
    turn.threads[id].cancellation = Cancellation::Requested;
    turn.wake_thread(id);
    turn.note_input();
    turn.deliver_cancellation();
    0
}

unsafe fn rename(turn: &mut Turn, handle: pthread_t, name: *const c_char) -> c_int {
    if let Some(id) = turn.find(handle) {
        turn.trace_always(Event {
            other: id as u32,
            ..Event::new(Action::Rename, &CStr::from_ptr(name).to_string_lossy(), 0)
        });
    }
    real::pthread_setname_np(handle, name)
}
