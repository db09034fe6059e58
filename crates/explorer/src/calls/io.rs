//! The common calls that wait for a descriptor. The others are left to [`super::kernel`], which
//! takes a millisecond longer.

use std::ffi::c_void;
use std::ptr::null;

use libc::{
    EINTR, EINVAL, POLLIN, POLLOUT, POLLPRI, c_int, epoll_event, fd_set, nfds_t, pollfd, sigset_t,
    sockaddr, socklen_t, timespec, timeval,
};

use super::signals::with_mask;
use super::{cancellation, time};
use crate::sys::{self, MILLISECOND, raw};
use crate::thread::{On, PointKind};
use crate::turn::{Resumed, Turn};

type Set = *mut fd_set;
type Mask = *const sigset_t;

hooks! {
    fn read(fd: c_int, data: *mut c_void, size: usize) -> isize = |turn|
        receive(turn, "read", fd, size > 0, || real::read(fd, data, size));
    fn recv(fd: c_int, data: *mut c_void, size: usize, flags: c_int) -> isize = |turn|
        receive_from_socket(turn, fd, data, size, flags);
    fn write(fd: c_int, data: *const c_void, size: usize) -> isize = |turn| {
        turn.call("write", 0);
        write_all(turn, fd, data, size)
    };
    fn connect(fd: c_int, address: *const sockaddr, size: socklen_t) -> c_int = |turn|
        meet_peers(turn, "connect", || real::connect(fd, address, size));
    fn bind(fd: c_int, address: *const sockaddr, size: socklen_t) -> c_int = |turn|
        meet_peers(turn, "bind", || real::bind(fd, address, size));
    fn close(fd: c_int) -> c_int = |turn| {
        turn.call_point("close", 0, PointKind::Choice);
        turn.outside(|| real::close(fd))
    };

    fn poll(fds: *mut pollfd, count: nfds_t, limit: c_int) -> c_int = |turn|
        with_mask(turn, "poll", null(), |turn| multiplex(turn, "poll", copy(fds, count), milliseconds(limit), || real::poll(fds, count, 0)));
    fn ppoll(fds: *mut pollfd, count: nfds_t, limit: *const timespec, mask: Mask) -> c_int = |turn|
        with_mask(turn, "ppoll", mask, |turn| multiplex(turn, "ppoll", copy(fds, count), length(limit), || real::poll(fds, count, 0)));
    fn epoll_wait(fd: c_int, events: *mut epoll_event, count: c_int, limit: c_int) -> c_int = |turn|
        with_mask(turn, "epoll_wait", null(), |turn| epoll(turn, fd, events, count, limit));
    fn epoll_pwait(
        fd: c_int, events: *mut epoll_event, count: c_int, limit: c_int, mask: Mask
    ) -> c_int = |turn|
        with_mask(turn, "epoll_pwait", mask, |turn| epoll(turn, fd, events, count, limit));
    fn select(
        count: c_int, reads: Set, writes: Set, others: Set, limit: *mut timeval
    ) -> c_int = |turn| {
        turn.call("select", 0);
        let (start, length) = (turn.clock, limit.as_ref().map(time::from_timeval));
        let result = select_sets(turn, count, [reads, writes, others], length);
        length.flatten().into_iter().for_each(|length| *limit = time::to_timeval(length.saturating_sub(turn.clock - start)));
        result
    };
    fn pselect(
        count: c_int, reads: Set, writes: Set, others: Set, limit: *const timespec, mask: Mask
    ) -> c_int = |turn|
        with_mask(turn, "pselect", mask, |turn| select_sets(turn, count, [reads, writes, others], length(limit)));
}

/// No limit, a malformed one, or nanoseconds.
type Length = Option<Option<u64>>;

fn milliseconds(limit: c_int) -> Length {
    u64::try_from(limit)
        .ok()
        .map(|limit| Some(limit * MILLISECOND))
}

unsafe fn length(limit: *const timespec) -> Length {
    limit.as_ref().map(time::duration)
}

unsafe fn copy(fds: *const pollfd, count: nfds_t) -> Vec<pollfd> {
    (0..count as usize).map(|index| *fds.add(index)).collect()
}

fn meet_peers(turn: &mut Turn, name: &'static str, real: impl FnOnce() -> c_int) -> c_int {
    turn.call(name, 0);
    let result = turn.outside(real);
    turn.has_peers |= result == 0 || sys::errno() == libc::EINPROGRESS;
    result
}

/// Whether a transfer on it can wait, and is then for us to end.
fn can_block(fd: c_int, timeout_option: c_int) -> bool {
    let (mut timeout, mut size) = (time::to_timeval(0), size_of::<timeval>() as socklen_t);
    // SAFETY: zeroes are a valid `stat`, and the pointers are to live values of the right sizes.
    unsafe {
        let mut file: libc::stat = std::mem::zeroed();
        if libc::fstat(fd, &raw mut file) != 0
            || [libc::S_IFREG, libc::S_IFDIR, libc::S_IFBLK]
                .contains(&(file.st_mode & libc::S_IFMT))
        {
            return false;
        }
        libc::getsockopt(
            fd,
            libc::SOL_SOCKET,
            timeout_option,
            (&raw mut timeout).cast(),
            &raw mut size,
        );
        let flags = raw!(libc::SYS_fcntl, fd, libc::F_GETFL) as c_int;
        let wrong_way = if timeout_option == libc::SO_RCVTIMEO {
            libc::O_WRONLY
        } else {
            libc::O_RDONLY
        };
        flags & libc::O_NONBLOCK == 0
            && flags & libc::O_ACCMODE != wrong_way
            && time::from_timeval(&timeout) == Some(0)
    }
}

