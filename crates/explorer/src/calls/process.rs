//! Child processes, and what a process learns that would differ from run to run.

use std::ffi::c_void;
use std::ptr::null_mut;

use libc::{
    EINTR, FILE, P_ALL, P_PGID, P_PID, WEXITED, WNOHANG, c_char, c_int, c_long, c_uint, cpu_set_t,
    pid_t, rusage,
};
use rsync_posix_explorer_protocol::Optional;

use super::cancellation;
use crate::thread::On;
use crate::turn::{Resumed, Turn};
use crate::{region, sys};

type Text = *const c_char;
type Opaque = *const c_void;

hooks! {
    fn fork() -> pid_t = |turn| spawn(turn, "fork", || real::fork());
    // A child that shared our memory would share the turn too.
    fn vfork() -> pid_t = |_| fork();
    fn posix_spawn(
        pid: *mut pid_t, path: Text, actions: Opaque, attributes: Opaque, arguments: Opaque,
        environment: Opaque
    ) -> c_int = |turn|
        spawn(turn, "posix_spawn", || real::posix_spawn(pid, path, actions, attributes, arguments, environment));
    fn posix_spawnp(
        pid: *mut pid_t, name: Text, actions: Opaque, attributes: Opaque, arguments: Opaque,
        environment: Opaque
    ) -> c_int = |turn|
        spawn(turn, "posix_spawnp", || real::posix_spawnp(pid, name, actions, attributes, arguments, environment));
    fn popen(command: Text, mode: Text) -> *mut FILE = |turn|
        spawn(turn, "popen", || real::popen(command, mode));
    fn system(command: Text) -> c_int = |turn| spawn(turn, "system", || real::system(command));
    fn wait(status: *mut c_int) -> pid_t = |turn| await_child(turn, -1, status, 0, null_mut());
    fn waitpid(pid: pid_t, status: *mut c_int, options: c_int) -> pid_t = |turn|
        await_child(turn, pid, status, options, null_mut());
    fn wait4(pid: pid_t, status: *mut c_int, options: c_int, usage: *mut rusage) -> pid_t = |turn|
        await_child(turn, pid, status, options, usage);

    fn getrandom(data: *mut c_void, size: usize, flags: c_uint) -> isize = |turn|
        fill_randomly(turn, data, size);
    fn getentropy(data: *mut c_void, size: usize) -> c_int = |turn|
        fill_randomly(turn, data, size).min(0) as c_int;
    fn srand(seed: c_uint) -> () = |turn| real::srand(repeatable(turn, seed.into()) as c_uint);
    fn srandom(seed: c_uint) -> () = |turn| real::srandom(repeatable(turn, seed.into()) as c_uint);
    fn srand48(seed: c_long) -> () = |turn| real::srand48(repeatable(turn, seed as u64) as c_long);
    fn rand() -> c_int = |turn| draw(turn, real::rand());
    fn random() -> c_long = |turn| draw(turn, real::random());
    fn sched_getaffinity(pid: pid_t, size: usize, set: *mut cpu_set_t) -> c_int = |turn| {
        let result = turn.outside(|| real::sched_getaffinity(pid, size, set));
        if result == 0 && (pid == 0 || pid == sys::pid()) { unpinned(size, set) } else { result }
    };
    fn pthread_getaffinity_np(
        handle: libc::pthread_t, size: usize, set: *mut cpu_set_t
    ) -> c_int = |turn|
        match turn.outside(|| real::pthread_getaffinity_np(handle, size, set)) {
            0 => unpinned(size, set),
            error => error,
        };
}

fn spawn<T>(turn: &mut Turn, name: &'static str, real: impl FnOnce() -> T) -> T {
    turn.call(name, 0);
    turn.note_input();
    (turn.has_peers, turn.record.summary.has_forked) = (true, 1);
    turn.outside(real)
}

/// The wait for what `waitpid` names by `pid`.
pub fn child(pid: pid_t, options: c_int) -> On {
    let (kind, id) = match pid {
        -1 => (P_ALL, 0),
        1.. => (P_PID, pid),
        _ => (P_PGID, pid.wrapping_neg()),
    };
    On::Child {
        kind,
        id: id as u32,
        options: options | WEXITED,
    }
}

unsafe fn await_child(
    turn: &mut Turn,
    pid: pid_t,
    status: *mut c_int,
    options: c_int,
    usage: *mut rusage,
) -> pid_t {
    turn.call("waitpid", 0);
    turn.note_input();
    loop {
        cancellation::test_cancel(turn);
        // Whether the child was quick enough must not change the schedule.
        let is_interrupted = options & WNOHANG == 0
            && turn.block("waitpid", child(pid, options), None)
                == Resumed::Interrupted { restarts: false };
        match turn.outside(|| real::wait4(pid, status, options | WNOHANG, usage)) {
            0 if is_interrupted => return turn.fail(EINTR),
            0 if options & WNOHANG == 0 => {}
            result => return result,
        }
    }
}

pub unsafe fn fill_randomly(turn: &mut Turn, data: *mut c_void, size: usize) -> isize {
    if size > 0 {
        turn.random
            .fill(std::slice::from_raw_parts_mut(data.cast(), size));
    }
    size as isize
}

fn repeatable(turn: &mut Turn, seed: u64) -> u64 {
    if turn.record.summary.rand_seed.get().is_some() {
        return seed;
    }
    let seed = region::plan().rand_seed.get().unwrap_or(seed);
    turn.record.summary.rand_seed = Optional::new(Some(seed));
    seed
}

/// A loop that draws numbers is no spin, though their source is out of our sight.
fn draw<T>(turn: &mut Turn, number: T) -> T {
    turn.note_input();
    number
}

/// The run is kept on one processor, where switches are quickest, but must not plan for one.
unsafe fn unpinned(size: usize, set: *mut cpu_set_t) -> c_int {
    let processors = &region::setup().processors;
    set.cast::<u8>().copy_from(
        processors.as_ptr().cast(),
        size.min(size_of_val(processors)),
    );
    0
}