/// False if a signal handler has ended the wait.
fn await_descriptor(turn: &mut Turn, name: &'static str, fd: c_int, events: i16) -> bool {
    let mut descriptors = [sys::watch(fd, events)];
    // Whether a peer was quick enough must not change the schedule.
    let mut must_block = turn.has_peers && events == POLLIN;
    while std::mem::take(&mut must_block) || sys::poll(&mut descriptors, Some(0)) == 0 {
        cancellation::test_cancel(turn);
        if turn.block(name, On::Descriptors(descriptors.to_vec()), None)
            == (Resumed::Interrupted { restarts: false })
        {
            return false;
        }
    }
    true
}

fn receive(
    turn: &mut Turn,
    name: &'static str,
    fd: c_int,
    may_wait: bool,
    real: impl FnOnce() -> isize,
) -> isize {
    turn.call(name, 0);
    turn.note_input();
    if may_wait && can_block(fd, libc::SO_RCVTIMEO) && !await_descriptor(turn, name, fd, POLLIN) {
        return turn.fail(EINTR);
    }
    turn.outside(real)
}

unsafe fn receive_from_socket(
    turn: &mut Turn,
    fd: c_int,
    data: *mut c_void,
    size: usize,
    flags: c_int,
) -> isize {
    let may_wait = flags & (libc::MSG_DONTWAIT | libc::MSG_OOB | libc::MSG_ERRQUEUE) == 0;
    let wants_all = may_wait && flags & (libc::MSG_WAITALL | libc::MSG_PEEK) == libc::MSG_WAITALL;
    let (mut kind, mut kind_size) = (0, size_of::<c_int>() as socklen_t);
    if wants_all {
        libc::getsockopt(
            fd,
            libc::SOL_SOCKET,
            libc::SO_TYPE,
            (&raw mut kind).cast(),
            &raw mut kind_size,
        );
    }
    let (mut done, flags) = (
        0,
        if wants_all {
            flags & !libc::MSG_WAITALL
        } else {
            flags
        },
    );
    loop {
        let result = receive(turn, "recv", fd, may_wait, || {
            real::recv(fd, data.byte_add(done), size - done, flags)
        });
        done += result.max(0) as usize;
        if result <= 0 || done >= size || kind != libc::SOCK_STREAM {
            return if done > 0 { done as isize } else { result };
        }
    }
}

pub unsafe fn write_all(turn: &mut Turn, fd: c_int, data: *const c_void, size: usize) -> isize {
    turn.note_input();
    turn.has_news = true;
    let is_pipe = raw!(libc::SYS_fcntl, fd, libc::F_GETPIPE_SZ) > 0;
    if size == 0 || !is_pipe || !can_block(fd, libc::SO_SNDTIMEO) {
        return turn.outside(|| real::write(fd, data, size));
    }
    let mut done = 0;
    while done < size {
        // A pipe that can be written has room for this much.
        let result = match await_descriptor(turn, "write", fd, POLLOUT) {
            true => turn.outside(|| {
                real::write(fd, data.byte_add(done), (size - done).min(libc::PIPE_BUF))
            }),
            false => turn.fail(EINTR),
        };
        if result < 0 {
            return if done > 0 { done as isize } else { result };
        }
        done += result as usize;
    }
    done as isize
}

/// `attempt` is the real call with no time to wait.
fn multiplex(
    turn: &mut Turn,
    name: &'static str,
    descriptors: Vec<pollfd>,
    length: Length,
    mut attempt: impl FnMut() -> c_int,
) -> c_int {
    let deadline = match length {
        Some(None) => return turn.fail(EINVAL),
        _ => length
            .flatten()
            .and_then(|length| time::finite(turn.after(length))),
    };
    turn.note_input();
    let mut has_timed_out = false;
    loop {
        let result = turn.outside(&mut attempt);
        if result == 0 && length == Some(Some(0)) {
            turn.call_point("", 0, PointKind::Yield);
            return 0;
        }
        if result != 0 || has_timed_out {
            return result;
        }
        match turn.block(name, On::Descriptors(descriptors.clone()), deadline) {
            Resumed::Interrupted { .. } => return turn.fail(EINTR),
            resumed => {
                has_timed_out =
                    resumed == Resumed::TimedOut || deadline.is_some_and(|it| it <= turn.clock)
            }
        }
    }
}

unsafe fn epoll(
    turn: &mut Turn,
    fd: c_int,
    events: *mut epoll_event,
    count: c_int,
    limit: c_int,
) -> c_int {
    multiplex(
        turn,
        "epoll_wait",
        vec![sys::watch(fd, POLLIN)],
        milliseconds(limit),
        || real::epoll_wait(fd, events, count, 0),
    )
}

unsafe fn select_sets(turn: &mut Turn, count: c_int, sets: [Set; 3], length: Length) -> c_int {
    let mut descriptors = Vec::new();
    let mut asked = Vec::new();
    for (set, events) in sets
        .into_iter()
        .zip([POLLIN, POLLOUT, POLLPRI])
        .filter(|it| !it.0.is_null())
    {
        // A set may be larger or smaller than an `fd_set`.
        let words =
            std::slice::from_raw_parts(set.cast::<u64>(), (count.max(0) as usize).div_ceil(64))
                .to_vec();
        let is_set = |fd: &c_int| words[*fd as usize / 64] >> (fd % 64) & 1 != 0;
        descriptors.extend((0..count).filter(is_set).map(|fd| sys::watch(fd, events)));
        asked.push((set.cast::<u64>(), words));
    }
    multiplex(turn, "select", descriptors, length, || {
        asked
            .iter()
            .for_each(|(set, words)| set.copy_from(words.as_ptr(), words.len()));
        real::select(count, sets[0], sets[1], sets[2], &mut time::to_timeval(0))
    })
}
